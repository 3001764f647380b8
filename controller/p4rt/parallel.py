"""Writes to many switches at once."""

import asyncio
from collections.abc import Mapping

from controller.p4rt.switch import Changes, Switch, WriteError

STRAGGLER_SECONDS = 0.02  # a slow switch keeps its place in the window no longer than this


async def write_all(
    switches: Mapping[str, Switch], changes: Mapping[str, Changes], window: int | None = None
) -> list[WriteError]:
    """Waits for every write, and returns the failures.

    With a `window`, only so many are in flight, so that a packet-in never queues behind hundreds of answers.
    """
    writes = []
    pending: set[asyncio.Future[None]] = set()
    for name, batch in changes.items():
        if window and len(pending) >= window:
            done, pending = await asyncio.wait(pending, timeout=STRAGGLER_SECONDS, return_when="FIRST_COMPLETED")
            if not done:
                pending = set()
        writes.append(switches[name].write(batch))
        pending.add(writes[-1])
    results = await asyncio.gather(*writes, return_exceptions=True)
    return [result for result in results if isinstance(result, WriteError)]
