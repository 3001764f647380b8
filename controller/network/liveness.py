"""Finds dead links. At rest this costs one packet-out a switch and no packet-in: see p4src/include/liveness.p4."""

import asyncio
import time
from collections import Counter

from controller.network import frames
from controller.network.discovery import Discovery
from controller.network.model import Link, Port
from controller.network.probes import Prober
from controller.network.view import View
from controller.tasks import Tasks

SILENT_BEATS = 3
FULL_RATE_SWITCHES = 100  # beyond this the interval grows, so that the beats a second fall slowly
SLICE_SECONDS = 0.015
PROBE_SECONDS = 0.1


class Liveness:
    def __init__(self, view: View, prober: Prober, discovery: Discovery, tasks: Tasks, interval: float) -> None:
        self._view = view
        self._prober = prober
        self._discovery = discovery
        self._tasks = tasks
        self._interval = interval * max(1.0, len(view.inventory.switches) / FULL_RATE_SWITCHES) ** 1.3
        self._beats: Counter[str] = Counter()
        self._silences: Counter[Port] = Counter()  # of the ports under suspicion
        self._frames: dict[str, bytes] = {}
        self._version = -1
        tasks.spawn(self._beat())

    async def _beat(self) -> None:
        names = list(self._view.inventory.switches)
        slices = max(1, min(len(names) // 8, round(self._interval / SLICE_SECONDS)))
        due = time.monotonic()
        while True:
            for index in range(slices):
                # After a stall the beats resume at their pace: a burst would count one silence several times.
                due = max(due + self._interval / slices, time.monotonic() + self._interval / slices / 2)
                await asyncio.sleep(due - time.monotonic())
                for name in names[index::slices]:
                    switch = self._view.switches[name]
                    if switch.local and switch.state == "up" and self._view.neighbours[name]:
                        self._beats[name] += 1
                        switch.inject(self._frame(name))

    def _frame(self, switch: str) -> bytes:
        view = self._view
        if self._version != view.version:
            self._frames, self._version = {}, view.version
        if switch not in self._frames:
            expected = [
                view.port(switch, other)
                for other, link in view.neighbours[switch].items()
                if link.up and view.switches[other].state == "up"
            ]
            self._frames[switch] = frames.beat(sum(1 << port for port in expected if port))
        return self._frames[switch]

    def on_silence(self, switch: str, ports: int) -> None:
        for port in self._view.link_ports[switch]:
            end = switch, port
            link = self._view.links.get(end)
            if ports >> port & 1 and link and link.up:
                if end not in self._silences:
                    self._tasks.spawn(self._examine(link, end))
                self._silences[end] += 1

    async def _examine(self, link: Link, end: Port) -> None:
        """Condemns a link only if it stays silent for several beats, and probes sent into it meanwhile are lost."""
        far = link.ends[0] if link.ends[1] == end else link.ends[1]
        far_switch = self._view.switches[far[0]]
        first_beat, started = self._beats[end[0]], time.monotonic()
        crossing = 2 * link.delay_ms / 1000
        probes: list[asyncio.Task[object]] = []
        try:
            while self._beats[end[0]] - first_beat <= self._silences[end] + 1:
                probes.append(self._tasks.spawn(self._prober.probe(far, 1 + crossing)))
                await asyncio.wait(probes[-1:], timeout=PROBE_SECONDS / 2)
                if any(probe.done() and probe.result() for probe in probes):
                    return
                probes = [probe for probe in probes if not probe.done()]
                if far_switch.state != "up" or self._view.switches[end[0]].state != "up":
                    return
                if self._silences[end] >= SILENT_BEATS and time.monotonic() - started > PROBE_SECONDS + crossing:
                    attended = await far_switch.attended()
                    if attended and (current := self._view.links.get(end)) and current.up:
                        self._discovery.fail(current)
                    return
        finally:
            del self._silences[end]
            for probe in probes:
                probe.cancel()
