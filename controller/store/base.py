"""A store keeps JSON records by kind and key. Writing is queued, so it is never on a packet's path."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Callable
from typing import Any, Literal

from pydantic_core import PydanticSerializationError, to_json

from controller.tasks import Tasks
from topo.errors import HitlessError

Name = tuple[str, str]  # kind, key
Record = dict[str, Any]
Listener = Callable[[Name, Record | None], object]  # None is a deletion
Status = Literal["ok", "unavailable", "full"]

FORMAT = 3  # of the records. Those of an earlier format are still read, and a store is marked anew when it is opened.


def encode(record: Record) -> str:
    """As JSON. The standard library takes three times as long, but only it can write a string that is not Unicode."""
    try:
        return to_json(record).decode()
    except (PydanticSerializationError, UnicodeError):
        return json.dumps(record)


class StoreFull(HitlessError):
    pass


class Store:
    """Keeps nothing: for a controller that need not outlive its process, and the base of those that do."""

    healthy = True  # whether what other controllers change is still heard of
    shared = False  # with other controllers

    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    @property
    def status(self) -> Status:
        return "ok"

    async def open(self, tasks: Tasks, on_record: Listener) -> None:
        """`on_record` hears of each record now, and later of what other controllers change."""

    async def close(self) -> None:
        """Saves what it still can. The tasks must have ended."""

    def put(self, name: Name, record: Record | None) -> None:
        pass

    async def flush(self) -> None:
        """Returns once all that was put is safe."""

    async def catch_up(self) -> None:
        """Returns once all that other controllers had stored before the call is known here. It waits out an outage."""

    @contextlib.asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        """The right to change installed flows, with every earlier holder's records known."""
        async with self._lock:
            yield
