"""Following a network that is coming up."""

import time
from collections.abc import Callable, Mapping

from controller.cli.output import say

QUIET_SECONDS = 3.0
STALL_SECONDS = 60.0

Counts = Mapping[str, tuple[int, int]]  # as `Controller.progress` gives them


def describe(counts: Counts) -> str:
    return ", ".join(f"{up} of {listed} {kind}" for kind, (up, listed) in counts.items() if listed)


class Headway:
    """Passes each change in the counts on, and knows when they have stood still for too long."""

    def __init__(self, on_change: Callable[[str], None]) -> None:
        self.text = ""
        self._on_change = on_change
        self._changed = time.monotonic()

    def note(self, counts: Counts) -> None:
        if (text := describe(counts)) != self.text:
            self.text, self._changed = text, time.monotonic()
            self._on_change(text)

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self._changed > STALL_SECONDS


class Progress:
    """Says how a start is going, once it has proved long."""

    def __init__(self) -> None:
        self._due = time.monotonic() + QUIET_SECONDS

    def __call__(self, text: str) -> None:
        if time.monotonic() > self._due:
            self._due = time.monotonic() + QUIET_SECONDS
            say(f"  still starting; so far {text}")

    def switches(self, started: int, total: int) -> None:
        self(f"{started} of {total} switch processes")
