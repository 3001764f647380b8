"""Reads the switches' counters: how fast each flow runs, which flows are idle, and how long writes take."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from controller import clock
from controller.network import rules
from controller.network.model import FlowKey
from controller.network.state import NetworkState
from controller.p4rt.client import Client
from controller.tasks import Tasks

READS_A_SECOND = 50
SHORTEST_WINDOW = 0.2  # seconds; a rate over less says little
PATIENCE = 0.5  # for a switch's counters; the last rates serve for one that is slower


@dataclass(slots=True)
class Usage:
    born: float  # as its flow, which tells that from an earlier one between the same hosts
    at: float
    active: float  # when it last carried a packet
    packets: int = 0
    octets: int = 0
    pps: float = 0.0
    mbps: float = 0.0


class FlowStats:
    def __init__(self, state: NetworkState, tasks: Tasks, interval: float) -> None:
        self._state = state
        self._tasks = tasks
        self._usage: dict[str, dict[FlowKey, Usage]] = {}  # by first switch
        self._reading: dict[str, asyncio.Task[object]] = {}
        self._batches: dict[str, deque[tuple[int, float]]] = defaultdict(lambda: deque(maxlen=16))
        self.drops: dict[str, dict[str, int]] = {}
        tasks.repeat("flow statistics", self._poll, interval)

    def usage(self, key: FlowKey) -> Usage:
        flow = self._state.flows[key]
        if (usage := self._usage.get(flow.src.switch, {}).get(key)) and usage.born == flow.born:
            return usage
        shared = self._state.records["load"].get(flow.src.switch, {}).get(f"{key[0]} {key[1]}", ())
        return Usage(flow.born, clock.now(), clock.now(), *shared)

    def link_mbps(self) -> dict[tuple[str, str], float]:
        """What the flows offer to each direction of each link."""
        total: dict[tuple[str, str], float] = defaultdict(float)
        for key, flow in self._state.flows.items():
            if mbps := self.usage(key).mbps:
                for hop in pairwise(flow.path):
                    total[hop] += mbps
        return total

    def idle(self, seconds: float) -> list[FlowKey]:
        """The flows whose counters were last read `seconds` or more after they last moved."""
        return [
            key
            for switch, usages in self._usage.items()
            if self._state.switches[switch].local
            for key, usage in usages.items()
            if usage.at - usage.active >= seconds and (flow := self._state.flows.get(key)) and flow.born == usage.born
        ]

    def on_batch(self, switch: str, updates: int, seconds: float) -> None:
        self._batches[switch].append((updates, seconds))

    def write_seconds(self, switch: str) -> float | None:
        """The time that a write has lately taken on this switch, its share of the request included."""
        batches = self._batches.get(switch)
        return sum(seconds for _, seconds in batches) / sum(updates for updates, _ in batches) if batches else None

    async def _poll(self) -> None:
        for switch in {flow.src.switch for flow in self._state.flows.values()} | self._usage.keys():
            self._read_soon(switch)
            await asyncio.sleep(1 / READS_A_SECOND)

    async def refresh(self, keys: Iterable[FlowKey]) -> None:
        flows = self._state.flows
        reads = [self._read_soon(switch) for switch in {flows[key].src.switch for key in keys if key in flows}]
        if reads:
            await asyncio.wait(reads, timeout=PATIENCE)

    def _read_soon(self, switch: str) -> asyncio.Task[object]:
        if switch not in self._reading or self._reading[switch].done():
            self._reading[switch] = self._tasks.spawn(self._read(switch))
        return self._reading[switch]

    async def _read(self, name: str) -> None:
        state = self._state
        switch = state.switches[name]
        if not isinstance(switch, Client):
            self._usage.pop(name, None)
            return
        counts = await switch.read_flow_counters()
        if counts is None:
            return
        now, before, usages = clock.now(), self._usage.pop(name, {}), {}
        for flow in map(state.flows.__getitem__, state.flows_at[name]):
            if flow.src.switch != name:
                continue
            packets, octets = counts.get(rules.source_key(flow), (0, 0))
            usage = before.get(flow.key)
            if usage is None or usage.born != flow.born:
                # A flow with no birth has been counted since some time before this controller started.
                usage = Usage(flow.born, flow.born, now) if flow.born else Usage(0.0, now, now, packets, octets)
            if packets < usage.packets:  # the entry was written anew
                usage.packets = usage.octets = 0
            if packets > usage.packets:
                usage.active = now
                if state.hosts.get(flow.src.ip) == flow.src:
                    state.seen[flow.src.ip] = max(state.seen[flow.src.ip], usage.at)
            if (window := now - usage.at) >= SHORTEST_WINDOW or (not usage.packets and window > 0):
                usage.pps = (packets - usage.packets) / window
                usage.mbps = (octets - usage.octets) * 8e-6 / window
                usage.at, usage.packets, usage.octets = now, packets, octets
            usages[flow.key] = usage
        if usages:
            self._usage[name] = usages
        if state.store.shared:
            record = {f"{a} {b}": [u.packets, u.octets, u.pps, u.mbps] for (a, b), u in usages.items() if u.pps}
            if record != state.records["load"].get(name, {}):
                state.save(("load", name), record or None)

    async def read_drops(self, switch: Client) -> None:
        if (counts := await switch.read_drops()) is not None:
            self.drops[switch.name] = {reason: counts.get(index, 0) for index, reason in enumerate(rules.DROP_REASONS)}
