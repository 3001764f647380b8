"""Finds links and their delays, and takes failed links back once they have stayed good for long enough."""

import itertools
import logging
import math
from collections import defaultdict, deque
from collections.abc import Collection, Iterator

from controller import clock, timing
from controller.network.cables import along
from controller.network.loss import LossMeter
from controller.network.model import Link, Port
from controller.network.probes import Prober
from controller.network.state import NetworkState
from controller.network.wiring import copies_for
from controller.p4rt.errors import NO_CPU_PORT
from controller.tasks import Tasks
from topo import graph
from topo.inventory import Inventory

log = logging.getLogger(__name__)

PORTS_A_SWEEP = 2  # in the slow round of all ports, which finds new cables and refreshes delays
RETRIES_A_SWEEP = 32  # of links that are down
MEASURERS = 2  # few, because probes that wait for each other measure that wait
SAMPLES = 8  # of a link's delay that are kept, and the most that one measurement takes
PRECISION_MS = 0.5  # of a measured delay, or a tenth of it


class Discovery:
    def __init__(self, state: NetworkState, prober: Prober, tasks: Tasks) -> None:
        self._state = state
        self._prober = prober
        self._tasks = tasks
        self.loss = LossMeter(state, prober, tasks)
        self._exploring: set[Port] = set()
        self._unmeasured: dict[Port, None] = {}
        self._new: dict[Port, bool] = {}  # links whose delay is not yet known, and whether it was measured once
        self._measurers = 0
        self._echoed: set[str] = set()  # by a measurer, since they came up; one such echo serves all their new links
        self._crossings: dict[Port, deque[float]] = defaultdict(lambda: deque(maxlen=SAMPLES // 2))  # by sending end
        self._failures: dict[Port, tuple[int, float]] = {}  # how many in a row, and when the last was
        self._host_ports = {(host.switch, host.port) for host in state.inventory.hosts}
        self._round = self._all_ports()
        self._down: list[Link] = []
        self._missing: list[Port] = []  # of the links that the inventory lists
        self._version = -1
        self.no_packet_in: set[str] = set()  # switches from which no packet-in comes
        tasks.repeat("link discovery", self._sweep, timing.SWEEP)

    @property
    def busy(self) -> bool:
        """Whether some link that was found has no delay yet."""
        return bool(self._new)

    async def on_switch_up(self, switch: str) -> None:
        """Looks behind every port of a switch that has just come up."""
        self._echoed.discard(switch)
        for port in self._state.inventory.switches[switch].ports:
            self._explore_soon((switch, port))
        for _ in range(2):
            if await self._prober.echo(switch, timing.PROBE) is not None or self._state.switches[switch].state != "up":
                self.no_packet_in.discard(switch)
                return
        self.no_packet_in.add(switch)
        log.error("switch %s: %s", switch, self.problem(switch))

    def problem(self, switch: str) -> str:
        return NO_CPU_PORT if switch in self.no_packet_in else ""

    def relist(self, inventory: Inventory) -> None:
        """Takes in new rates, delays and names of hosts. A new delay is believed until it has been measured."""
        state = self._state
        for name in inventory.switches:
            state.find_switch(name)
        before = {link: state.listed(link) or graph.Link(link.a, link.b) for link in state.all_links()}
        state.inventory.links, state.inventory.hosts = inventory.links, inventory.hosts
        state.list_links()
        state.name_hosts(inventory)
        for link, old in before.items():
            new = state.listed(link) or graph.Link(link.a, link.b, delay_ms=old.delay_ms)
            if (new.delay_ms or 0.0) != (old.delay_ms or 0.0):
                for end in link.ends:
                    self._crossings.pop(end, None)
                if state.switches[link.a].local:
                    state.save_link(link._replace(delay_ms=new.delay_ms or 0.0))
            if new.loss != old.loss:
                self.loss.doubt(link, afresh=True)
            if (new.mbps, new.loss, new.jitter_ms) != (old.mbps, old.loss, old.jitter_ms):
                state.changed(link.a)

    def fail(self, link: Link) -> None:
        count, when = self._failures.get(link.ends[0], (0, 0.0))
        recent = clock.now() - when < self._hold_down(count) + timing.HOLD_DOWN[1]
        count = count + 1 if recent else 1
        self._failures[link.ends[0]] = count, clock.now()
        flapping = f"; it flaps, so it stays out for {self._hold_down(count):.0f} s" if count > 2 else ""
        log.warning("link %s is down%s", link, flapping)
        self._state.count_failure(self._state.failure_place(link))
        self._state.save_link(link._replace(up=False))

    @staticmethod
    def _hold_down(failures: int) -> float:
        return min(timing.HOLD_DOWN[0] * 2.0 ** min(failures - 1, 10), timing.HOLD_DOWN[1])

    def _all_ports(self) -> Iterator[Port]:
        devices = self._state.inventory.switches.values()
        return itertools.cycle([(device.name, port) for device in devices for port in device.ports])

    async def _sweep(self) -> None:
        state = self._state
        if self._version != state.version:
            self._version = state.version
            self._down = [link for link in state.all_links() if not link.up]
            self._missing = [
                (link.a, link.a_port)
                for link in state.inventory.links
                if link.a_port and state.switches[link.b].state == "up"
                if len(state.cables(link.a, link.b)) < state.listed_cables[min(link.a, link.b), max(link.a, link.b)]
            ]
            for link in state.all_links():
                if link.loss or state.loss(link):
                    self.loss.doubt(link)
        for end in self._missing:
            self._explore_soon(end)
        for link in state.random.sample(self._down, min(len(self._down), RETRIES_A_SWEEP)):
            self._retry(link)
        for end in itertools.islice(self._round, PORTS_A_SWEEP):
            known = state.links.get(end)
            if known is None:
                self._explore_soon(end)
            elif known.up and end == known.ends[0] and state.switches[known.a].local:
                self._measure_soon(end)

    def _retry(self, link: Link) -> None:
        if not any(self._state.switches[switch].local for switch, _ in link.ends):
            return
        count, when = self._failures.setdefault(link.ends[0], (1, clock.now()))
        waited = clock.now() - when
        if waited > timing.FORGET_LINK and self._state.ends_are_up(link):
            del self._failures[link.ends[0]]
            self._state.save_link(link, keep=False)
        elif waited > self._hold_down(count) and not self._state.has_detour(link):
            # No earlier probe is waited for: it was probably lost while the link was down.
            self._tasks.spawn(self._explore(link.ends[0]))

    def _explore_soon(self, end: Port) -> None:
        switch = self._state.switches[end[0]]
        if switch.local and end not in self._exploring and end not in self._state.links and not self._has_host(end):
            self._exploring.add(end)
            self._tasks.spawn(self._explore(end)).add_done_callback(lambda _: self._exploring.discard(end))

    def _has_host(self, end: Port) -> bool:
        """Hosts are sent no probes and believed none, so two of them cannot pose as a link by passing probes on."""
        return end[1] not in self._state.link_ports[end[0]] and (
            end in self._host_ports or any(self._state.hosts[ip].addressed for ip in self._state.hosts_at.get(end, ()))
        )

    async def _explore(self, end: Port) -> None:
        state = self._state
        if state.switches[end[0]].state != "up":
            return
        there = await self._prober.insist(end, timing.PROBE, tries := copies_for(state.loss_at(end)))
        if there is None or there.at[0] == end[0] or self._has_host(there.at):
            return
        link = Link.between(end, there.at)
        if self._is_up(link):
            return
        back = await self._prober.insist(there.at, timing.PROBE, tries)
        if back is None or back.at != end or self._is_up(link):
            return
        known = None
        for old in {state.links[port] for port in link.ends if port in state.links}:
            if old.ends == link.ends:
                known = old
            else:
                state.save_link(old, keep=False)
        link = known._replace(up=True) if known else link._replace(further=state.is_further(link))
        # Both ends must know the port for a link before anything is routed over it.
        if not all(port in state.link_ports[switch] for switch, port in link.ends):
            state.save_link(link._replace(up=False))
        errors = await state.landed({switch: [("ports", (port,))] for switch, port in link.ends})
        if not (errors or self._is_up(link) or state.has_detour(link)):
            state.save_link(link)
            log.log(logging.INFO if known else logging.DEBUG, "link %s is up", link)
            self._new[link.ends[0]] = False
            self._measure_soon(link.ends[0])

    def _is_up(self, link: Link) -> bool:
        known = self._state.links.get(link.ends[0])
        return known is not None and known.up and known.ends == link.ends

    def _measure_soon(self, end: Port) -> None:
        self._unmeasured[end] = None
        self._hire_measurer(end)

    def _hire_measurer(self, end: Port) -> None:
        if self._measurers < self._measurers_for(end):
            self._measurers += 1
            self._tasks.spawn(self._measure_all())

    def _measurers_for(self, end: Port) -> float:
        delay_ms = link.delay_ms if (link := self._state.links.get(end)) else 0.0
        return MEASURERS + (self._state.round_trip(end[0]) + delay_ms / 1000) // timing.MEASURER

    async def _measure_all(self) -> None:
        try:
            # Probes would wait behind the start of switches, and measure the wait.
            await self._state.news.until(lambda: not (self._new and self._state.connecting))
            while self._unmeasured:
                end = next(iter(self._unmeasured))
                del self._unmeasured[end]
                if link := self._state.links.get(end):
                    await self._measure(link)
                # A busy moment lengthens every sample, so a delay that the inventory lacks gets a second look.
                if not self._new.pop(end, True) and self._surprises(end):
                    self._new[end], self._unmeasured[end] = True, None
                # Only now is it known how far this link is: the first echo waited behind the start of its switch.
                if self._measurers > self._measurers_for(end):
                    break
                if self._unmeasured:
                    self._hire_measurer(end)
        finally:
            self._measurers -= 1
            self._state.news.tell()

    def _surprises(self, end: Port) -> bool:
        link = self._state.links.get(end)
        return link is not None and self._state.nominal_ms(link) != self._state.listed_ms(link)

    async def _measure(self, link: Link) -> None:
        """A probe's time less half an echo of each end. Noise only ever adds, so the least of each counts.

        Each is sampled until its two least agree, or until the result bears the inventory out.
        """
        state, prober = self._state, self._prober
        ways = [self._crossings[end] for end in link.ends]
        echoes = {switch: state.echoes[switch] for switch, _ in link.ends}
        listed = state.listed_ms(link, math.inf)
        to_echo = [switch for switch in echoes if switch not in self._echoed or link.ends[0] not in self._new]
        to_cross = True
        for turn in range(SAMPLES):
            for switch in to_echo:
                if await prober.echo(switch, timing.PROBE) is None:
                    return
                self._echoed.add(switch)
            if to_cross:
                tries = state.copies(along(state.hop(link, link.a)))
                if (arrival := await prober.insist(link.ends[turn % 2], timing.PROBE, tries)) is None:
                    self.loss.doubt(link)
                    return
                ways[turn % 2].append(arrival.seconds)
            crossings, least = [*ways[0], *ways[1]], [min(way) for way in ways if way]
            # A link that is slower one way is listed with half of its round trip.
            delays = (min(least), sum(least) / len(least))
            delays_ms = [round(max(0.0, each - sum(map(min, echoes.values())) / 2) * 1000, 1) for each in delays]
            delay = min(delays_ms, key=lambda ms: abs(ms - listed))
            tolerance = max(PRECISION_MS, delay / 10)
            to_echo = [switch for switch, samples in echoes.items() if _spread_ms(samples) >= tolerance]
            to_cross = _spread_ms(crossings) >= tolerance
            if abs(delay - listed) < tolerance or not (to_echo or to_cross):
                break
        current = self._state.links.get(link.ends[0])
        if current and ways[0] is self._crossings[link.ends[0]] and abs(delay - current.delay_ms) > tolerance:
            self._state.save_link(current._replace(delay_ms=delay))


def _spread_ms(seconds: Collection[float]) -> float:
    """Between the two least."""
    least, second, *_ = *sorted(seconds), math.inf
    return (second - least) * 1000
