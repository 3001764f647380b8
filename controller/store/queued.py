"""The queue in front of a store that takes time to write."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod

from controller import timing
from controller.store.base import Listener, Name, Record, Status, Store, StoreFull
from controller.tasks import Tasks
from topo.errors import HitlessError

log = logging.getLogger(__name__)


class QueuedStore(Store, ABC):
    def __init__(self) -> None:
        super().__init__()
        self._queued: dict[Name, Record | None] = {}
        self._writing: dict[Name, Record | None] = {}
        self.puts = self._saved_puts = 0  # how many records have been put, and how many of those are safe
        self._flushing = asyncio.Lock()
        self._dirty = asyncio.Event()
        self._failure: HitlessError | None = None  # of the last attempt to write

    @property
    def status(self) -> Status:
        return "full" if isinstance(self._failure, StoreFull) else "unavailable" if self._failure else "ok"

    async def open(self, tasks: Tasks, on_record: Listener) -> None:
        tasks.supervise("saving the state", self._keep_flushing)

    @abstractmethod
    async def _commit(self, records: dict[Name, Record | None]) -> None:
        """Writes the records in their order, or raises HitlessError. It may take out those that are written."""

    def put(self, name: Name, record: Record | None) -> None:
        self._queued.pop(name, None)
        self._queued[name] = record
        self.puts += 1
        self._dirty.set()

    async def _keep_flushing(self) -> None:
        while True:
            if not self._queued:
                self._dirty.clear()
                await self._dirty.wait()
            saved = self._saved_puts
            await asyncio.sleep(timing.STORE_RETRY if self._failure else timing.STORE_GATHER)
            if self._saved_puts == saved:  # or else what is queued now is new, and can wait for more
                with contextlib.suppress(HitlessError):
                    await self.flush()

    async def flush(self) -> None:
        puts = self.puts
        async with self._flushing:
            if self._saved_puts >= puts and not self._failure:  # by another flush, while this one waited for its turn
                return
            puts = self.puts
            self._writing, self._queued = self._queued, {}
            try:
                if self._writing:
                    await self._commit(self._writing)
                self._failure, self._saved_puts = None, puts
            except BaseException as error:
                unsaved = {name: record for name, record in self._writing.items() if name not in self._queued}
                self._queued = unsaved | self._queued
                self._dirty.set()
                if isinstance(error, HitlessError):
                    if not self._failure:
                        log.warning("%s", error)
                    self._failure = error
                raise
            finally:
                self._writing = {}

    async def close(self) -> None:
        with contextlib.suppress(HitlessError):
            await self.flush()
