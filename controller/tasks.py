"""Background work. It ends with the controller, and its failures are logged and shown in /health."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from controller import clock, timing

log = logging.getLogger(__name__)


T = TypeVar("T")


class Tasks:
    def __init__(self) -> None:
        self._running: dict[asyncio.Task[object], None] = {}  # ordered, so that a simulation ends them alike each time
        self._failures: dict[str, tuple[float, str]] = {}  # by loop: until when it counts, and what it was

    @property
    def faults(self) -> list[str]:
        """The loops that have failed lately."""
        return [f"{name}: {error}" for name, (until, error) in self._failures.items() if clock.now() < until]

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """For work that ends by itself."""
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._finished)
        return task

    def supervise(self, name: str, loop: Callable[[], Awaitable[object]], pause: float = 0.0) -> asyncio.Task[object]:
        """For a loop that the controller cannot do without: it is started again whenever it raises.

        `pause` is how long it may take to come to the same fault again.
        """

        async def keep_running() -> object:
            while True:
                try:
                    return await loop()
                except Exception as error:
                    log.exception("%s met a fault in the controller, and starts again", name)
                    self._failures[name] = clock.now() + timing.UNHEALTHY + pause, repr(error)
                await asyncio.sleep(timing.RESTART)

        return self.spawn(keep_running())

    def repeat(self, name: str, work: Callable[[], Awaitable[None]], pause: float) -> None:
        """Supervises a loop that runs `work` again and again, `pause` seconds apart."""

        async def loop() -> None:
            while True:
                await asyncio.sleep(pause)
                await work()

        self.supervise(name, loop, pause)

    def _finished(self, task: asyncio.Task[object]) -> None:
        del self._running[task]
        if not task.cancelled() and task.exception():
            log.error("background work met a fault in the controller", exc_info=task.exception())

    async def close(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running, timeout=0.1)
