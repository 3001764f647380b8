"""A store keeps JSON records by kind and key. Writing is queued, so it is never on a packet's path."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any

Name = tuple[str, str]  # kind, key
Record = dict[str, Any]

FORMAT = 1


class Store:
    """Keeps nothing: for a controller that need not outlive its process, and the base of those that do."""

    # Hears of each record at start, and of what other controllers change. None is a deletion.
    on_record: Callable[[Name, Record | None], None]
    healthy = True
    shared = False  # with other controllers

    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    async def open(self) -> None:
        pass

    async def close(self) -> None:
        pass

    def put(self, name: Name, record: Record | None) -> None:
        pass

    async def flush(self) -> None:
        """Returns once all that was put is safe."""

    @contextlib.asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        """The right to change installed flows, with every earlier holder's records known."""
        async with self._lock:
            yield
