"""Sends end markers until they are reported back."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator

from controller import clock, timing
from controller.network import frames, rules
from controller.network.cables import switches_of
from controller.network.frames import MarkerReport, Outcome
from controller.network.state import NetworkState
from controller.network.step import UNPACED, Flush, Pace
from controller.plan.model import Path
from controller.update.holds import longest_transit

log = logging.getLogger(__name__)

HOOK_PADDING_BYTES = 350  # so that a marker can turn into a packet that has a user's headers

Inbox = asyncio.Queue[MarkerReport | None]  # None says that the network has changed


class Markers:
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
        if report.secret:  # else it only nudged a link monitor
            self._last_report = clock.now()
        return inbox is not None

    def _on_change(self) -> None:
        for inbox in self._inboxes.values():
            inbox.put_nowait(None)

    async def turn(self, flush: Flush, pace: Pace) -> MarkerReport | None:
        """Has the marker turn its fork and go down the old path. None if it is not known to have done so."""
        state, path = self._state, flush.path
        if not (flush.fork and state.intact(state.travelled(path))):
            return None
        fork = flush.fork[1], state.port(path[0], path[1]) or 0, flush.tag
        frame = self._marker(flush, flush.rule_tag, len(switches_of(path)) - 1, pace.first, pace, fork)
        return await self._repeat(flush, path, lambda: state.switches[path[0]].inject(frame), pace.markers)

    async def follow(self, flush: Flush, pace: Pace) -> MarkerReport | None:
        """Sends the marker down the old path of a flow that a write has turned. None if it is not reported back."""
        state, path = self._state, flush.path
        frame = self._marker(flush, flush.tag, len(switches_of(path)) - 2, pace.first, pace)
        port = state.port(path[0], path[1]) or 0
        report = await self._repeat(flush, path, lambda: state.switches[path[0]].send(port, frame), pace.markers)
        if report is None and state.intact(state.travelled(path)):
            log.warning("no end marker of %s came through %s", state.flow_label(flush.flow), "-".join(path))
        return report

    async def empty(self, flush: Flush, pace: Pace, report: MarkerReport | None) -> MarkerReport | None:
        """After this report of its marker, or none, returns when the hold, if any, has let everything go."""
        if report is None or report.outcome == Outcome.ASTRAY:
            report = await self.open(flush, pace)
        if report and report.outcome == Outcome.PAUSED and pace.burst:
            return await self._release_in_bursts(flush, pace)
        return report

    async def open(self, flush: Flush, pace: Pace = UNPACED) -> MarkerReport | None:
        """Opens a hold without waiting for the old path."""
        join = flush.path[-1]
        if flush.hold is None or not await self._state.returns(join):
            return None
        frame = self._marker(flush, 0, 0, pace.first, pace)
        return await self._repeat(flush, (join,), lambda: self._state.switches[join].inject(frame))

    def _marker(
        self, flush: Flush, tag: int, hops: int, most: int, pace: Pace, fork: tuple[int, int, int] = (0, 0, 0)
    ) -> bytes:
        hold = rules.hold_match(self._state, flush)
        return frames.marker(flush.flow, tag, hops, flush.secret, hold, most, pace.bucket, fork) + self._more_padding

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
        pause = quiet = timing.MARKER_RETRY if state.travelled(path) == path else timing.BYPASS_MARKER_RETRY
        due = start + trip + 2 * delay + pause
        with self._listening(flush, trip + timing.MARKER_GIVE_UP + 4 * longest_transit(state, path)) as (inbox, alarm):
            for _ in range(max(copies, state.copies(state.travelled(path)))):  # a lossy link may take some
                send()
            while not alarm.rung:
                # While other markers keep coming back, this one is probably queued among them.
                at_last = max(due + timing.MARKER_PAUSE, self._last_retry + timing.MARKER_SPACING)
                again = min(max(due, self._last_report + quiet), at_last)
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
                    now = pace if clock.now() < hurry else UNPACED
                    state.switches[join].inject(self._marker(flush, 0, 0, now.burst, now))
                    due, unanswered = max(due + gap, clock.now()), unanswered + (unanswered < window)
        return None


async def _next(inbox: Inbox, deadline: float) -> MarkerReport | None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout_at(deadline):
            return await inbox.get()
    return None
