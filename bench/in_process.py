"""A network with its controller in the benchmark's own process."""

import asyncio
import contextlib
import tempfile
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from controller.cli import trials
from controller.cli.service import tune_process
from controller.core import Controller
from controller.network.frames import ip_number
from controller.settings import Settings
from controller.store.sqlite import SqliteStore
from topo.errors import HitlessError
from topo.graph import Topology
from topo.lab import Backend, Network, open_network

RECOVERY_SECONDS = 30


@contextlib.asynccontextmanager
async def in_process(
    topology: Topology, backend: Backend, settings: Settings | None = None, **options: Any
) -> AsyncIterator[tuple[Network, Controller]]:
    """A ready network, and a controller in this process that keeps a state file, as `hitless run` does.

    `options` are those of `open_network`.
    """
    tune_process(len(topology.switches))
    with tempfile.TemporaryDirectory() as folder:
        store = SqliteStore(Path(folder, "state.db"))
        async with (
            open_network(topology, backend, **options) as net,
            trials.controlled(net, settings, store) as controller,
        ):
            yield net, controller


async def recovered(net: Network, controller: Controller) -> None:
    """On an overloaded machine, links seem to fail and hosts are forgotten. That must not spoil the next run too."""
    hosts, deadline = net.topology.hosts, time.monotonic() + RECOVERY_SECONDS
    while True:
        forgotten = [index for index, host in enumerate(hosts) if ip_number(host.ip) not in controller.state.hosts]
        if controller.ready and not forgotten:
            return
        if time.monotonic() > deadline:
            raise HitlessError(f"the network has not recovered within {RECOVERY_SECONDS} s; is the machine overloaded?")
        await asyncio.gather(asyncio.sleep(0.2), *(net.ping(hosts[at].name, hosts[at - 1].name) for at in forgotten))
