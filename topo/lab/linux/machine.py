"""Whether a lab can have its switches in the machine's own network namespace, where other tools put them."""

import asyncio
import logging
import socket
import time
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager

from topo.conventions import cpu_interfaces
from topo.errors import HitlessError
from topo.graph import Topology
from topo.lab.cables import interfaces_of
from topo.lab.options import Options, Script

log = logging.getLogger(__name__)

VANISH_TIMEOUT = 5.0


@asynccontextmanager
async def claimed(source: Topology | Script, options: Options) -> AsyncIterator[bool]:
    """True if the user or the lab's file calls for that, and all of its TCP ports and interface names are free."""
    conventions = options.conventions
    setups, ports = (conventions.switches, conventions.ports) if conventions else ({}, [])
    if isinstance(source, Script) or not (ports or options.on_the_machine):  # a script's names are not known yet
        yield options.on_the_machine
        return
    names = {interface.name for end, interface in interfaces_of(source).items() if end.port}
    names |= {end for name, setup in setups.items() if setup.cpu_link for end in cpu_interfaces(name)}
    with socket.socket(socket.AF_UNIX) as claim:
        if not (obstacle := _obstacle(claim, names, ports)):
            try:
                yield True
            finally:  # the kernel removes them a moment after the lab, and the next lab may be waiting
                deadline = time.monotonic() + VANISH_TIMEOUT
                while _existing(names) and time.monotonic() < deadline:
                    await asyncio.sleep(0.01)
            return
    if options.on_the_machine or not conventions:
        raise HitlessError(f"--on-the-machine: {obstacle}")
    log.warning(
        "%s, so the switches have the ports and interfaces of %s only inside this lab; "
        "run your controller there, with `hitless exec %s COMMAND`",
        *(obstacle, conventions.tool, next(iter(source.switches))),
    )
    yield False


def _obstacle(claim: socket.socket, names: Collection[str], ports: Collection[int]) -> str | None:
    try:
        claim.bind("\0hitless-lab-on-the-machine")  # or two labs that start together would both find all free
    except OSError:
        return "another lab is running"
    if existing := _existing(names):
        return f"the interface {existing[0]} exists already"
    both = socket.has_dualstack_ipv6()
    for port in ports:
        try:
            socket.create_server(
                ("", port), family=socket.AF_INET6 if both else socket.AF_INET, dualstack_ipv6=both
            ).close()
        except OSError:
            return f"port {port} is in use"
    return None


def _existing(names: Collection[str]) -> list[str]:
    return [name for _, name in socket.if_nameindex() if name in names]
