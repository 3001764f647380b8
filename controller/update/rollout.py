"""Runs a verified plan. Each flow goes through its own parts, each as soon as what it waits for has ended.

Under `auto` a part waits for its dependencies. Under any other scheduler it waits for the whole step before it.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Callable
from functools import partial

from controller.gate import Gate
from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.tasks import Tasks
from controller.update.holds import HoldPool, Reservation
from controller.update.intent import Intent
from controller.update.planning import Prepared
from controller.update.step import FlowStep, Flush, Part
from controller.update.stepper import Stepper, Tally
from topo.errors import HitlessError

LULL = 10  # flows clear up together, once so many wait for each that is still moving,
LULL_SECONDS = 1.0  # or after so long


class Rollout:
    def __init__(
        self,
        state: NetworkState,
        stepper: Stepper,
        pool: HoldPool,
        tasks: Tasks,
        intent: Intent,
        prepared: Prepared,
        on_part: Callable[[Tally, int], None],
        on_step: Callable[[], None],
    ) -> None:
        """`on_part` hears how each part went, and of how many writes; `on_step` that a whole step has landed."""
        self._state = state
        self._stepper = stepper
        self._pool = pool
        self._tasks = tasks
        self._intent = intent
        self._prepared = prepared
        self._on_part = on_part
        self._on_step = on_step
        self.stopped = False
        self._errors: list[Exception] = []

        parts = [part for own in prepared.parts.values() for part in own]
        self._left = Counter(part.number for part in parts)
        self._steps_landed = 0
        self._barriers = [asyncio.Event() for _ in prepared.plan.steps]
        self._ended = {part: asyncio.Event() for earlier in (prepared.after or {}).values() for part in earlier}
        self._preparing = self._left.keys() - {part.number for part in parts if not part.only_adds}
        self._moving = 0  # flows whose old paths are not yet empty
        self._moved = 0  # flows that wait for a lull
        self._lull = Gate(LULL_SECONDS)
        self._storing: asyncio.Task[None] | None = None

    async def run(self) -> None:
        """Ends early if it is stopped, or after a failure, which it raises. Flips that have begun are seen through."""
        if flows := [self._tasks.spawn(self._follow(key, deque(own))) for key, own in self._prepared.parts.items()]:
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

    def _waits(self, key: FlowKey, part: Part) -> list[asyncio.Event]:
        if self._prepared.after is not None:
            events = [self._ended[earlier] for earlier in self._prepared.after.get((key, part.number), ())]
        else:  # a step that only prepares rules holds up nothing but their own flows
            earlier = part.number - 1 - (part.number - 1 in self._preparing)
            events = [self._barriers[earlier]] if earlier >= 0 else []
        return [event for event in events if not event.is_set()]

    def _end(self, key: FlowKey, part: Part) -> None:
        if event := self._ended.get((key, part.number)):
            event.set()
        self._left[part.number] -= 1
        while self._steps_landed < len(self._barriers) and not self._left[self._steps_landed]:
            self._barriers[self._steps_landed].set()
            self._steps_landed += 1
            self._on_step()

    async def _await_turn(self, key: FlowKey, part: Part) -> None:
        for event in self._waits(key, part):
            await event.wait()

    async def _follow(self, key: FlowKey, parts: deque[Part]) -> None:
        try:
            while parts and not self.stopped:
                part, preparation = parts.popleft(), None
                if part.only_adds:
                    await self._await_turn(key, part)
                    if parts and not self._waits(key, parts[0]):
                        preparation, part = part, parts.popleft()  # its rules can go with the next part's holds
                await self._carry_out(key, preparation, part, len(parts) == 1 and self._can_wait(key, parts[0]))
        except Exception as error:
            self._fail(error)

    def _can_wait(self, key: FlowKey, part: Part) -> bool:
        """Whether it only removes rules, and no other flow's part depends on that."""
        return part.step.only_removes and (key, part.number) not in self._ended

    # One part

    async def _carry_out(self, key: FlowKey, preparation: Part | None, part: Part, rest_can_wait: bool) -> None:
        if not self._goes_on(key):
            return None
        flow = self._state.flows[key]
        step = part.step._replace(prepare=preparation.step.rules) if preparation else part.step
        found, usage = step.flushes(flow), self._prepared.snapshot.usage[key]
        if step.only_removes and not _turns(step, found):
            return await self._clear_up(flow, part)
        if found:
            step = self._hold_ahead(key, part, step._replace(seed=self._state.random.getrandbits(62) + 1), found)
        await self._await_turn(key, part)
        reservation = await self._pool.reserve(flow, step, found, usage, self._lull.open)
        try:
            if reservation.cells != step.cells:
                step = step._replace(cells=reservation.cells)
            if (tally := await self._run_step(flow, step, found, reservation, preparation)) is None:
                self._stepper.remove_holds(key, found)
            else:
                self._on_part(tally, len(step.prepare) + len(step.rules) + bool(step.limit))
                if tally.errors:
                    self._fail(tally.errors[0])
                elif not tally.failed:
                    self._end(key, part)
                await self._await_lull(_turns(step, found) and rest_can_wait and not self._pool.in_demand)
                self._stepper.finish(flow, step, found, tally)
        finally:
            self._pool.free(reservation)
        return None

    def _hold_ahead(self, key: FlowKey, part: Part, step: FlowStep, found: list[Flush]) -> FlowStep:
        """Parts that must wait write their holds now, in shared requests, and later need only their flips.

        Not beside other controllers, whose read-back would take those holds for leftovers.
        """
        if self._waits(key, part) and not self._state.store.shared and (cells := self._pool.take_spare(found)):
            step = step._replace(cells=cells)
            self._stepper.hold_ahead(key, step, found)
        return step

    async def _clear_up(self, flow: Flow, part: Part) -> None:
        await self._await_turn(flow.key, part)
        if self._goes_on(flow.key):
            await self._stepper.clear_up(flow, part.step)
            self._on_part(Tally(), len(part.step.rules))
            self._end(flow.key, part)

    async def _run_step(
        self, flow: Flow, step: FlowStep, found: list[Flush], reservation: Reservation, preparation: Part | None
    ) -> Tally | None:
        """None if it was not begun."""
        state, key, turns = self._state, flow.key, _turns(step, found)
        self._moving += turns
        try:
            if not self._goes_on(key):
                return None
            # A later step that only adds rules need not wait for the store: after a crash, read-back undoes it.
            # But another controller's read-back would remove them even while this one goes on.
            state.save_step(key, step.record())
            if (turns or flow.settled or state.store.shared) and not await self._stored():
                state.save_step(key, None)
                return None
            return await self._stepper.run(
                flow,
                step,
                found,
                self._intent.targets[key] if self._intent.best_effort else None,
                partial(self._pool.pace, reservation),
                partial(self._may_flip, key, preparation),
            )
        finally:
            self._moving -= turns
            self._pool.emptied(reservation)

    def _may_flip(self, key: FlowKey, preparation: Part | None) -> bool:
        if preparation:
            self._end(key, preparation)
        return not self.stopped

    async def _await_lull(self, may_wait: bool) -> None:
        if self._moved >= LULL * self._moving:
            await asyncio.sleep(0)  # the parts that waited for this one begin now
        if self._moved >= LULL * self._moving:
            self._lull.open()
        elif may_wait and not self.stopped:
            self._moved += 1
            await self._lull.wait()
            self._moved -= 1

    async def _stored(self) -> bool:
        """Whether to go on. All the steps that begin together are stored together."""
        self._storing = self._storing or self._tasks.spawn(self._store())
        await self._storing
        return not self.stopped

    async def _store(self) -> None:
        self._storing, store = None, self._state.store
        try:
            await store.flush()
        except HitlessError as error:
            # A full disk is no reason to leave a flow astray. But other controllers would undo what they cannot see.
            if store.shared or not (self._intent.best_effort or self._intent.is_rollback):
                self._fail(error)


def _turns(step: FlowStep, found: list[Flush]) -> bool:
    """Whether the step changes what happens to packets."""
    return bool(found or step.limit or not step.use_markers)
