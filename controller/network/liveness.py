"""Finds dead links.

A heartbeat is a frame that a switch copies to all its links. It comes back to the controller only if some link has
been silent since the last one. So at rest this costs one packet-out a switch and no packet-in: see
p4src/include/links.p4.
"""

import asyncio
import heapq
import math

from controller import clock, timing
from controller.network import frames
from controller.network.discovery import Discovery
from controller.network.model import Link, Port
from controller.network.probes import Prober
from controller.network.state import NetworkState
from controller.network.wiring import copies_for
from controller.tasks import Tasks

FULL_RATE_SWITCHES = 100  # beyond this the interval grows with the square of the size,
SLOWEST_RATE = 100  # until there are only so many heartbeats a second, which is the most where links are monitored
LONGEST_WAIT = 60.0  # for one probe; the examination ends it sooner
EXAMINATIONS = 12  # silent links that are probed at one time
ANY_LOSS = 0.3  # before a link is called dead, it is probed as if it were known to lose so much
WITNESSES = 3  # other links that are probed too, to tell a dead link from a busy machine


class Liveness:
    def __init__(
        self, state: NetworkState, prober: Prober, discovery: Discovery, tasks: Tasks, interval: float, monitored: bool
    ) -> None:
        """If links are `monitored`, switches watch those that carry traffic, and heartbeats are for the rest."""
        self._state = state
        self._prober = prober
        self._discovery = discovery
        self._tasks = tasks
        size = len(state.inventory.switches)
        slowest = size / SLOWEST_RATE
        self._interval = max(
            interval, slowest if monitored else min(interval * (size / FULL_RATE_SWITCHES) ** 2, slowest)
        )
        self._suspects: set[Port] = set()
        self._turns = asyncio.Semaphore(EXAMINATIONS)
        self._frames: dict[str, bytes] = {}
        self._version = -1
        tasks.supervise("heartbeats", self._heartbeat)

    async def _heartbeat(self) -> None:
        names = list(self._state.inventory.switches)
        slices = max(1, min(len(names) // 2, round(self._interval / timing.HEARTBEAT_SLICE)))
        due = clock.now()
        while True:
            for index in range(slices):
                # After a stall the heartbeats resume at their pace: a burst would find every link silent.
                due = max(due + self._interval / slices, clock.now() + self._interval / slices / 2)
                await asyncio.sleep(due - clock.now())
                for name in names[index::slices]:
                    switch = self._state.switches[name]
                    if switch.local and switch.state == "up" and self._state.neighbours[name]:
                        switch.inject(self._frame(name))

    def _frame(self, switch: str) -> bytes:
        state = self._state
        if self._version != state.version:
            self._frames, self._version = {}, state.version
        if switch not in self._frames:
            links = ((port, state.links.get((switch, port))) for port in state.link_ports[switch])
            expected = [
                port
                for port, link in links
                if link and link.up and state.switches[link.cable(switch).far[0]].state == "up"
            ]
            self._frames[switch] = frames.heartbeat(sum(1 << port for port in expected))
        return self._frames[switch]

    def on_silence(self, switch: str, ports: int) -> None:
        for port in self._state.link_ports[switch]:
            end = switch, port
            link = self._state.links.get(end)
            if ports >> port & 1 and link and link.up and end not in self._suspects:
                self._suspects.add(end)
                self._tasks.spawn(self._examine_in_turn(link, end))

    async def _examine_in_turn(self, link: Link, near: Port) -> None:
        """When an overloaded machine makes many links silent, a storm of probes would keep them so."""
        try:
            async with self._turns:
                await self._examine(link, near)
        finally:
            self._suspects.discard(near)

    async def _await_witness(self, suspect: Link) -> None:
        """Returns once a probe has crossed a link like this one. Whatever holds up all links holds that up too."""
        others = [link for link in self._state.all_links() if link != suspect and self._state.works(link)]
        alike = heapq.nsmallest(WITNESSES, others, key=lambda link: abs(link.delay_ms - suspect.delay_ms))
        if probes := [self._tasks.spawn(self._prober.probe(link.ends[0], timing.HANG)) for link in alike]:
            await asyncio.wait(probes, return_when=asyncio.FIRST_COMPLETED)

    async def _examine(self, link: Link, near: Port) -> None:
        """A silence may be mere jitter, so probes sent towards the silent port decide."""
        state = self._state
        far = link.ends[0] if link.ends[1] == near else link.ends[1]
        probes: list[asyncio.Task[object]] = []

        async def crossed(seconds: float, copies: int = 1) -> bool:
            for _ in range(math.ceil(seconds / timing.SILENT_PROBE)):
                probes.extend(self._tasks.spawn(self._prober.probe(far, LONGEST_WAIT)) for _ in range(copies))
                await asyncio.wait(probes, timeout=timing.SILENT_PROBE, return_when=asyncio.FIRST_COMPLETED)
                if any(probe.done() for probe in probes):
                    return True
            return False

        trial = timing.SILENT_TRIAL + link.delay_ms / 1000 + (state.round_trip(link.a) + state.round_trip(link.b)) / 2
        try:
            if await crossed(trial):
                if not probes[
                    0
                ].done():  # it has lost a heartbeat and a probe; a heartbeat alone may only have been late
                    self._discovery.loss.doubt(link)
                return
            # On a busy machine the probes may only be waiting, in either switch or here. An echo waits behind them.
            # If the far switch gives none, it hangs, and must be gone round too.
            await asyncio.gather(self._prober.echo(far[0], timing.HANG), self._await_witness(link))
            copies = copies_for(max(ANY_LOSS, state.loss(link)))
            if await crossed(trial, copies) or await self._prober.echo(near[0], timing.HANG) is None:
                self._discovery.loss.doubt(link)
                return
            if await state.switches[far[0]].attended() and state.switches[far[0]].state == "up":
                current = state.links.get(near)
                if current and current.up and not any(probe.done() for probe in probes):
                    self._discovery.fail(current)
        finally:
            for probe in probes:
                probe.cancel()
