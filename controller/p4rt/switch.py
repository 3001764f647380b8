"""A switch as the rest of the controller sees it: entries to write and frames to send."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal

from topo.errors import HitlessError

Key = tuple[str, tuple[int, ...]]  # a table and the values that it matches
Action = tuple[str, tuple[int, ...]]  # an action and its parameters
Changes = Mapping[Key, Action | None]  # None deletes
ANY = -1  # in a key: an `optional` field that is not matched. Such a table's key begins with the entry's priority.

# "connecting" means that nothing is known yet, so traffic is left on the switch; it is moved off one that is "down".
State = Literal["connecting", "up", "down"]


class WriteError(HitlessError):
    """The changes to `keys` did not land or, if it is `unsure`, may not have. The others did."""

    def __init__(self, switch: str, cause: str, keys: frozenset[Key], full: bool = False, unsure: bool = False) -> None:
        super().__init__(f"{switch}: {cause}")
        self.switch = switch
        self.cause = cause
        self.keys = keys
        self.full = full
        self.unsure = unsure


def fail(write: asyncio.Future[None], error: WriteError) -> None:
    """Ends a write with its error. Nobody need await it, and asyncio must not log that as a fault."""
    if not write.done():
        write.set_exception(error)
        write.exception()  # marks it as seen


class Switch(ABC):
    name: str
    state: State = "connecting"
    problem: str = ""
    local = True  # whether this controller is its P4Runtime client

    @abstractmethod
    def write(self, changes: Changes) -> asyncio.Future[None]:
        """Starts a write that can be repeated. Writes land in the order of the calls; failure is a WriteError."""

    @abstractmethod
    def send(self, port: int, frame: bytes) -> None:
        """Puts a frame on a port."""

    @abstractmethod
    def inject(self, frame: bytes) -> None:
        """Gives a marker or a beat to the switch's own pipeline."""

    def enter(self, port: int, frame: bytes, flood: bool = False) -> None:
        """Under a user's hooks, gives a host's frame back to the switch that sent it up, as if from the host's port.

        If the switch has gone to another controller meanwhile, the frame is lost.
        """
        return

    async def attended(self) -> bool:
        """Whether the controller in charge of the switch is running."""
        return True
