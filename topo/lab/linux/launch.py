"""The caller's side of a Mininet lab."""

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import cast

from topo.errors import HitlessError
from topo.graph import Topology
from topo.lab.backends import Backend
from topo.lab.linux import gate, machine
from topo.lab.linux.channel import Child
from topo.lab.options import Options, Script
from topo.lab.rig import Rig

log = logging.getLogger(__name__)
_NEIGHBOUR_LIMIT = Path("/proc/sys/net/ipv4/neigh/default/gc_thresh3")  # not visible from inside a lab


class _RemoteRig:
    def __init__(self, keeper: Child) -> None:
        self._keeper = keeper

    def __getattr__(self, method: str) -> object:
        return partial(self._keeper.call, method)


@asynccontextmanager
async def launch_rig(source: Topology | Script, backend: Backend, options: Options) -> AsyncIterator[tuple[Rig, int]]:
    """Gives the rig, and the process from which all of the lab descends."""
    async with AsyncExitStack() as stack:
        on_the_machine = await stack.enter_async_context(machine.claimed(source, options))
        arguments = ["--on-the-machine"] if on_the_machine else []
        # The keeper shares our input and process group, because it runs the prompt.
        keeper = await Child.start("topo.lab.linux.keeper", "the lab", *arguments, stdin=None, start_new_session=False)
        stack.push_async_callback(keeper.close)
        if refusal := await keeper.call("refusal"):
            raise HitlessError(f"cannot make the lab's namespaces: {refusal}")
        address = gate.LOOPBACK
        if not on_the_machine:
            address = await stack.enter_async_context(gate.outer_end(keeper.process.pid, gate.source_for(options)))
        neighbour_limit = int(_NEIGHBOUR_LIMIT.read_text()) if _NEIGHBOUR_LIMIT.exists() else 1024
        await keeper.call("build", source, backend, options, address, neighbour_limit, log.warning)
        yield cast(Rig, _RemoteRig(keeper)), keeper.process.pid
