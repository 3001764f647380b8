"""Writes to many switches at once."""

import asyncio
from collections.abc import Mapping

from controller.p4rt.switch import Changes, Switch, WriteError


async def write_all(
    switches: Mapping[str, Switch], changes: Mapping[str, Changes], yield_every: int | None = None
) -> list[WriteError]:
    """Waits for every write, and returns the failures.

    With `yield_every`, the loop gets a turn after so many are started, so that a packet-in never waits for hundreds.
    """
    writes = []
    for name, batch in changes.items():
        writes.append(switches[name].write(batch))
        if yield_every and len(writes) % yield_every == 0:
            await asyncio.sleep(0)
    results = await asyncio.gather(*writes, return_exceptions=True)
    for result in results:
        if isinstance(result, Exception) and not isinstance(result, WriteError):
            raise result
    return [result for result in results if isinstance(result, WriteError)]
