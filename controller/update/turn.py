"""A turn takes a flow through a step that has been staged and stored, and returns when its old paths are empty.

Here it is a write and then a marker. Nothing above `Turns` knows that.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Collection, Container, Iterator
from dataclasses import dataclass, field

from controller import clock, timing
from controller.network import frames, rules
from controller.network.frames import MarkerReport, Outcome
from controller.network.model import Flow
from controller.network.state import NetworkState
from controller.network.step import Flush, Step, applied, reachable
from controller.p4rt.switch import Key, WriteError
from controller.p4rt.wanted import Keys, by_switch
from controller.plan.model import Path
from controller.plan.walks import walk
from controller.update.holds import UNPACED, Pace, longest_transit

log = logging.getLogger(__name__)

HOOK_PADDING_BYTES = 350  # so that a marker can turn into a packet that has a user's headers

Inbox = asyncio.Queue[MarkerReport | None]  # None says that the network has changed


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


def _unpaced(flush: Flush) -> Pace:
    return UNPACED


class Turns:
    def __init__(self, state: NetworkState) -> None:
        self._state = state
        self.markers = Markers(state)

    def needed(self, flow: Flow, step: Step) -> Keys:
        """What must have landed before the turn: the holds, and the rules that packets will newly meet."""
        state, start, last = self._state, (flow.src.switch, 0), flow.dst.switch
        settled = {*walk(flow.rules, start, last), *step.rules}
        nodes = (
            node for node in reachable(start, last, flow.rules, applied(flow.rules, step.rules)) if node not in settled
        )
        places = [(at, rules.route_key(flow.key, tag)) for at, tag in nodes]
        places += [(flush.path[-1], rules.hold_key(state, flush)) for flush in step.flushes if flush.hold]
        if step.admit:
            places += [place for place in state.wanted.of(flow.key) if place[1][0] != "classes"]
        return by_switch(places)

    async def turn(
        self, flow: Flow, step: Step, awaited: Container[str] | None, pace: Callable[[Flush], Pace] = _unpaced
    ) -> Result:
        result = Result()
        flips = self._state.set_step(flow.key, step._replace(phase="turned"))
        sent = [flush for flush in step.flushes if flush.sent]

        async def flip(keys: Keys, flushes: list[Flush]) -> None:
            await self._insist(keys, awaited, result)
            await self._release(flushes, pace, result)

        if len(flips) > 1 and sent and all(flush.hold for flush in sent):
            # Each marker waits for its own flip alone, so that a slow switch elsewhere cannot outlast its hold.
            own = {at: [flush for flush in sent if flush.path[0] == at] for at in flips}
            await asyncio.gather(*(flip({at: keys}, own[at]) for at, keys in flips.items()))
        else:
            await flip(flips, sent)
        await self._release([flush for flush in step.flushes if not flush.sent], pace, result)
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
        await self._release(list(step.flushes), _unpaced, result)
        return result

    async def land(self, keys: Keys, awaited: Container[str] | None) -> list[WriteError]:
        """A switch that is away is not waited for if it only loses entries, or is not among the `awaited`."""
        state = self._state

        def gains(switch: str) -> bool:
            return any(state.wanted.at[switch].entries.get(key) or key[0] == "classes" for key in keys[switch])

        waited = [at for at in keys if state.responsive(at) or ((awaited is None or at in awaited) and gains(at))]
        return [error for error in await state.landed({at: keys[at] for at in waited}) if gains(error.switch)]

    async def _insist(self, keys: Keys, awaited: Container[str] | None, result: Result) -> None:
        if errors := await self.land(keys, awaited):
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

    async def _release(self, flushes: list[Flush], pace: Callable[[Flush], Pace], result: Result) -> None:
        async def release(flush: Flush) -> None:
            if flush.path[0] not in result.failed:
                report = await self.markers.flush(flush, pace(flush))
            elif flush.path[0] in result.unsure:
                report = await self.markers.open(flush)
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


class Markers:
    """Sends end markers until they are reported back."""

    def __init__(self, state: NetworkState) -> None:
        self._state = state
        self._inboxes: dict[int, Inbox] = {}  # by secret
        self._last_report = self._last_retry = 0.0
        self._more_padding = bytes(HOOK_PADDING_BYTES if state.hooks else 0)
        state.on_change.append(self._on_change)

    def on_report(self, report: MarkerReport) -> bool:
        """False if nobody here waits for it."""
        if inbox := self._inboxes.get(report.secret):
            inbox.put_nowait(report)
        if report.secret:  # else it only nudged a guard
            self._last_report = clock.now()
        return inbox is not None

    def _on_change(self) -> None:
        for inbox in self._inboxes.values():
            inbox.put_nowait(None)

    async def flush(self, flush: Flush, pace: Pace = UNPACED) -> MarkerReport | None:
        """Returns when the stretch is empty and its hold, if any, has let everything go."""
        state, path, report = self._state, flush.path, None
        if flush.sent:
            frame, port = self._marker(flush, flush.tag, len(path) - 2, pace.first), state.port(path[0], path[1]) or 0
            report = await self._repeat(flush, path, lambda: state.switches[path[0]].send(port, frame), pace.markers)
            if report is None and state.intact(state.travelled(path)):
                log.warning("no end marker of %s came through %s", state.flow_label(flush.flow), "-".join(path))
        if report is None or report.outcome == Outcome.ASTRAY:
            report = await self.open(flush, pace.first)
        if report and report.outcome == Outcome.PAUSED and pace.burst:
            return await self._release_in_bursts(flush, pace)
        return report

    async def open(self, flush: Flush, most: int = 0) -> MarkerReport | None:
        """Opens a hold without waiting for the old path, for at `most` so many packets; 0 is for all."""
        join = flush.path[-1]
        if flush.hold is None or not await self._state.returns(join):
            return None
        frame = self._marker(flush, 0, 0, most)
        return await self._repeat(flush, (join,), lambda: self._state.switches[join].inject(frame))

    def _marker(self, flush: Flush, tag: int, hops: int, most: int) -> bytes:
        hold = rules.hold_match(self._state, flush)
        return frames.marker(flush.flow, tag, hops, flush.secret, hold, most) + self._more_padding

    @contextlib.contextmanager
    def _listening(self, flush: Flush, seconds: float) -> Iterator[tuple[Inbox, clock.Alarm]]:
        inbox = self._inboxes[flush.secret] = Inbox()
        try:
            with contextlib.closing(clock.Alarm(seconds, lambda: inbox.put_nowait(None))) as alarm:
                yield inbox, alarm
        finally:
            del self._inboxes[flush.secret]

    async def _repeat(self, flush: Flush, path: Path, send: Callable[[], None], copies: int = 1) -> MarkerReport | None:
        """None if nothing comes back. A path that seems broken gets one try: it may only be out of our reach."""
        state, start = self._state, clock.now()
        delay, trip = state.delay(state.travelled(path)), (state.round_trip(path[0]) + state.round_trip(path[-1])) / 2
        pause = patience = timing.MARKER_RETRY if state.travelled(path) == path else timing.BYPASS_MARKER_RETRY
        due = start + trip + 2 * delay + pause
        with self._listening(flush, trip + timing.MARKER_GIVE_UP + 4 * longest_transit(state, path)) as (inbox, alarm):
            for _ in range(copies):
                send()
            while not alarm.rung:
                # While other markers keep coming back, this one is probably queued among them.
                at_last = max(due + timing.MARKER_PAUSE, self._last_retry + timing.MARKER_SPACING)
                again = min(max(due, self._last_report + patience), at_last)
                if not state.intact(state.travelled(path)):
                    if clock.now() >= (emptied := start + delay + timing.BROKEN_PATH):
                        break
                    again = emptied
                elif clock.now() >= again:
                    send()
                    self._last_retry, pause = clock.now(), min(2 * pause, timing.MARKER_PAUSE)
                    again = due = clock.now() + pause
                if report := await _next(inbox, again):
                    return report
        return None

    async def _release_in_bursts(self, flush: Flush, pace: Pace) -> MarkerReport | None:
        """A marker for each burst. As many may be unanswered as a round trip needs, so a far switch keeps the pace."""
        state, join = self._state, flush.path[-1]
        gap, trip = min(pace.seconds, timing.HOLD_MARGIN / 2), state.round_trip(join)
        window, unanswered = 1 + trip // gap, 0
        due, hurry = clock.now() + max(0, gap - trip), clock.now() + timing.LONGEST_RELEASE
        with self._listening(flush, timing.LONGEST_RELEASE + timing.MARKER_GIVE_UP) as (inbox, alarm):
            while not alarm.rung and await state.returns(join):
                again = due + (trip + timing.MARKER_RETRY) * (unanswered >= window)
                if report := await _next(inbox, again):
                    if report.outcome != Outcome.PAUSED:
                        return report
                    unanswered -= unanswered > 0
                elif clock.now() >= again:
                    state.switches[join].inject(self._marker(flush, 0, 0, pace.burst if clock.now() < hurry else 0))
                    due, unanswered = max(due + gap, clock.now()), unanswered + (unanswered < window)
        return None


async def _next(inbox: Inbox, deadline: float) -> MarkerReport | None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout_at(deadline):
            return await inbox.get()
    return None
