"""An event loop in a thread of its own, on which labs run while their user's code blocks."""

import asyncio
import sys
import threading
from collections.abc import Awaitable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

from topo.lab.threads import wait_on

T = TypeVar("T")


class SharedLoop:
    """Runs while any lab is open. Labs share it because gRPC cannot serve two running loops in one process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def running(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                started: Future[asyncio.Future[None]] = Future()
                self._thread = threading.Thread(target=asyncio.run, args=[_idle(started)], name="hitless", daemon=True)
                self._thread.start()
                self._stop = started.result()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users and not sys.is_finalizing():  # by then the thread no longer runs
                    self._stop.get_loop().call_soon_threadsafe(self._stop.set_result, None)
                    self._thread.join()

    def run(self, work: Awaitable[T]) -> T:
        return wait_on(self._stop.get_loop(), work)


async def _idle(started: "Future[asyncio.Future[None]]") -> None:
    started.set_result(stop := asyncio.get_running_loop().create_future())
    await stop


LOOP = SharedLoop()
