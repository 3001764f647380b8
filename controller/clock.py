"""The controller's only clock is its event loop's, so that a simulation can run it in virtual time."""

from asyncio import get_running_loop


def now() -> float:
    """Seconds since some moment in the past."""
    return get_running_loop().time()
