"""Ways to wait for a condition, since no length of time is enough on a busy machine."""

import asyncio
from contextlib import suppress
from pathlib import Path


async def until(condition, seconds=30, interval=0.01):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(interval)


def marked(mark):
    """The processes that have `mark` in their environment."""
    found = []
    for path in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            found += [path.parent.name] if mark.encode() in path.read_bytes() else []
    return found


def states(pid):
    """Those of the process's threads: S is asleep, and T stopped."""
    return {(thread / "stat").read_text().rpartition(") ")[2][0] for thread in Path("/proc", pid, "task").iterdir()}


def asleep(mark):
    """Whether every thread of those processes is waiting for something to happen."""
    try:
        return all(states(pid) == {"S"} for pid in marked(mark))
    except OSError:  # one has just ended
        return False
