"""Carries out one step: hold, flip, marker, release. The step is stored first, so that a restart can repeat it."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.network import rules
from controller.network.frames import Outcome
from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.p4rt.parallel import write_all
from controller.p4rt.switch import Changes, Key, WriteError
from controller.plan.model import Node
from controller.store.base import Record
from controller.tasks import Tasks
from controller.update.markers import Markers
from controller.update.step import Flush, LiveStep, applied, flushes
from topo.errors import HitlessError

HOLDS, SLOTS = 64, 1024  # of one switch, as in p4src/
CONTROL_SECONDS = 0.05  # what a hold may last beyond the old path's delay: the flip's answer, the marker, the release
PATIENCE_SECONDS = 1.0  # beyond that delay, before a hold gives up by itself
FLOWS_A_WAVE = 2000  # keeps the stored step within what etcd takes
STEP = ("update", "step")


@dataclass
class Tally:
    held: int = 0
    abandoned_holds: int = 0  # those that gave up, or were never heard of again
    errors: list[WriteError] = field(default_factory=list)
    failed: set[tuple[str, Key]] = field(default_factory=set)  # the writes that count as not landed


class Marked(NamedTuple):
    key: FlowKey
    flush: Flush
    secret: int


class Stepper:
    def __init__(self, state: NetworkState, stats: FlowStats, markers: Markers, tasks: Tasks) -> None:
        self._state = state
        self._stats = stats
        self._markers = markers
        self._tasks = tasks
        self._touched: tuple[Record | None, set[tuple[str, Key]]] = None, set()

    def unfinished(self) -> LiveStep | None:
        """The stored step, which is running here or elsewhere, or whose controller died."""
        record = self._state.records[STEP[0]].get(STEP[1])
        return LiveStep.load(record) if record else None

    def undecided(self, switch: str, key: Key) -> bool:
        """Whether the stored step writes this entry."""
        record = self._state.records[STEP[0]].get(STEP[1])
        if record is not self._touched[0]:
            step = self.unfinished() or LiveStep()
            flows = self._flows(step)
            batches = [*self._entries(step, flows).items(), *self._holds(self._mark(step, flows)).items()]
            self._touched = record, {(name, entry) for name, entries in batches for entry in entries}
        return (switch, key) in self._touched[1]

    def parked(self, key: FlowKey, flush: Flush) -> float:
        """How many packets this hold should be ready for."""
        return self._stats.usage(key).pps * (self._state.delay(flush.path) + CONTROL_SECONDS) if flush.hold else 0.0

    def waves(self, step: LiveStep) -> Iterator[LiveStep]:
        """Splits a step, by flow, so that no switch is asked to hold more than it can. Any split is as safe."""
        waves: list[tuple[list[FlowKey], Counter[str], dict[str, float]]] = []
        for key in step.flows:
            flow = self._state.flows[key]
            holds = [f for f in flushes(flow, step.rules.get(key, {})) if f.hold] if step.careful else []
            needs = [(flush.path[-1], self.parked(key, flush)) for flush in holds]
            own = Counter(at for at, _ in needs)
            for keys, count, slots in waves:
                if len(keys) < FLOWS_A_WAVE and all(
                    count[at] + own[at] <= HOLDS and slots[at] + need * own[at] <= SLOTS for at, need in needs
                ):
                    break
            else:
                waves.append(([], Counter(), defaultdict(float)))
                keys, count, slots = waves[-1]
            keys.append(key)
            for at, need in needs:
                count[at] += 1
                slots[at] += need
        return (step.only(keys) for keys, _, _ in waves)

    async def run(self, step: LiveStep, lenient: bool = False) -> Tally:
        """Flows end up recorded with what landed. `lenient` leaves switches that do not answer to catch up later."""
        state = self._state
        state.save(STEP, step.record())
        try:
            await state.store.flush()
        except HitlessError:
            if not lenient or state.store.shared:  # a full disk is no reason to leave a flow cut
                raise
        flows = self._flows(step)
        for key in flows:
            state.set_fresh(key, 0.0)
        marked = self._mark(step, flows)
        holds = self._holds(marked)
        tally = await self._land(step, flows, marked, holds, lenient)

        # Not waited for: an open hold passes everything, and a switch takes its writes in order.
        removals = {switch: dict.fromkeys(entries) for switch, entries in holds.items()}
        self._tasks.spawn(write_all(state.switches, removals))
        await asyncio.sleep(0)

        for key, flow in flows.items():
            state.save_flow(key, _outcome(flow, step, tally.failed))
        state.save(STEP, None)
        return tally

    async def _land(
        self, step: LiveStep, flows: Mapping[FlowKey, Flow], marked: list[Marked], holds: rules.Batches, lenient: bool
    ) -> Tally:
        """Writes the holds, then their flips, and the flows that need no marker while the markers are on their way.

        A step's writes may land in any order, so this one is chosen for speed. After a failure nothing more is begun.
        """
        moving = {mark.key for mark in marked} or flows.keys()
        first = self._entries(step, {key: flow for key, flow in flows.items() if key in moving})
        chores = self._entries(step, {key: flow for key, flow in flows.items() if key not in moving})
        tally = Tally()

        def start(batches: rules.Batches) -> dict[str, asyncio.Task[object]]:
            if not tally.errors:
                return self._start(batches, lenient, tally)
            tally.failed |= {(switch, key) for switch, entries in batches.items() for key in entries}
            return {}

        flips = first
        if holds:
            flips = rules.batches()
            for key, flush, _ in marked:
                switch, entry = flush.fork[0], rules.route_key(key, flush.fork[1])
                if entry in first[switch]:
                    flips[switch][entry] = first[switch].pop(entry)
            for switch, entries in holds.items():
                first[switch] |= entries
            await asyncio.gather(*start(first).values())
        landings = start(flips)

        async def do_chores() -> None:
            await asyncio.gather(*landings.values())
            await asyncio.gather(*start(chores).values())

        farthest_first = sorted(marked, key=lambda mark: -self._state.delay(mark.flush.path))
        await asyncio.gather(*(self._release(mark, step, landings, tally) for mark in farthest_first), do_chores())
        return tally

    def _flows(self, step: LiveStep) -> dict[FlowKey, Flow]:
        return {key: self._state.flows[key] for key in step.flows if key in self._state.flows}

    def _mark(self, step: LiveStep, flows: Mapping[FlowKey, Flow]) -> list[Marked]:
        found = [(key, f) for key, flow in flows.items() for f in flushes(flow, step.rules.get(key, {}))]
        return [Marked(*item, step.seed + index) for index, item in enumerate(found)] if step.careful else []

    def _holds(self, marked: list[Marked]) -> rules.Batches:
        holds = rules.batches()
        for key, flush, secret in marked:
            if flush.hold:
                entries = holds[flush.path[-1]]
                timeout_us = int((PATIENCE_SECONDS + 2 * self._state.delay(flush.path)) * 1e6)
                entries["holds", (*key, *self._markers.hold_match(flush))] = "hold", (len(entries), secret, timeout_us)
        return holds

    def _entries(self, step: LiveStep, flows: Mapping[FlowKey, Flow]) -> rules.Batches:
        entries = rules.batches()
        for key, flow in flows.items():
            for (switch, tag), to in step.rules.get(key, {}).items():
                entries[switch][rules.route_key(key, tag)] = rules.route(self._state, switch, to)
            if key in step.limits:
                entries[flow.src.switch][rules.source_key(flow)] = rules.source(step.limits[key])
        return entries

    def _start(self, batches: rules.Batches, lenient: bool, tally: Tally) -> dict[str, asyncio.Task[object]]:
        """The writes to wait for. A switch that is away, and would only lose entries, is not among them."""
        landings = {}
        for switch, entries in batches.items():
            if self._state.responsive(switch) or (not lenient and any(entries.values())):
                landings[switch] = self._tasks.spawn(self._write(switch, entries, tally))
            else:
                self._tasks.spawn(write_all(self._state.switches, {switch: entries}))
        return landings

    async def _write(self, switch: str, entries: Changes, tally: Tally) -> None:
        for attempt in range(2 if entries else 0):
            try:
                return await self._state.switches[switch].write(entries)
            except WriteError as error:
                if not any(entries[key] for key in error.keys):
                    return None  # read-back removes them
                tally.errors.append(error)
                # A flip that may have landed is made sure of, so that its marker and the way back are the right ones.
                if attempt or not error.unsure or not await self._state.returns(switch):
                    tally.failed |= {(switch, key) for key in error.keys}
                    return None
        return None

    async def _release(
        self, mark: Marked, step: LiveStep, landings: Mapping[str, asyncio.Task[object]], tally: Tally
    ) -> None:
        """A hold's marker waits for its own flip alone, so that a slow switch elsewhere cannot outlast the hold."""
        fork, tag = mark.flush.fork
        for switch in {fork} if mark.flush.hold else {switch for switch, _ in step.rules[mark.key]}:
            if switch in landings:
                await landings[switch]
        flipped = (fork, rules.route_key(mark.key, tag)) not in tally.failed
        report = await (self._markers.flush(*mark) if flipped else self._markers.open(*mark))
        if mark.flush.hold and flipped:
            tally.held += report.held if report else 0
            tally.abandoned_holds += report is None or report.outcome == Outcome.GAVE_UP


def _outcome(flow: Flow, step: LiveStep, failed: set[tuple[str, Key]]) -> Flow:
    landed: dict[Node, Node | None] = {
        (switch, tag): to
        for (switch, tag), to in step.rules.get(flow.key, {}).items()
        if (switch, rules.route_key(flow.key, tag)) not in failed
    }
    limited = flow.key in step.limits and (flow.src.switch, rules.source_key(flow)) not in failed
    return flow.changed(applied(flow.rules, landed), step.limits[flow.key] if limited else flow.limit_mbps)
