"""The process that holds a Mininet lab. Its main thread is kept for Mininet and the prompt, which needs Ctrl-C."""

import asyncio
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from topo.graph import Topology
from topo.lab.backends import Backend
from topo.lab.linux.channel import answer_parent
from topo.lab.linux.namespaces import isolate
from topo.lab.linux.rig import LinuxRig
from topo.lab.linux.site import Site
from topo.lab.options import Options, Script
from topo.lab.processes import allow_open_files


class Keeper:
    def __init__(self, refusal: str | None) -> None:
        self._refusal = refusal
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        self._rig: LinuxRig | None = None

    def refusal(self) -> str | None:
        """Why there are no namespaces; nothing may be built then."""
        return self._refusal

    def build(
        self,
        source: Topology | Script,
        backend: Backend,
        options: Options,
        address: str,
        neighbour_limit: int,
        warn: Callable[[str], object],
    ) -> None:
        site = Site(asyncio.get_running_loop(), options, backend, address, warn)
        self._channel.target = self._rig = LinuxRig(self._in_main_thread, site, source, neighbour_limit)

    def run(self) -> None:
        threading.Thread(target=asyncio.run, args=[self._serve()], daemon=True).start()
        while True:
            job, future = self._jobs.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except Exception as error:
                    future.set_exception(error)

    async def _in_main_thread(self, job: Callable[[], Any]) -> Any:
        future: Future[Any] = Future()
        self._jobs.put((job, future))
        return await asyncio.wrap_future(future)

    async def _serve(self) -> None:
        try:
            self._channel = await answer_parent(self)
            await self._channel.closed
            if self._rig:
                await self._rig.close()
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(0)  # the main thread may be waiting for a line


def main() -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # outside the prompt, the caller decides what Ctrl-C means
    allow_open_files(16384)
    refusal = None
    try:
        isolate(int(sys.argv[1]), own_network="--on-the-machine" not in sys.argv)
    except OSError as error:
        refusal = error.strerror
    Keeper(refusal).run()


if __name__ == "__main__":
    main()
