"""The switch keeps its event loop's time, so that a simulation can run it in virtual time."""

from asyncio import get_running_loop


def seconds() -> float:
    return get_running_loop().time()
