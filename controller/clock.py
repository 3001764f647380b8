"""The controller's only clock is its event loop's, so that a simulation can run it in virtual time."""

from asyncio import get_running_loop, sleep
from collections.abc import Callable


def now() -> float:
    """Seconds since some moment in the past."""
    return get_running_loop().time()


async def wait_while(holds: Callable[[], bool], until: float, every: float = 0.05) -> None:
    """Looks `every` so many seconds, and gives up at `until`."""
    while holds() and now() < until:
        await sleep(every)
