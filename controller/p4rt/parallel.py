"""Writes to many switches at once."""

import asyncio
from collections.abc import Mapping

from controller.p4rt.switch import Changes, Switch, WriteError


async def write_all(
    switches: Mapping[str, Switch], changes: Mapping[str, Changes], a_turn: int | None = None
) -> list[WriteError]:
    """Waits for every write, and returns the failures.

    With `a_turn`, the loop gets a turn after so many are started, so that a packet-in never waits for hundreds.
    """
    writes = []
    for name, batch in changes.items():
        writes.append(switches[name].write(batch))
        if a_turn and len(writes) % a_turn == 0:
            await asyncio.sleep(0)
    results = await asyncio.gather(*writes, return_exceptions=True)
    return [result for result in results if isinstance(result, WriteError)]
