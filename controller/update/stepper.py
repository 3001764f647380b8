"""Carries out one step: hold, flip, marker, release. The step is stored first, so that a restart can repeat it."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.network import rules
from controller.network.frames import MarkerReport, Outcome
from controller.network.load import Load
from controller.network.model import Flow, FlowKey
from controller.network.view import View
from controller.p4rt.parallel import write_all
from controller.p4rt.switch import Key, WriteError
from controller.plan.model import Node
from controller.store.base import Record
from controller.tasks import Tasks
from controller.update.markers import Markers
from controller.update.step import Flush, LiveStep, applied, flushes

HOLDS, SLOTS = 64, 1024  # of one switch, as in p4src/
CONTROL_SECONDS = 0.05  # what a hold may last beyond the old path's delay: the flip's answer, the marker, the release
PATIENCE_SECONDS = 1.0  # beyond that delay, before a hold gives up by itself
STEP = ("update", "step")


@dataclass
class Tally:
    held: int = 0
    abandoned_holds: int = 0  # those that gave up, and so let packets overtake
    errors: list[WriteError] = field(default_factory=list)


class Marked(NamedTuple):
    key: FlowKey
    flush: Flush
    secret: int


class Stepper:
    def __init__(self, view: View, load: Load, markers: Markers, tasks: Tasks) -> None:
        self._view = view
        self._load = load
        self._markers = markers
        self._tasks = tasks
        self._touched: tuple[Record | None, set[tuple[str, Key]]] = None, set()

    def unfinished(self) -> LiveStep | None:
        """The stored step, which is running here or elsewhere, or whose controller died."""
        record = self._view.records[STEP[0]].get(STEP[1])
        return LiveStep.load(record) if record else None

    def undecided(self, switch: str, key: Key) -> bool:
        """Whether the stored step writes this entry."""
        record = self._view.records[STEP[0]].get(STEP[1])
        if record is not self._touched[0]:
            step = self.unfinished() or LiveStep()
            flows = self._flows(step)
            batches = [*self._entries(step, flows).items(), *self._holds(self._mark(step, flows)).items()]
            self._touched = record, {(name, entry) for name, entries in batches for entry in entries}
        return (switch, key) in self._touched[1]

    def parked(self, key: FlowKey, flush: Flush) -> float:
        """How many packets this hold should be ready for."""
        return self._load.usage(key).pps * (self._view.delay(flush.path) + CONTROL_SECONDS) if flush.hold else 0.0

    def waves(self, step: LiveStep) -> Iterator[LiveStep]:
        """Splits a step, by flow, so that no switch is asked to hold more than it can. Any split is as safe."""
        waves: list[tuple[list[FlowKey], Counter[str], dict[str, float]]] = []
        for key in step.flows:
            flow = self._view.flows[key]
            holds = [f for f in flushes(flow, step.rules.get(key, {})) if f.hold] if step.careful else []
            needs = {flush.path[-1]: self.parked(key, flush) for flush in holds}
            for keys, count, slots in waves:  # noqa: B007
                if all(count[at] < HOLDS and slots[at] + need <= SLOTS for at, need in needs.items()):
                    break
            else:
                waves.append(([], Counter(), defaultdict(float)))
                keys, count, slots = waves[-1]
            keys.append(key)
            for at, need in needs.items():
                count[at] += 1
                slots[at] += need
        return (step.only(keys) for keys, _, _ in waves)

    async def run(self, step: LiveStep, lenient: bool = False) -> Tally:
        """Flows end up recorded with what landed. `lenient` leaves switches that do not answer to catch up later."""
        view = self._view
        view.save(STEP, step.record())
        await view.store.flush()
        flows = self._flows(step)
        for flow in flows.values():
            flow.fresh_until = 0.0
        marked = self._mark(step, flows)
        holds = self._holds(marked)
        writes = self._entries(step, flows)
        tally = Tally()

        # A flip must wait for its hold. All else can go with the holds, since a step's writes may land in any order.
        flips = rules.batches()
        for key, flush, _ in marked:
            switch, entry = flush.fork[0], rules.route_key(key, flush.fork[1])
            if holds and entry in writes[switch]:
                flips[switch][entry] = writes[switch].pop(entry)
        if holds:
            for switch, entries in holds.items():
                writes[switch] |= entries
            tally.errors = await self._write(writes, lenient)
        else:
            flips = writes
        if tally.errors:
            tally.errors += [WriteError(switch, "not tried", frozenset(entries)) for switch, entries in flips.items()]
        else:
            tally.errors = await self._write(flips, lenient)

        failed = {(error.switch, key) for error in tally.errors for key in error.keys}
        for report in await asyncio.gather(*(self._release(mark, failed) for mark in marked)):
            if report:
                tally.held += report.held
                tally.abandoned_holds += report.outcome == Outcome.GAVE_UP
        # Not waited for: an open hold passes everything, and a switch takes its writes in order.
        removals = {switch: dict.fromkeys(entries) for switch, entries in holds.items()}
        self._tasks.spawn(write_all(view.switches, removals))
        await asyncio.sleep(0)

        for key, flow in flows.items():
            view.save_flow(key, _outcome(flow, step, failed))
        view.save(STEP, None)
        return tally

    def _flows(self, step: LiveStep) -> dict[FlowKey, Flow]:
        return {key: self._view.flows[key] for key in step.flows if key in self._view.flows}

    def _mark(self, step: LiveStep, flows: Mapping[FlowKey, Flow]) -> list[Marked]:
        found = [(key, f) for key, flow in flows.items() for f in flushes(flow, step.rules.get(key, {}))]
        return [Marked(*item, step.seed + index) for index, item in enumerate(found)] if step.careful else []

    def _holds(self, marked: list[Marked]) -> rules.Batches:
        holds = rules.batches()
        for key, flush, secret in marked:
            if flush.hold:
                entries = holds[flush.path[-1]]
                timeout_us = int((PATIENCE_SECONDS + 2 * self._view.delay(flush.path)) * 1e6)
                entries["holds", (*key, *self._markers.hold_match(flush))] = "hold", (len(entries), secret, timeout_us)
        return holds

    def _entries(self, step: LiveStep, flows: Mapping[FlowKey, Flow]) -> rules.Batches:
        entries = rules.batches()
        for key, flow in flows.items():
            for (switch, tag), to in step.rules.get(key, {}).items():
                entries[switch][rules.route_key(key, tag)] = rules.route(self._view, switch, to)
            if key in step.limits:
                entries[flow.src.switch][rules.source_key(flow)] = rules.source(step.limits[key])
        return entries

    async def _write(self, batches: rules.Batches, lenient: bool) -> list[WriteError]:
        """A switch that is away, and would only lose entries, loses them when it is next read back."""
        view = self._view
        needed = {
            switch: entries
            for switch, entries in batches.items()
            if entries and (view.responsive(switch) or (not lenient and any(entries.values())))
        }
        errors = await write_all(view.switches, needed)
        return [error for error in errors if any(needed[error.switch][key] for key in error.keys)]

    async def _release(self, mark: Marked, failed: set[tuple[str, Key]]) -> MarkerReport | None:
        switch, tag = mark.flush.fork
        if (switch, rules.route_key(mark.key, tag)) in failed:
            return await self._markers.open(*mark)
        return await self._markers.flush(*mark)


def _outcome(flow: Flow, step: LiveStep, failed: set[tuple[str, Key]]) -> Flow:
    landed: dict[Node, Node | None] = {
        (switch, tag): to
        for (switch, tag), to in step.rules.get(flow.key, {}).items()
        if (switch, rules.route_key(flow.key, tag)) not in failed
    }
    limited = flow.key in step.limits and (flow.src.switch, rules.source_key(flow)) not in failed
    return flow.changed(applied(flow.rules, landed), step.limits[flow.key] if limited else flow.limit_mbps)
