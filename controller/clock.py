"""Time and waiting. The only clock is the event loop's, so that a simulation can run it in virtual time.

A controller may be suspended, or starved of the processor. The others were not silent meanwhile, so the time limits
here do not count such a pause.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any

SLICES = 4  # of a time limit; a pause of any length uses up one


def now() -> float:
    """Seconds since some moment in the past."""
    return asyncio.get_running_loop().time()


class Alarm:
    """Rings when this controller has run for so many seconds."""

    def __init__(self, seconds: float, ring: Callable[[], object] = lambda: None) -> None:
        self.rung = False
        self._slice, self._ring = seconds / SLICES, ring
        self._count_down(SLICES)

    def _count_down(self, left: int) -> None:
        if left:
            self._timer = asyncio.get_running_loop().call_later(self._slice, self._count_down, left - 1)
        else:
            self.rung = True
            self._ring()

    def close(self) -> None:
        self._timer.cancel()


@contextlib.asynccontextmanager
async def timeout(seconds: float) -> AsyncIterator[None]:
    """Like `asyncio.timeout`."""
    async with asyncio.timeout(None) as scope:
        with contextlib.closing(Alarm(seconds, lambda: scope.reschedule(now()))):
            yield


async def within(future: asyncio.Future[Any], seconds: float) -> bool:
    """Whether the future is done in time. It is not cancelled."""
    for _ in range(SLICES):
        if not future.done():
            await asyncio.wait([future], timeout=seconds / SLICES)
    return future.done()


class News:
    """Wakes those who wait for a condition, whenever something that it may rest on has changed."""

    def __init__(self) -> None:
        self._next: asyncio.Event | None = None

    def tell(self) -> None:
        if self._next:
            self._next.set()
            self._next = None

    async def wait(self) -> None:
        self._next = self._next or asyncio.Event()
        await self._next.wait()

    async def until(self, holds: Callable[[], object], seconds: float | None = None) -> bool:
        """Whether it came to hold within that time."""
        if not holds():
            with contextlib.suppress(TimeoutError):
                async with contextlib.nullcontext() if seconds is None else timeout(seconds):
                    while not holds():
                        await self.wait()
        return bool(holds())


class Gate:
    """Lets all who wait go on together, so many `seconds` after the first of them came.

    A request to a switch costs far more than a rule, so work that can wait a moment does, and shares its requests.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._opened: asyncio.Event | None = None

    async def wait(self) -> None:
        if self._opened is None or self._opened.is_set():
            self._opened = asyncio.Event()
            asyncio.get_running_loop().call_later(self._seconds, self._opened.set)
        await self._opened.wait()

    def open(self) -> None:
        """Ahead of its time."""
        if self._opened:
            self._opened.set()
