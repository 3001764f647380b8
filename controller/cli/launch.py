"""Runs `hitless run` as a child process, for labs, tests and benchmarks."""

import asyncio
import contextlib
import operator
import os
import sys
from asyncio.subprocess import Process
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Any

from controller.cli.client import Api
from controller.cli.progress import Headway
from controller.p4rt.old_bmv2 import TOO_OLD
from topo.errors import HitlessError
from topo.lab.processes import end, free_port, spawn

POLL_SECONDS, POLL_SECONDS_A_SWITCH = 0.05, 2e-4  # an answer costs the controller a look at every switch and link


class Child:
    """It logs beside the inventory, and can be ended and started again."""

    PROGRAM: Sequence[str] = ("-P", "-m", "hitless")
    process: Process

    def __init__(
        self, inventory: Path, options: Sequence[str] = (), name: str = "", address: str | None = None
    ) -> None:
        self.api = Api(address or f"127.0.0.1:{free_port()}")
        self.log = inventory.with_name(f"{name or 'controller'}.log")
        self._arguments = ["run", str(inventory), "--api", self.api.address, *options]

    async def start(self) -> None:
        with self.log.open("ab") as log:
            command = [sys.executable, *self.PROGRAM, *self._arguments]
            self.process = await spawn(*command, stdout=log, stderr=log, env=os.environ)

    async def stop(self, grace: float = 10.0) -> None:
        await end(self.process, grace)

    async def get(self, path: str) -> Any:
        return await asyncio.to_thread(self.api.get, path)

    async def change(self, kind: str, **order: object) -> Any:
        """Asks for an update, and returns it once it has ended."""
        update = await asyncio.to_thread(self.api.post, f"/v1/{kind}", order)
        while update["state"] in ("queued", "running"):
            update = await asyncio.to_thread(self.api.wait, update, 30)
        return update

    async def ready(self, progress: Callable[[str], None] = lambda text: None, working: Sequence[int] = ()) -> None:
        """Waits for the whole network, for as long as the controller makes headway.

        `working` are the numbers of switches and of links that can come up, if that may be fewer than all.
        """
        headway, pause = Headway(progress), POLL_SECONDS
        while self.process.returncode is None and not headway.stalled:
            with contextlib.suppress(HitlessError):
                health = await self.get("/health")
                up, listed = ([health[kind][key] for kind in ("switches", "links")] for key in ("up", "listed"))
                if health["ready"] or (working and list(working) != listed and all(map(operator.ge, up, working))):
                    return
                if not health["switches"]["up"] and TOO_OLD in self.log.read_text():
                    break
                headway.note({kind: (health[kind]["up"], health[kind]["listed"]) for kind in ("switches", "links")})
                pause = max(POLL_SECONDS, POLL_SECONDS_A_SWITCH * health["switches"]["listed"])
            await asyncio.sleep(pause)
        said = self.log.read_text().strip().splitlines() or ["it said nothing"]
        raise HitlessError(f"the controller did not get the network ready ({headway.text or 'no answer'}): {said[-1]}")


@contextlib.asynccontextmanager
async def running(children: Sequence[Child]) -> AsyncIterator[None]:
    async with contextlib.AsyncExitStack() as stack:
        for child in children:
            await child.start()
            stack.push_async_callback(child.stop)
        yield
