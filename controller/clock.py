"""The controller's only clock is its event loop's, so that a simulation can run it in virtual time."""

from asyncio import get_running_loop, sleep
from collections.abc import Callable

LOOK_SECONDS = 0.05


def now() -> float:
    """Seconds since some moment in the past."""
    return get_running_loop().time()


async def give_way(to: Callable[[], bool], until: float) -> None:
    """Waits while more urgent work goes on, but no longer than `until`."""
    while to() and now() < until:
        await sleep(LOOK_SECONDS)
