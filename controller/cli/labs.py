"""What the commands that bring up a network share."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

import typer

from topo.errors import HitlessError, unknown
from topo.lab import Backend, why_unavailable
from topo.lab.bmv2 import SLOW_BUILD, inspect_build

T = TypeVar("T")

DESCRIPTIONS = {
    "bmv2": "BMv2 under Mininet",
    "embedded": "the embedded switch under Mininet",
    "memory": "the embedded switch, in memory",
}
MININET_SWITCHES = 400  # a larger network is too much for one process a switch


def choose_backend(kind: str, switches: int, memory_will_do: bool) -> Backend:
    kinds: list[Backend] = ["bmv2", "embedded", "memory"] if memory_will_do else ["bmv2", "embedded"]
    if kind == "auto":
        candidates = kinds[2:] if memory_will_do and switches > MININET_SWITCHES else kinds
    elif not (candidates := [known for known in kinds if known == kind]):
        raise unknown("kind of switch", kind, ["auto", *kinds])
    for candidate in candidates:
        if (reason := why_unavailable(candidate)) is None:
            return candidate
    raise HitlessError(reason)


def describe(backend: Backend) -> str:
    """What the network runs on, and a second line if that is slower than it need be."""
    slow = backend == "bmv2" and inspect_build().logging
    return DESCRIPTIONS[backend] + (f"\nnote: {SLOW_BUILD}" if slow else "")


def run_interruptibly(work: Coroutine[Any, Any, T]) -> T:
    """Ctrl-C, SIGTERM and a closed terminal all unwind the work, so that it leaves nothing behind."""

    async def main() -> T:
        task = asyncio.ensure_future(work)
        loop = task.get_loop()

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        for number in (signal.SIGTERM, signal.SIGHUP):
            loop.add_signal_handler(number, stop)
        # Not through the loop, whose handler would still fire while the prompt has taken Ctrl-C for itself.
        signal.signal(signal.SIGINT, lambda *_: loop.call_soon_threadsafe(stop))
        return await task

    try:
        return asyncio.run(main())
    except asyncio.CancelledError:
        raise typer.Exit(130) from None
