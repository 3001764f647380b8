"""Lets a thread without an event loop, such as Mininet's or a user's, wait for work on the lab's loop."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

T = TypeVar("T")


def wait_on(loop: asyncio.AbstractEventLoop, work: Awaitable[T]) -> T:
    """If the wait is interrupted, as by Ctrl-C, the work is cancelled."""

    async def awaited() -> T:
        return await work

    future = asyncio.run_coroutine_threadsafe(awaited(), loop)
    try:
        return future.result()
    finally:
        future.cancel()
