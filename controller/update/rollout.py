"""Runs a verified plan. Each flow goes through its own steps, each as soon as what it waits for has ended.

Under `auto` a flow step waits for its dependencies. Under any other scheduler it waits for the whole step before it.
A flow step that changes what happens to packets is staged, stored, turned, and then cleaned up.
"""

import asyncio
from collections import Counter, deque
from dataclasses import replace
from functools import partial

from controller import clock, timing
from controller.network.model import FlowKey
from controller.network.state import NetworkState
from controller.network.step import Step
from controller.p4rt.wanted import Keys
from controller.tasks import Tasks
from controller.update.holds import HoldPool, Reservation
from controller.update.intent import Intent
from controller.update.planning import FlowStep, Prepared
from controller.update.report import Report
from controller.update.timeline import Cause, Timeline, Turn
from controller.update.turn import Result, Turns, cells_used
from topo.errors import HitlessError

LULL = 10  # flows clean up together, once so many wait for each that is still moving


class Rollout:
    def __init__(
        self,
        state: NetworkState,
        turns: Turns,
        pool: HoldPool,
        tasks: Tasks,
        intent: Intent,
        prepared: Prepared,
        report: Report,
    ) -> None:
        self._state = state
        self._turns = turns
        self._pool = pool
        self._tasks = tasks
        self._intent = intent
        self._prepared = prepared
        self._report = report
        self.stopped = False
        self._errors: list[Exception] = []

        flow_steps = [flow_step for own in prepared.flow_steps.values() for flow_step in own]
        self._left = Counter(flow_step.number for flow_step in flow_steps)
        self._steps_landed = 0
        self._first = report.job.step + 1  # the number that the user sees for this plan's first step
        self._barriers = [asyncio.Event() for _ in prepared.plan.steps]
        self._ended = {each: asyncio.Event() for earlier in (prepared.after or {}).values() for each in earlier}
        self._preparing = self._left.keys() - {flow_step.number for flow_step in flow_steps if not flow_step.only_adds}
        self._moving = 0  # flows whose old paths are not yet empty
        self._moved = 0  # flows that wait for a lull
        self._lull = clock.Gate(timing.LULL)
        self._storing: asyncio.Task[None] | None = None

    async def run(self) -> None:
        """Ends early if it is stopped, or after a failure, which it raises. Turns that have begun are seen through."""
        if flows := [
            self._tasks.spawn(self._follow(key, deque(own))) for key, own in self._prepared.flow_steps.items()
        ]:
            await asyncio.wait(flows)
        if self._errors:
            raise self._errors[0]

    def stop(self) -> None:
        self.stopped = True
        self._lull.open()
        for event in (*self._barriers, *self._ended.values()):
            event.set()

    def _goes_on(self, key: FlowKey) -> bool:
        """A plan is void once one of its flows has gone."""
        if not self.stopped and key not in self._state.flows:
            self.stop()
        return not self.stopped

    def _fail(self, error: Exception) -> None:
        self._errors.append(error)
        self.stop()

    # Who waits for whom

    def _waits(self, key: FlowKey, flow_step: FlowStep) -> list[tuple[Cause, asyncio.Event]]:
        events: list[tuple[Cause, asyncio.Event]]
        if self._prepared.after is not None:
            events = [(other[0], self._ended[other]) for other in self._prepared.after.get((key, flow_step.number), ())]
        else:  # a step that only prepares rules holds up nothing but their own flows
            earlier = flow_step.number - 1 - (flow_step.number - 1 in self._preparing)
            events = [(f"step {self._first + earlier}", self._barriers[earlier])] if earlier >= 0 else []
        return [(cause, event) for cause, event in events if not event.is_set()]

    async def _may_begin(self, key: FlowKey, flow_step: FlowStep, waited_for: list[Cause]) -> bool:
        if waits := self._waits(key, flow_step):
            waited_for += [cause for cause, _ in waits]
        for _, event in waits:
            await event.wait()
        return self._goes_on(key)

    def _end(self, key: FlowKey, flow_step: FlowStep, result: Result) -> None:
        self._report.add_result(result, len(flow_step.step.rules) + bool(flow_step.step.limit))
        if result.errors:
            return self._fail(result.errors[0])
        if event := self._ended.get((key, flow_step.number)):
            event.set()
        self._left[flow_step.number] -= 1
        while self._steps_landed < len(self._barriers) and not self._left[self._steps_landed]:
            self._barriers[self._steps_landed].set()
            self._steps_landed += 1
            self._report.job.step += 1
        return None

    async def _follow(self, key: FlowKey, flow_steps: deque[FlowStep]) -> None:
        state, began = self._state, clock.now()
        waited_for: list[Cause] = []
        try:
            while flow_steps and self._goes_on(key):
                flow_step, preparation = flow_steps.popleft(), None
                if not flow_step.turns:
                    if not await self._may_begin(key, flow_step, waited_for):
                        break
                    keys = state.move_flow(state.flows[key].after(flow_step.step))
                    awaited = self._prepared.after is None or (key, flow_step.number) in self._ended
                    if not (
                        flow_step.only_adds
                        and flow_steps
                        and flow_steps[0].turns
                        and not (awaited and self._waits(key, flow_steps[0]))
                    ):
                        self._end(key, flow_step, Result(errors=await self._turns.land(keys, self._awaited(key))))
                        continue
                    # Its rules go in the same requests as the next holds.
                    preparation, flow_step = flow_step, flow_steps.popleft()
                rest_can_wait = not any(each.turns or (key, each.number) in self._ended for each in flow_steps)
                flow, back = state.flows[key], self._intent.is_rollback
                number, step = self._first + flow_step.number, flow_step.step
                turn = Turn(number, flow, step, flow.after(step).path, back, waited_for, began)
                self._report.timeline.add_turn(turn)
                await self._carry_out(key, preparation, flow_step, rest_can_wait, turn)
                waited_for, began = [], clock.now()
        except Exception as error:
            self._fail(error)

    def _awaited(self, key: FlowKey) -> tuple[str, ...] | None:
        return self._intent.targets[key] if self._intent.best_effort else None

    # A flow step that turns

    async def _carry_out(
        self, key: FlowKey, preparation: FlowStep | None, flow_step: FlowStep, may_wait: bool, turn: Turn
    ) -> None:
        state, pool, step, result = self._state, self._pool, flow_step.step, None
        reservation = pool.needs(step, turn.path, self._prepared.snapshot.usage[key])
        if staged := bool(self._waits(key, flow_step)) and pool.take_spare(reservation):
            # The forks and holds of steps that must wait share requests now, and their turns need no further write.
            state.set_step(key, step := pool.staged(step, reservation))
            turn.staged = clock.now()
        await self._may_begin(key, flow_step, turn.waited_for)

        def on_shortage() -> None:
            turn.waited_for.append("room to hold its packets")
            self._lull.open()

        await pool.reserve(reservation, on_shortage)
        self._moving += 1
        try:
            if self._goes_on(key):
                step = (step if staged else pool.staged(step, reservation))._replace(phase="due")
                turn.ready = clock.now()
                staged, turn.staged = True, turn.staged if staged else turn.ready
                result = await self._turn(key, step, reservation, preparation, turn)
        finally:
            self._moving -= 1
            pool.emptied(reservation)
        turn.end(result)
        if result:
            self._end(key, flow_step, result)
            await self._await_lull(may_wait and not pool.in_demand)
        if staged and (flow := state.flows.get(key)):  # otherwise a repair may have it by now
            state.move_flow(flow.after(result.made(flow, step)) if result else replace(flow, step=None))
        self._hurry(cells_used(state, step))
        pool.free(reservation)

    def _hurry(self, keys: Keys) -> None:
        """Other controllers must remove these holds and forks before they are asked for others in the same cells."""
        for switch, own in keys.items():
            if not self._state.switches[switch].local:
                self._state.switches[switch].landed(own)

    async def _turn(
        self, key: FlowKey, step: Step, reservation: Reservation, preparation: FlowStep | None, turn: Turn
    ) -> Result | None:
        """None if the flow was not turned."""
        state, flow, turns = self._state, self._state.flows[key], self._turns
        state.set_step(key, step)
        self._storing = storing = self._storing or self._tasks.spawn(self._store())  # of all that begin together
        if errors := await turns.land(turns.needed(flow, step), self._awaited(key)):
            self._fail(errors[0])
        elif preparation:
            self._end(key, preparation, Result())
        await storing
        if not self._goes_on(key):
            return None
        turn.turned = clock.now()
        return await turns.turn(flow, step, self._awaited(key), partial(self._pool.pace, reservation))

    async def _store(self) -> None:
        self._storing, store = None, self._state.store
        try:
            await store.flush()
        except HitlessError as error:
            # A full disk is no reason to leave a flow astray. But other controllers would undo what they cannot see.
            if store.shared or not (self._intent.best_effort or self._intent.is_rollback):
                self._fail(error)

    async def _await_lull(self, may_wait: bool) -> None:
        if self._moved >= LULL * self._moving:
            await asyncio.sleep(0)  # the flow steps that waited for this one begin now
        if self._moved >= LULL * self._moving:
            self._lull.open()
        elif may_wait and not self.stopped:
            self._moved += 1
            await self._lull.wait()
            self._moved -= 1


async def repeat_step(state: NetworkState, turns: Turns, key: FlowKey, timeline: Timeline) -> Result:
    """Ends the step that a flow was in when a controller died. Only one that was due can have changed anything."""
    flow = state.flows[key]
    if flow.step is None or flow.step.phase == "staged":
        state.set_step(key, None)
        return Result()
    turn = Turn(None, flow, flow.step, flow.after(flow.step).path, False, [], clock.now())
    timeline.add_flow(key, state.describe(flow), flow.path, turn.path)
    timeline.add_turn(turn)
    turn.end(result := await turns.turn_again(flow, flow.step))
    turn.fault = turn.fault or "repeated after the crash, and may have been turned before it"
    state.move_flow(flow.after(result.made(flow, flow.step)))
    return result
