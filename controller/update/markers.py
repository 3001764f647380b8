"""Sends end markers until they are reported back."""

import asyncio
import logging
from collections.abc import Callable

from controller import clock
from controller.network import frames
from controller.network.frames import MarkerReport, Outcome
from controller.network.model import FlowKey
from controller.network.state import NetworkState
from controller.plan.model import Path
from controller.update.holds import PATIENCE_SECONDS, UNPACED, Pace, longest_transit
from controller.update.step import Flush

log = logging.getLogger(__name__)

RETRY_SECONDS = 0.1  # a full queue may drop a marker; a second one does no harm
BYPASS_RETRY_SECONDS = 0.03  # the far end of a dead link may not have turned yet
LONGEST_PAUSE = 0.4
RETRY_SPACING = 0.025  # between any two retries while reports still come, so that retries cannot swamp a slow machine
GIVE_UP_SECONDS = 3.0
BROKEN_SECONDS = 0.01
HOOK_PADDING_BYTES = 350  # so that a marker can turn into a packet that has a user's headers
LONGEST_RELEASE = 5.0  # then whatever is still parked goes at once


class Markers:
    def __init__(self, state: NetworkState) -> None:
        self._state = state
        self._expected: dict[int, asyncio.Future[MarkerReport]] = {}
        self._bursts: dict[int, asyncio.Queue[MarkerReport]] = {}  # the reports of paced releases
        self._last_report = self._last_retry = 0.0
        self._more_padding = bytes(HOOK_PADDING_BYTES if state.hooks else 0)

    def on_report(self, report: MarkerReport) -> bool:
        """False if nobody here waits for it."""
        future = self._expected.get(report.secret)
        if future and not future.done():
            future.set_result(report)
        if bursts := self._bursts.get(report.secret):
            bursts.put_nowait(report)
        if report.secret:  # else it only nudged a guard
            self._last_report = clock.now()
        return future is not None or bursts is not None

    def hold_match(self, flush: Flush) -> tuple[int, int]:
        """The port and tag by which the new path's packets reach the hold."""
        return (self._state.port(flush.path[-1], flush.hold[0]) or 0, flush.hold[1]) if flush.hold else (0, 0)

    async def flush(self, key: FlowKey, flush: Flush, secret: int, pace: Pace = UNPACED) -> MarkerReport | None:
        """Returns when the stretch is empty and its hold, if any, has let everything go."""
        state, path = self._state, flush.path
        frame = frames.marker(key, flush.tag, len(path) - 2, secret, self.hold_match(flush), pace.first)
        frame += self._more_padding
        port = state.port(path[0], path[1]) or 0
        report = await self._repeat(secret, path, lambda: state.switches[path[0]].send(port, frame), pace.markers)
        if report is None and state.intact(state.travelled(path)):
            log.warning("no end marker of %s came through %s; going on", state.flow_label(key), "-".join(path))
        if report is None or report.outcome == Outcome.ASTRAY:
            report = await self.open(key, flush, secret, pace.first)
        if report and report.outcome == Outcome.PAUSED and pace.burst:
            return await self._release_in_bursts(key, flush, secret, pace)
        return report

    async def _release_in_bursts(self, key: FlowKey, flush: Flush, secret: int, pace: Pace) -> MarkerReport | None:
        """A marker for each burst. As many may be unanswered as a round trip needs, so a far switch keeps the pace."""
        state, join = self._state, flush.path[-1]
        gap, trip = min(pace.seconds, PATIENCE_SECONDS / 2), state.round_trip(join)
        reports = self._bursts[secret] = asyncio.Queue()
        window, unanswered = 1 + trip // gap, 0
        due, hurry = clock.now() + max(0, gap - trip), clock.now() + LONGEST_RELEASE
        try:
            while clock.now() < hurry + GIVE_UP_SECONDS and await state.returns(join):
                try:
                    async with asyncio.timeout(due - clock.now() + (trip + RETRY_SECONDS) * (unanswered >= window)):
                        report = await reports.get()
                except TimeoutError:
                    most = pace.burst if clock.now() < hurry else 0
                    state.switches[join].inject(self._opener(key, flush, secret, most))
                    due, unanswered = max(due + gap, clock.now()), unanswered + (unanswered < window)
                    continue
                if report.outcome != Outcome.PAUSED:
                    return report
                unanswered -= unanswered > 0
            return None
        finally:
            del self._bursts[secret]

    def _opener(self, key: FlowKey, flush: Flush, secret: int, most: int) -> bytes:
        return frames.marker(key, 0, 0, secret, self.hold_match(flush), most) + self._more_padding

    async def open(self, key: FlowKey, flush: Flush, secret: int, most: int = 0) -> MarkerReport | None:
        """Opens a hold without waiting for the old path, for at `most` so many packets; 0 is for all."""
        join = flush.path[-1]
        if flush.hold is None or not await self._state.returns(join):
            return None
        frame = self._opener(key, flush, secret, most)
        return await self._repeat(secret, (join,), lambda: self._state.switches[join].inject(frame))

    async def _repeat(self, secret: int, path: Path, send: Callable[[], None], copies: int = 1) -> MarkerReport | None:
        """None if nothing comes back. A path that seems broken gets one try: it may only be out of our reach."""
        future = self._expected[secret] = asyncio.get_running_loop().create_future()
        delay, start = self._state.delay(self._state.travelled(path)), clock.now()
        trip = (self._state.round_trip(path[0]) + self._state.round_trip(path[-1])) / 2
        deadline = start + trip + GIVE_UP_SECONDS + 4 * longest_transit(self._state, path)
        try:
            for _ in range(copies):
                send()
            pause = patience = RETRY_SECONDS if self._state.travelled(path) == path else BYPASS_RETRY_SECONDS
            due = start + trip + 2 * delay + pause
            while not future.done() and (now := clock.now()) < deadline:
                intact = self._state.intact(self._state.travelled(path))
                if not intact and now - start > delay + BROKEN_SECONDS:  # what was past the break has left by now
                    break
                # While other markers keep coming back, this one is probably queued among them.
                at_last = max(due + LONGEST_PAUSE, self._last_retry + RETRY_SPACING)
                again = min(max(due, self._last_report + patience), at_last)
                if now >= again:
                    self._last_retry = now
                    send()
                    pause = min(2 * pause, LONGEST_PAUSE)  # if it is only late, more markers make it later
                    again = due = now + pause
                await asyncio.wait([future], timeout=min(again - now, RETRY_SECONDS if intact else BROKEN_SECONDS))
            return future.result() if future.done() else None
        finally:
            del self._expected[secret]
