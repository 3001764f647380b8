"""A turn takes a flow through a step that has been staged and stored, and returns when its old paths are empty.

Where the program has forks, a marker alone turns the flow. Otherwise, and where no order is kept, a write does, and a
marker follows. Nothing above `Turns` knows the difference.
"""

import asyncio
from collections.abc import Callable, Collection, Container
from dataclasses import dataclass, field

from controller import clock, timing
from controller.network import rules
from controller.network.cables import cable_of
from controller.network.frames import Outcome
from controller.network.model import Flow
from controller.network.state import NetworkState
from controller.network.step import Flush, Pace, Step, applied, reachable
from controller.p4rt.switch import Key, WriteError
from controller.p4rt.wanted import Either, Keys, by_switch
from controller.plan.walks import walk
from controller.update.markers import Markers


@dataclass(slots=True)
class Result:
    held: int = 0
    holds_given_up: int = 0
    met_jumbo_frames: bool = False  # which is why some of them gave up
    unheard: int = 0  # markers and holds that were never reported back, though their switches seem to work
    errors: list[WriteError] = field(default_factory=list)
    failed: set[str] = field(default_factory=set)  # the switches whose changes count as not made
    unsure: set[str] = field(default_factory=set)  # those of them that may have changed traffic all the same

    def made(self, flow: Flow, step: Step) -> Step:
        """The part of the step that has been carried out."""
        if not self.failed:
            return step
        changes = {node: to for node, to in step.rules.items() if node[0] not in self.failed}
        if flow.src.switch not in self.failed:
            return step._replace(rules=changes)
        # A class that may have traffic keeps it, and so its path.
        return Step(changes, admit=True if step.admit and flow.src.switch in self.unsure else None)


def cells_used(state: NetworkState, step: Step) -> Keys:
    """The entries of its holds and forks."""
    holds = [(flush.path[-1], rules.hold_key(state, flush)) for flush in step.flushes if flush.hold]
    return by_switch([*holds, *(_rule_of(flush) for flush in step.flushes if flush.hold and flush.fork)])


def _rule_of(flush: Flush) -> tuple[str, Key]:
    return flush.path[0], rules.route_key(flush.flow, flush.rule_tag)


def _as_staged(flush: Flush) -> Pace:
    return flush.pace


class Turns:
    def __init__(self, state: NetworkState) -> None:
        self._state = state
        self.markers = Markers(state)

    def needed(self, flow: Flow, step: Step) -> Keys:
        """What must have landed before the turn: the forks, the holds, and the rules that packets will newly meet."""
        state, start, last = self._state, (flow.src.switch, 0), flow.dst.switch
        settled = {*walk(flow.rules, start, last), *step.rules}
        nodes = (
            node for node in reachable(start, last, flow.rules, applied(flow.rules, step.rules)) if node not in settled
        )
        places = [(at, rules.route_key(flow.key, tag)) for at, tag in nodes if not cable_of(at)]
        places += [(at, key) for at, keys in cells_used(state, step).items() for key in keys]
        if step.admit:
            places += [place for place in state.wanted.of(flow.key) if place[1][0] != "classes"]
        return by_switch(places)

    async def turn(
        self, flow: Flow, step: Step, awaited: Container[str] | None, pace: Callable[[Flush], Pace] = _as_staged
    ) -> Result:
        result = Result()
        changed = self._state.set_step(flow.key, step._replace(phase="turned"))
        wanted = self._state.wanted.of(flow.key)
        forks = {_rule_of(flush) for flush in step.flushes if isinstance(wanted.get(_rule_of(flush)), Either)}
        writes = by_switch((at, key) for at, keys in changed.items() for key in keys if (at, key) not in forks)
        sent = [each if _rule_of(each) in forks else each._replace(fork=None) for each in step.flushes]

        async def write_and_release(keys: Keys, flushes: list[Flush]) -> None:
            await self._insist(keys, awaited, result)
            await self._release(flushes, pace, awaited, result)

        if len(writes) > 1 and not forks and sent and all(flush.hold for flush in sent):
            # Each marker waits for its own write alone, so that a slow switch elsewhere cannot outlast its hold.
            own = {at: [flush for flush in sent if flush.path[0] == at] for at in writes}
            await asyncio.gather(*(write_and_release({at: keys}, own[at]) for at, keys in writes.items()))
        else:
            await write_and_release(writes, sent)
        if result.unsure and step.flushes and not step.limit and step.admit is None:
            result.unsure &= {flush.path[0] for flush in step.flushes}
        return result

    async def turn_again(self, flow: Flow, step: Step) -> Result:
        """For a step that was found after a crash, and may have turned already."""
        await self._insist(self.needed(flow, step), None, staging := Result())
        if not staging.failed:
            return await self.turn(flow, step, None)
        result = Result(failed={flow.src.switch, *(at for at, _ in step.rules)})
        result.unsure = {flush.path[0] for flush in step.flushes}
        await self._release(list(step.flushes), _as_staged, None, result)
        return result

    async def land(self, keys: Keys, awaited: Container[str] | None) -> list[WriteError]:
        """A switch that is away is not waited for if it only loses entries, or is not among the `awaited`."""
        state = self._state

        def gains(switch: str) -> bool:
            return any(state.wanted.at[switch].entries.get(key) or key[0] == "classes" for key in keys[switch])

        waited = [at for at in keys if state.responsive(at) or ((awaited is None or at in awaited) and gains(at))]
        return [error for error in await state.landed({at: keys[at] for at in waited}) if gains(error.switch)]

    async def _insist(self, keys: Keys, awaited: Container[str] | None, result: Result) -> None:
        if keys and (errors := await self.land(keys, awaited)):
            result.errors += errors
            await asyncio.gather(*(self._make_sure(keys[error.switch], error, result) for error in errors))

    async def _make_sure(self, keys: Collection[Key], error: WriteError, result: Result) -> None:
        """It must be known which writes have landed, so that the marker and the way back are the right ones."""
        state, switch, deadline = self._state, error.switch, clock.now() + timing.RETURN
        while error.unsure and clock.now() < deadline:
            await asyncio.sleep(timing.PEER_NEWS)
            if not await state.returns(switch):
                break
            if not await state.landed({switch: list(keys)}):
                return
        result.failed.add(switch)
        if error.unsure or len(error.keys) < len(keys):
            result.unsure.add(switch)

    async def _write_instead(self, flush: Flush, awaited: Container[str] | None, result: Result) -> None:
        """Replaces a fork with its new rule, since no marker has said that it turned."""
        state, (switch, key) = self._state, _rule_of(flush)
        if (flow := state.flows.get(flush.flow)) and (step := flow.step):
            flushes = (each._replace(fork=None) if each.rule == flush.rule else each for each in step.flushes)
            state.set_step(flow.key, step._replace(flushes=tuple(flushes)))
            await self._insist({switch: [key]}, awaited, result)
            if switch in result.failed:
                result.unsure.add(switch)

    async def _release(
        self, flushes: list[Flush], pace: Callable[[Flush], Pace], awaited: Container[str] | None, result: Result
    ) -> None:
        markers = self.markers

        async def release(flush: Flush) -> None:
            report, own_pace = None, pace(flush)
            if flush.fork and flush.path[0] not in result.failed:
                report = await markers.turn(flush, own_pace)
                if report is None:
                    await self._write_instead(flush, awaited, result)
            if report or flush.path[0] not in result.failed:
                report = report or await markers.follow(flush, own_pace)
                report = await markers.empty(flush, own_pace, report)
            elif flush.path[0] in result.unsure:
                report = await markers.open(flush)
            else:  # nothing is parked, and the hold must stay shut: a crash would have this step repeated
                return
            if report is None:
                turned = flush.path[0] not in result.failed
                result.unheard += bool(flush.hold or (turned and self._state.intact(self._state.travelled(flush.path))))
            elif flush.hold:
                result.held += report.held
                result.holds_given_up += report.gave_up
                result.met_jumbo_frames |= report.outcome == Outcome.TOO_LARGE

        if len(flushes) == 1:  # the usual case needs no task of its own
            await release(flushes[0])
        elif flushes:
            await asyncio.gather(*map(release, flushes))
