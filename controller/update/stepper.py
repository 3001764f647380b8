"""Carries out one flow's step: hold, flip, marker, release."""

import asyncio
from collections.abc import Callable, Container
from dataclasses import dataclass, field

from controller.network import rules
from controller.network.frames import Outcome
from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.p4rt.switch import Changes, Key, WriteError
from controller.update.holds import UNPACED, Pace, patience
from controller.update.markers import Markers
from controller.update.step import FlowStep, Flush, applied, from_format_1

FORMAT_1_STEP = ("update", "step")

Written = set[tuple[str, Key]]


@dataclass(slots=True)
class Tally:
    held: int = 0
    abandoned_holds: int = 0  # those that gave up, or were never heard of again
    met_jumbo_frames: bool = False  # which is why some of them gave up
    errors: list[WriteError] = field(default_factory=list)
    failed: Written = field(default_factory=set)  # the writes that count as not landed
    unsure: Written = field(default_factory=set)  # those that may have, and would then change traffic


class Stepper:
    def __init__(self, state: NetworkState, markers: Markers) -> None:
        self._state = state
        self._markers = markers
        self._ahead: Written = set()  # holds that were written before their step began

    def migrate(self) -> None:
        """Gives each flow its share of a step that was stored in format 1."""
        if record := self._state.record(FORMAT_1_STEP):
            for key, step in from_format_1(record, self._state.flows).items():
                self._state.save_step(key, step.record())
            self._state.save(FORMAT_1_STEP, None)

    def undecided(self, switch: str, key: Key) -> bool:
        """Whether a step writes this entry. It waits here, or runs here or elsewhere, or its controller died."""
        if (switch, key) in self._ahead:
            return True
        flow = self._state.flows.get(rules.flow_of(key))
        if flow is None or flow.step is None:
            return False
        step = FlowStep.load(flow.step)
        return any(key in batches.get(switch, ()) for batches in self._writes(flow, step, step.flushes(flow)))

    def hold_ahead(self, key: FlowKey, step: FlowStep, found: list[Flush]) -> None:
        """No packet meets a hold before the flip. The step writes it again, which costs nothing if this has landed."""
        for switch, entries in self._holds(key, step, found).items():
            self._ahead.update((switch, hold) for hold in entries)
            self._state.switches[switch].write(entries)

    def remove_holds(self, key: FlowKey, found: list[Flush]) -> None:
        """Not waited for: an open hold passes everything, and a switch takes its writes in order."""
        for flush in found:
            if flush.hold:
                switch, hold = flush.path[-1], self._hold_key(key, flush)
                self._ahead.discard((switch, hold))
                self._state.switches[switch].write({hold: None})

    async def run(
        self,
        flow: Flow,
        step: FlowStep,
        found: list[Flush],
        awaited: Container[str] | None = None,
        pace: Callable[[Flush], Pace] = lambda flush: UNPACED,
        may_flip: Callable[[], bool] = lambda: True,
        repeated: bool = False,
    ) -> Tally:
        """Returns when the flow's old paths are empty. After a failure nothing more is begun.

        `found` are the step's flushes. If a switch is away and not among the `awaited`, it is left to catch up later.
        `may_flip` is asked once the holds and the prepared rules have landed.
        A `repeated` step may have flipped already.
        """
        tally = Tally()
        first, flips = self._writes(flow, step, found)
        await self._land(first, awaited, tally)
        if tally.errors or not may_flip():
            left_out = {(switch, key) for switch, entries in flips.items() for key in entries}
            tally.failed |= left_out
            tally.unsure = left_out if repeated else set()
            flips.clear()
        if len(flips) > 1 and found and all(flush.hold for flush in found):
            # Each marker waits for its own flip alone, so that a slow switch elsewhere cannot outlast its hold.
            async def flip(switch: str) -> None:
                await self._land({switch: flips[switch]}, awaited, tally)
                await self._release(
                    flow.key, step, [(n, f) for n, f in enumerate(found) if f.fork[0] == switch], pace, tally
                )

            await asyncio.gather(*map(flip, flips))
        else:
            await self._land(flips, awaited, tally)
            await self._release(flow.key, step, list(enumerate(found)), pace, tally)
        if tally.unsure:
            turns = {(flush.fork[0], rules.route_key(flow.key, flush.fork[1])) for flush in found}
            tally.unsure &= turns | {(flow.src.switch, rules.source_key(flow))}
        return tally

    async def repeat(self, flow: Flow) -> Tally:
        """Runs again the step that the flow was in when a controller died."""
        assert flow.step
        step = FlowStep.load(flow.step)
        tally = await self.run(flow, step, found := step.flushes(flow), repeated=True)
        self.finish(flow, step, found, tally)
        return tally

    def finish(self, flow: Flow, step: FlowStep, found: list[Flush], tally: Tally) -> None:
        """Removes the step's holds, and records the flow with what landed."""
        self.remove_holds(flow.key, found)
        landed, limit = step.prepare | step.rules, step.limit
        if failed := tally.failed:
            landed = {n: to for n, to in landed.items() if (n[0], rules.route_key(flow.key, n[1])) not in failed}
            limit = None if (flow.src.switch, rules.source_key(flow)) in failed else limit
        self._state.save_flow(
            flow.key, flow.changed(applied(flow.rules, landed), limit[0] if limit else flow.limit_mbps)
        )

    async def clear_up(self, flow: Flow, step: FlowStep) -> None:
        """Removes rules that no packet reaches. They are forgotten first, so read-back removes any that this leaves."""
        self._state.save_flow(flow.key, flow.changed(applied(flow.rules, step.rules), flow.limit_mbps))
        gone = rules.batches()
        for switch, tag in step.rules:
            gone[switch][rules.route_key(flow.key, tag)] = None
        await self._land(gone, None, Tally())

    def _holds(self, key: FlowKey, step: FlowStep, found: list[Flush]) -> rules.Batches:
        holds, cells = rules.batches(), iter(step.cells)
        for number, flush in enumerate(found):
            if flush.hold:
                action = rules.hold(next(cells), step.seed + number, patience(self._state, flush))
                holds[flush.path[-1]][self._hold_key(key, flush)] = action
        return holds

    def _hold_key(self, key: FlowKey, flush: Flush) -> Key:
        return rules.hold_key(key, *self._markers.hold_match(flush))

    def _writes(self, flow: Flow, step: FlowStep, found: list[Flush]) -> tuple[rules.Batches, rules.Batches]:
        """What must have landed first, and the flips. A step's own rules are safe in any order."""
        key = flow.key
        first, flips = self._holds(key, step, found), rules.batches()
        forks = {flush.fork for flush in found} if first else step.rules
        for (switch, tag), to in (step.prepare | step.rules).items():
            batches = flips if (switch, tag) in forks else first
            batches[switch][rules.route_key(key, tag)] = rules.route(self._state, switch, to)
        if step.limit:
            flips[flow.src.switch][rules.source_key(flow)] = rules.source(step.limit[0])
        return first, flips

    async def _land(self, batches: rules.Batches, awaited: Container[str] | None, tally: Tally) -> None:
        """A switch that is away, and would only lose entries, is never waited for."""
        state, writes = self._state, {}
        for switch, entries in batches.items():
            if ((awaited is None or switch in awaited) and any(entries.values())) or state.responsive(switch):
                writes[switch] = state.switches[switch].write(entries)
            else:
                state.switches[switch].write(entries)  # if it fails, read-back puts that right
        retries = []
        for switch, write in writes.items():
            try:
                await write
            except WriteError as error:
                retries.append(asyncio.ensure_future(self._make_sure(switch, batches[switch], error, tally)))
        if retries:
            await asyncio.gather(*retries)

    async def _make_sure(self, switch: str, entries: Changes, error: WriteError, tally: Tally) -> None:
        """It must be known which writes have landed, so that the marker and the way back are the right ones."""
        if not any(entries[key] for key in error.keys):
            return  # read-back removes them
        tally.errors.append(error)
        keys = await self._state.make_sure(entries, error)
        tally.failed |= {(switch, key) for key in keys}
        tally.unsure |= {(switch, key) for key in keys if error.unsure}

    async def _release(
        self,
        key: FlowKey,
        step: FlowStep,
        numbered: list[tuple[int, Flush]],
        pace: Callable[[Flush], Pace],
        tally: Tally,
    ) -> None:
        async def release(number: int, flush: Flush) -> None:
            if (flip := (flush.fork[0], rules.route_key(key, flush.fork[1]))) not in tally.failed:
                report = await self._markers.flush(key, flush, step.seed + number, pace(flush))
            elif flip in tally.unsure:
                report = await self._markers.open(key, flush, step.seed + number)
            else:  # nothing is parked, and the hold must stay shut: a crash would have this step repeated
                return
            if flush.hold:
                tally.held += report.held if report else 0
                tally.abandoned_holds += report is None or report.gave_up
                tally.met_jumbo_frames |= report is not None and report.outcome == Outcome.TOO_LARGE

        if len(numbered) == 1:  # the usual case needs no task of its own
            await release(*numbered[0])
        elif numbered:
            await asyncio.gather(*(release(*each) for each in numbered))
