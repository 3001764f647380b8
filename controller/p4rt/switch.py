"""A switch as the rest of the controller sees it: entries to wait for, and frames to send."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from typing import Literal

from controller import clock
from topo.errors import HitlessError

Key = tuple[str, tuple[int, ...]]  # a table and the values that it matches
Action = tuple[str, tuple[int, ...]]  # an action and its parameters
Changes = Mapping[Key, Action | None]  # None deletes
ANY = -1  # in a key: an `optional` field that is not matched
GROUPS, SESSIONS, DIGESTS = "multicast groups", "clone sessions", "digest streams"  # in a key, in place of a table
QUEUE_RATES, QUEUE_DEPTHS, ORDERS = "queue rates", "queue depths", "one-off orders"  # likewise
MEMBER, GROUP = 0, 1  # in the key of an action profile, before the id
TO_MEMBER, TO_GROUP = "profile member", "profile group"  # the action of a table entry that points at one

# "connecting" means that nothing is known yet, so traffic is left on the switch; it is moved off one that is "down".
State = Literal["connecting", "up", "down"]


def replicas(copies: Iterable[tuple[int, int]]) -> Action:
    """Of a multicast group or a clone session: a port and an instance for each copy."""
    return "replicas", tuple(number for copy in sorted(copies) for number in copy)


def copy_to(*ports: int) -> Action:
    return replicas((port, 1) for port in ports)


def rates(per_second: int, burst: int) -> Action:
    """Of a meter that is green or red."""
    return "rates", (per_second, burst, per_second, burst)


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
    since = 0.0  # when it came into that state
    local = True  # whether this controller is its P4Runtime client

    def enter_state(self, state: State, problem: str) -> None:
        if state != self.state:
            self.since = clock.now()
        self.state, self.problem = state, problem

    @abstractmethod
    def landed(self, keys: Collection[Key]) -> asyncio.Future[None]:
        """Is done when the switch has what is now wanted under these keys. Failure is a WriteError."""

    @abstractmethod
    def send(self, port: int, frame: bytes) -> None:
        """Puts a frame on a port."""

    @abstractmethod
    def inject(self, frame: bytes) -> None:
        """Gives a marker or a heartbeat to the switch's own pipeline."""

    def enter(self, port: int, frame: bytes, flood: bool = False) -> None:
        """Under a user's hooks, gives a host's frame back to the switch that sent it up, as if from the host's port.

        If the switch has gone to another controller meanwhile, the frame is lost.
        """
        return

    def read_back(self) -> None:
        """Has the switch's tables read soon and put right, if it is this controller's."""
        return

    async def attended(self) -> bool:
        """Whether the controller in charge of the switch is running."""
        return True
