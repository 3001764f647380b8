"""A request to a switch costs far more than a rule, so work that can wait a moment does, and shares its requests."""

import asyncio


class Gate:
    """Lets all who wait go on together, so many `seconds` after the first of them came."""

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
