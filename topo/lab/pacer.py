"""Calls functions at steady rates, from one timer."""

import asyncio
import heapq
from collections.abc import Callable, Sequence

BURST = 10  # calls that a job may make up for after a stall
SHORTEST_LAG = 0.002  # the loop's timers are no finer, so fast jobs always run this far behind
LONGEST_LAG = 0.05  # keeps many slow jobs from all bursting together


class Pacer:
    """Runs each job `rate` times a second until stopped. Jobs of one rate are spread over their period."""

    def __init__(self, jobs: Sequence[tuple[float, Callable[[], None]]]) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs = [(1 / rate, min(max(BURST / rate, SHORTEST_LAG), LONGEST_LAG), job) for rate, job in jobs]
        now = self._loop.time()
        self._due = sorted((now + index / len(jobs) / rate, index) for index, (rate, _) in enumerate(jobs))
        self._timer: asyncio.Handle | None = self._loop.call_soon(self._tick) if jobs else None

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _tick(self) -> None:
        now = self._loop.time()
        while self._due[0][0] <= now:
            due, index = self._due[0]
            period, lag, job = self._jobs[index]
            skipped = max(0.0, (now - due - lag) // period)  # whole periods, so that jobs stay spread
            heapq.heapreplace(self._due, (due + (skipped + 1) * period, index))
            job()
        self._timer = self._loop.call_at(self._due[0][0], self._tick)
