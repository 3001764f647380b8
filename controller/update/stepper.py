"""Carries out one step: hold, flip, marker, release. The step is stored first, so that a restart can repeat it."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from controller import clock
from controller.network import rules
from controller.network.frames import Outcome
from controller.network.model import Flow, FlowKey
from controller.network.state import RETURN_SECONDS, NetworkState
from controller.network.stats import FlowStats
from controller.p4rt.parallel import write_all
from controller.p4rt.switch import Changes, Key, WriteError
from controller.plan.model import Node
from controller.store.base import Record
from controller.tasks import Tasks
from controller.update.holds import Pace, load_ahead, onward, paces, patience
from controller.update.markers import Markers
from controller.update.step import Flush, LiveStep, applied, flushes
from topo.errors import HitlessError

RETRY_SECONDS = 0.02
STEP = ("update", "step")

Landings = dict[str, asyncio.Task[object]]  # by switch


@dataclass
class Tally:
    held: int = 0
    abandoned_holds: int = 0  # those that gave up, or were never heard of again
    met_jumbo_frames: bool = False  # which is why some of them gave up
    errors: list[WriteError] = field(default_factory=list)
    failed: set[tuple[str, Key]] = field(default_factory=set)  # the writes that count as not landed
    unsure: set[tuple[str, Key]] = field(default_factory=set)  # those that may have, and would then change traffic


class Marker(NamedTuple):
    key: FlowKey
    flush: Flush
    secret: int


class Writes(NamedTuple):
    """A step's writes may land in any order, so this one is chosen for speed."""

    first: rules.Batches  # the holds, and what else the moving flows need
    flips: rules.Batches  # these turn traffic, once the holds stand
    others: rules.Batches  # of the flows that need no marker; written while the markers travel


class Stepper:
    def __init__(self, state: NetworkState, stats: FlowStats, markers: Markers, tasks: Tasks) -> None:
        self._state = state
        self._stats = stats
        self._markers = markers
        self._tasks = tasks
        self._touched: tuple[Record | None, set[tuple[str, Key]]] = None, set()

    def undecided(self, switch: str, key: Key) -> bool:
        """Whether the stored step writes this entry. It is running here or elsewhere, or its controller died."""
        record = self._state.record(STEP)
        if record is not self._touched[0]:
            step = LiveStep.load(record) if record else LiveStep()
            flows = self._flows(step)
            batches = [*self._entries(step, flows).items(), *self._holds(_markers(step, flows)).items()]
            self._touched = record, {(name, entry) for name, entries in batches for entry in entries}
        return (switch, key) in self._touched[1]

    async def run(self, step: LiveStep, best_effort: bool, must_store: bool) -> Tally:
        """With `best_effort`, switches that do not answer are left to catch up later."""
        state = self._state
        state.save(STEP, step.record())
        try:
            await state.store.flush()
        except HitlessError:
            if must_store or state.store.shared:  # other controllers' read-back would undo a step that they cannot see
                state.save(STEP, None)
                raise
        return await self._carry_out(step, best_effort)

    async def repeat_unfinished(self) -> Tally:
        """Runs again the step that a controller was in when it died, if there is one."""
        record = self._state.record(STEP)
        return await self._carry_out(LiveStep.load(record), best_effort=False) if record else Tally()

    async def _carry_out(self, step: LiveStep, best_effort: bool) -> Tally:
        """Flows end up recorded with what landed. After a failure nothing more is begun."""
        state, flows, tally = self._state, self._flows(step), Tally()
        for key in flows:
            state.set_fresh(key, 0.0)
        markers = _markers(step, flows)
        holds = self._holds(markers)
        writes = self._order(step, flows, markers, holds)
        await _landed(self._start(writes.first, best_effort, tally))
        flips = self._start(writes.flips, best_effort, tally)

        async def write_others() -> None:
            await _landed(flips)
            await _landed(self._start(writes.others, best_effort, tally))

        pace = self._paces(step, flows, markers)
        farthest_first = sorted(markers, key=lambda marker: -state.delay(marker.flush.path))
        await asyncio.gather(
            *(self._release(m, pace.get(m), step, flips, tally) for m in farthest_first), write_others()
        )

        turns = {(flush.fork[0], rules.route_key(key, flush.fork[1])) for key, flush, _ in markers}
        tally.unsure &= turns | {(f.src.switch, rules.source_key(f)) for f in flows.values() if f.key in step.limits}

        # Not waited for: an open hold passes everything, and a switch takes its writes in order.
        self._tasks.spawn(write_all(state.switches, {at: dict.fromkeys(entries) for at, entries in holds.items()}))
        await asyncio.sleep(0)
        for key, flow in flows.items():
            state.save_flow(key, _outcome(flow, step, tally.failed))
        state.save(STEP, None)
        return tally

    def _flows(self, step: LiveStep) -> dict[FlowKey, Flow]:
        return {key: self._state.flows[key] for key in step.flows if key in self._state.flows}

    def _holds(self, markers: list[Marker]) -> rules.Batches:
        holds = rules.batches()
        for key, flush, secret in markers:
            if flush.hold:
                entries = holds[flush.path[-1]]
                action = rules.hold(len(entries), secret, patience(self._state, flush))
                entries[rules.hold_key(key, *self._markers.hold_match(flush))] = action
        return holds

    def _entries(self, step: LiveStep, flows: Mapping[FlowKey, Flow]) -> rules.Batches:
        entries = rules.batches()
        for key, flow in flows.items():
            for (switch, tag), to in step.rules.get(key, {}).items():
                entries[switch][rules.route_key(key, tag)] = rules.route(self._state, switch, to)
            if key in step.limits:
                entries[flow.src.switch][rules.source_key(flow)] = rules.source(step.limits[key])
        return entries

    def _order(
        self, step: LiveStep, flows: Mapping[FlowKey, Flow], markers: list[Marker], holds: rules.Batches
    ) -> Writes:
        moving = {marker.key for marker in markers} or flows.keys()
        first = self._entries(step, {key: flow for key, flow in flows.items() if key in moving})
        others = self._entries(step, {key: flow for key, flow in flows.items() if key not in moving})
        if not holds:
            return Writes({}, first, others)
        flips = rules.batches()
        for key, flush, _ in markers:
            switch, entry = flush.fork[0], rules.route_key(key, flush.fork[1])
            if entry in first[switch]:
                flips[switch][entry] = first[switch].pop(entry)
        for switch, entries in holds.items():
            first[switch] |= entries
        return Writes(first, flips, others)

    def _paces(self, step: LiveStep, flows: Mapping[FlowKey, Flow], markers: list[Marker]) -> dict[Marker, Pace | None]:
        state = self._state
        holding = [marker for marker in markers if marker.flush.hold]
        if not (holding and (state.has_capacities or state.host_capacity)):
            return {}
        releases = [
            onward(state, _outcome(flows[key], step, set()), flush.path[-1], self._stats.usage(key))
            for key, flush, _ in holding
        ]
        return dict(zip(holding, paces(releases, load_ahead(state, self._stats)), strict=True))

    def _start(self, batches: rules.Batches, best_effort: bool, tally: Tally) -> Landings:
        """The writes to wait for. A switch that is away, and would only lose entries, is not among them."""
        landings = {}
        for switch, entries in batches.items():
            if tally.errors:
                tally.failed |= {(switch, key) for key in entries}
            elif self._state.responsive(switch) or (not best_effort and any(entries.values())):
                landings[switch] = self._tasks.spawn(self._write(switch, entries, tally))
            else:
                self._tasks.spawn(write_all(self._state.switches, {switch: entries}))
        return landings

    async def _write(self, switch: str, entries: Changes, tally: Tally) -> None:
        """A flip that may have landed is made sure of, so that its marker and the way back are the right ones."""
        deadline = None  # once a write has failed without saying whether it landed
        while entries:
            try:
                return await self._state.switches[switch].write(entries)
            except WriteError as error:
                if not any(entries[key] for key in error.keys):
                    return None  # read-back removes them
                tally.errors.append(error)
                if error.unsure:
                    deadline = deadline or clock.now() + RETURN_SECONDS
                if deadline and clock.now() < deadline:
                    await asyncio.sleep(RETRY_SECONDS)  # another controller's switch may not yet be known to be down
                    if await self._state.returns(switch):
                        continue
                tally.failed |= {(switch, key) for key in error.keys}
                tally.unsure |= {(switch, key) for key in error.keys if deadline}
                return None
        return None

    async def _release(self, marker: Marker, pace: Pace | None, step: LiveStep, flips: Landings, tally: Tally) -> None:
        """A hold's marker waits for its own flip alone, so that a slow switch elsewhere cannot outlast the hold."""
        fork, tag = marker.flush.fork
        for switch in [fork] if marker.flush.hold else [switch for switch, _ in step.rules[marker.key]]:
            if switch in flips:
                await flips[switch]
        flipped = (fork, rules.route_key(marker.key, tag)) not in tally.failed
        report = await (self._markers.flush(*marker, pace) if flipped else self._markers.open(*marker))
        if marker.flush.hold and flipped:
            tally.held += report.held if report else 0
            tally.abandoned_holds += report is None or report.gave_up
            tally.met_jumbo_frames |= report is not None and report.outcome == Outcome.TOO_LARGE


async def _landed(landings: Landings) -> None:
    for landing in landings.values():
        await landing


def _markers(step: LiveStep, flows: Mapping[FlowKey, Flow]) -> list[Marker]:
    if not step.use_markers:
        return []
    found = [(key, flush) for key, flow in flows.items() for flush in flushes(flow, step.rules.get(key, {}))]
    return [Marker(key, flush, step.seed + index) for index, (key, flush) in enumerate(found)]


def _outcome(flow: Flow, step: LiveStep, failed: set[tuple[str, Key]]) -> Flow:
    landed: dict[Node, Node | None] = {
        (switch, tag): to
        for (switch, tag), to in step.rules.get(flow.key, {}).items()
        if (switch, rules.route_key(flow.key, tag)) not in failed
    }
    limited = flow.key in step.limits and (flow.src.switch, rules.source_key(flow)) not in failed
    return flow.changed(applied(flow.rules, landed), step.limits[flow.key] if limited else flow.limit_mbps)
