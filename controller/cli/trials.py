"""Measurements that the demo, the benchmarks and the tests share, with a controller in the same process."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from controller.cli.progress import Headway
from controller.core import Controller
from controller.network.frames import ip_number
from controller.settings import Settings
from controller.store.base import Store
from controller.update.report import Job
from topo.errors import HitlessError
from topo.lab import Network

ARP_SECONDS = 3.2  # by then a host has given up its ARP request


@contextlib.asynccontextmanager
async def controlled(
    net: Network,
    settings: Settings | None = None,
    store: Store | None = None,
    progress: Callable[[str], None] = lambda text: None,
) -> AsyncIterator[Controller]:
    """A controller that has the whole network ready, and knows its hosts."""
    async with Controller(net.inventory, settings, store) as controller:
        headway = Headway(progress)
        while not controller.ready or controller.state.names.keys() - controller.state.hosts.keys():
            headway.note(controller.progress())
            if headway.stalled:
                raise HitlessError(
                    f"the network does not get ready: {headway.text}, {len(controller.state.hosts)} hosts"
                )
            await asyncio.sleep(0.05)
        yield controller


async def ended(controller: Controller, job: Job) -> Job:
    await controller.history.get(job.id, wait=None)
    return job


async def start_afresh(net: Network, controller: Controller, *forget: str) -> None:
    """No flows and empty ARP caches; and the controller no longer knows the hosts in `forget`."""
    state = controller.state
    await controller.installer.finished(list(controller.installer.running))
    async with state.store.exclusive():
        await controller.installer.remove(list(state.flows))
    for host in net.topology.hosts:
        if host.name in forget:
            state.save_host(ip_number(host.ip), None)
    await net.forget_neighbours()


class FirstPing(NamedTuple):
    ping: float
    installed: float  # from the first IP packet's packet-in until every rule of both directions has landed


async def first_ping(net: Network, controller: Controller, src: str, dst: str, mode: str, known: bool) -> FirstPing:
    """Unless the hosts are `known`, the controller forgets them first. The times are in seconds."""
    await start_afresh(net, controller, *(() if known else (src, dst)))
    controller.setup.restart(mode)
    await asyncio.sleep(0.2)
    spans: list[tuple[float, float]] = []
    controller.installer.on_installed.append(note := lambda start, end: spans.append((start, end)))
    try:
        seconds = await _ping_until_answered(net, controller, src, dst)
        await controller.installer.finished(list(controller.installer.running))
    finally:
        controller.installer.on_installed.remove(note)
    if seconds is None or not spans:
        raise HitlessError(f"{src} got no answer from {dst}, or no path to it, in mode {mode}")
    return FirstPing(seconds, max(end for _, end in spans) - min(start for start, _ in spans))


async def _ping_until_answered(net: Network, controller: Controller, src: str, dst: str) -> float | None:
    """A host gives up ARP after three seconds and drops the ping, which hop by hop can take. Then it pings again."""
    start, timeout = time.monotonic(), 30 + len(net.topology.switches) / 20
    late = 0.0
    while late < timeout:
        ping = asyncio.ensure_future(net.ping(src, dst, timeout))
        await asyncio.wait([ping], timeout=ARP_SECONDS)
        if ping.done() or controller.state.flows:
            seconds = await ping
            return None if seconds is None else late + seconds
        ping.cancel()
        late = time.monotonic() - start
    return None
