"""Reads the switches' counters: how fast each flow runs, which flows are idle, and how long writes take."""

import asyncio
import contextlib
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable
from itertools import pairwise

from controller import clock, timing
from controller.network import rules
from controller.network.cluster import Cluster, Message
from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.network.usage import RateEstimator, Reading, Usage
from controller.p4rt.client import Client
from controller.plan.model import Path
from controller.tasks import Tasks

SLOW_PPS = 20  # packets a second; a slower flow is not worth waiting for a better estimate


class FlowStats:
    def __init__(self, state: NetworkState, cluster: Cluster, tasks: Tasks, interval: float) -> None:
        self._state = state
        self._cluster = cluster
        self._tasks = tasks
        self._interval = interval
        self._estimators: dict[str, dict[FlowKey, RateEstimator]] = {}  # by first switch
        self._from_peers: dict[str, dict[FlowKey, Usage | None]] = {}  # likewise; idle flows are left out
        self._reported_at: dict[str, float] = {}  # when each of those reports came
        self._told: dict[str, asyncio.Event] = {}  # of the switches about which a peer has been asked
        self._reading: dict[str, asyncio.Task[object]] = {}
        self._batches: dict[str, deque[tuple[int, float]]] = defaultdict(lambda: deque(maxlen=16))
        self.drops: dict[str, dict[str, int]] = {}
        cluster.subscribe("usage", self._on_peer_usage)
        cluster.subscribe("measure", self._on_peer_asks)
        tasks.repeat("flow statistics", self._poll, interval)

    def measured(self, key: FlowKey) -> Usage | None:
        """None if nothing is known of the flow's rate. A rate never exceeds what the flow's path can carry."""
        flow = self._state.flows[key]
        estimator = self._estimator(flow)
        usage = estimator.usage if estimator else None
        if usage is None and flow.src.switch in self._from_peers:
            # A flow that the report leaves out is idle, unless it is newer than the report.
            unlisted = Usage() if flow.born <= self._reported_at[flow.src.switch] else None
            usage = self._from_peers[flow.src.switch].get(key, unlisted)
        return usage.within(self._state.bottleneck(flow.path)) if usage and usage.mbps else usage

    def usage(self, key: FlowKey) -> Usage:
        return self.measured(key) or Usage()

    def _estimator(self, flow: Flow) -> RateEstimator | None:
        estimator = self._estimators.get(flow.src.switch, {}).get(flow.key)
        return estimator if estimator and estimator.born == flow.born else None

    def link_mbps(self, way: Callable[[Path], Path] = lambda path: path) -> dict[tuple[str, str], float]:
        """What the flows offer to each direction of each link, if each takes this `way` for its path."""
        total: dict[tuple[str, str], float] = defaultdict(float)
        own = (key for at in self._estimators.values() for key, each in at.items() if each.usage and each.usage.mbps)
        for key in sorted(set(own).union(*self._from_peers.values())):  # most flows are idle
            if (flow := self._state.flows.get(key)) and (mbps := self.usage(key).mbps):
                for hop in pairwise(way(flow.path)):
                    total[hop] += mbps
        return total

    def idle(self, seconds: float) -> list[FlowKey]:
        """The flows whose counters were last read `seconds` or more after they last moved."""
        return [
            key
            for switch, estimators in self._estimators.items()
            if self._state.switches[switch].local
            for key, estimator in estimators.items()
            if estimator.last and estimator.last.answered - estimator.active >= seconds
            if (flow := self._state.flows.get(key)) and flow.born == estimator.born
        ]

    def on_switch_up(self, switch: str) -> None:
        """It may have been restarted."""
        for estimator in self._estimators.get(switch, {}).values():
            estimator.restart()

    def on_batch(self, switch: str, updates: int, seconds: float) -> None:
        self._batches[switch].append((updates, seconds))

    def write_seconds(self, switch: str) -> float | None:
        """The time that a write has lately taken on this switch, its share of the request included."""
        batches = self._batches.get(switch)
        return sum(seconds for _, seconds in batches) / sum(updates for updates, _ in batches) if batches else None

    async def refresh(self, keys: Iterable[FlowKey]) -> None:
        """Reads these flows' counters now. Where links have capacities, it gets a rate for every flow that has none."""
        flows = self._state.flows
        switches = {flows[key].src.switch for key in keys if key in flows}
        if not self._state.has_capacities:
            return await self._read_all(switches)
        await self._read_all(switches | {flow.src.switch for key, flow in flows.items() if self.measured(key) is None})
        if unsure := {flow.src.switch for flow in flows.values() if self._needs_second_reading(flow)}:
            await asyncio.sleep(timing.SHORTEST_WINDOW)
            await self._read_all(unsure)
        return None

    async def measure_anew(self, flows: list[Flow]) -> None:
        """For flows of one first switch whose traffic has just been divided differently."""
        switch = flows[0].src.switch
        if not self._state.switches[switch].local:
            return await asyncio.sleep(2 * self._interval)  # its own controller reads them, and tells this one
        await self._read_all([switch])
        for estimator in filter(None, map(self._estimator, flows)):
            estimator.restart()
        await self._read_all([switch])
        await asyncio.sleep(timing.SHORTEST_WINDOW)
        return await self._read_all([switch])

    def _needs_second_reading(self, flow: Flow) -> bool:
        if self._state.switches[flow.src.switch].state != "up":
            return False
        if usage := self.measured(flow.key):
            return usage.provisional and usage.pps > SLOW_PPS
        estimator = self._estimator(flow)
        return estimator is None or bool(estimator.last and estimator.last.packets)

    async def _poll(self) -> None:
        latest = clock.now() + self._interval
        for switch in sorted({flow.src.switch for flow in self._state.flows.values()} | self._estimators.keys()):
            await self._state.news.until(lambda: not self._state.moving(), max(0.0, latest - clock.now()))
            if self._state.switches[switch].local:
                self._read_soon(switch)
                await asyncio.sleep(timing.COUNTERS_SPACING)
            else:
                self._estimators.pop(switch, None)
        self._state.suspected.set()  # some flow may have become idle

    async def _read_all(self, switches: Collection[str]) -> None:
        if switches:
            known = all(switch in self._estimators or switch in self._from_peers for switch in switches)
            trips = sorted(map(self._state.round_trip, switches))
            timeout = trips[len(trips) // 2] + timing.COUNTERS if known else trips[-1] + timing.FIRST_COUNTERS
            await asyncio.wait([self._read_soon(switch) for switch in sorted(switches)], timeout=timeout)

    def _read_soon(self, switch: str) -> asyncio.Task[object]:
        if switch not in self._reading or self._reading[switch].done():
            self._reading[switch] = self._tasks.spawn(self._read(switch))
        return self._reading[switch]

    async def _read(self, name: str) -> None:
        state, switch, asked = self._state, self._state.switches[name], clock.now()
        if not isinstance(switch, Client):
            self._estimators.pop(name, None)
            return await self._ask_peer(name)
        flows = [flow for flow in map(state.flows.__getitem__, state.flows_at[name]) if flow.src.switch == name]
        cells = [rules.non_tcp_index(flow.key) for flow in flows]
        counts = await switch.read_flow_counters(cells)
        if counts is None:
            return None
        answered, estimators = clock.now(), {}
        for flow, cell in zip(flows, cells, strict=True):
            estimator = estimators[flow.key] = self._estimator(flow) or RateEstimator(flow.born, answered)
            packets, octets = counts.sources.get(rules.source_key(flow), (0, 0))
            if packets and (last := estimator.last) and packets > last.packets:
                state.heard_from(flow.src, last.asked)
            # A build without the counter cannot tell TCP, so all of its traffic counts as inelastic.
            non_tcp = octets if counts.non_tcp is None else counts.non_tcp.get(cell, 0)
            estimator.add(Reading(asked, answered, packets, octets, non_tcp))
        self._estimators[name] = estimators
        if not estimators:
            del self._estimators[name]
        if not self._cluster.alone:
            busy = [(key, each.usage) for key, each in estimators.items() if each.usage is None or each.usage.pps]
            self._cluster.tell("usage", {"switch": name, "flows": busy})
        return None

    async def _ask_peer(self, switch: str) -> None:
        if self._state.switches[switch].state == "up":
            told = self._told[switch] = asyncio.Event()
            self._cluster.tell("measure", {"switch": switch}, to=self._cluster.owner(switch))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(told.wait(), self._state.round_trip(switch) + timing.FIRST_COUNTERS)

    def _on_peer_asks(self, message: Message) -> None:
        if self._state.switches[message["switch"]].local:
            self._read_soon(message["switch"])

    def _on_peer_usage(self, message: Message) -> None:
        self._from_peers[message["switch"]] = {tuple(key): usage and Usage(*usage) for key, usage in message["flows"]}
        self._reported_at[message["switch"]] = clock.now()
        if told := self._told.pop(message["switch"], None):
            told.set()

    async def refresh_drops(self) -> None:
        """For a report. In a large network, and for a switch that is slow, the last read-back's counts must do."""
        clients = [switch for switch in self._state.switches.values() if isinstance(switch, Client)]
        if 0 < len(clients) <= 100:
            await asyncio.wait(
                [self._tasks.spawn(self.read_drops(each)) for each in clients], timeout=timing.ANSWER / 3
            )

    async def read_drops(self, switch: Client) -> None:
        if (counts := await switch.read_drops()) is not None:
            self.drops[switch.name] = {reason: counts.get(index, 0) for index, reason in enumerate(rules.DROP_REASONS)}
