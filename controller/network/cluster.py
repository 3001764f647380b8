"""All that a controller's parts know of other controllers. `controller/cluster/` implements it for several."""

import asyncio
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from controller.metrics import Metrics
from controller.network.model import Host
from controller.network.state import NetworkState
from controller.p4rt.switch import Switch
from controller.tasks import Tasks

Message = dict[str, Any]  # anything that JSON can hold; a tuple arrives as a list


class Local(Protocol):
    """What a cluster needs of the controller that joins it."""

    state: NetworkState
    tasks: Tasks
    metrics: Metrics

    def take(self, name: str, rank: int = 1) -> asyncio.Task[object]:
        """Serves a switch, until the task is cancelled. A switch prefers the controller of the highest rank."""

    async def finish_installs(self) -> None:
        """Waits for the new flows that are being written."""


class Cluster:
    """A controller that runs alone: it serves every switch, and has nobody to tell anything."""

    name = ""  # tells this controller from the others
    alone = True

    def __init__(self) -> None:
        self.domains: Mapping[str, str] = {}  # of each switch, where each domain has a controller
        self.expelled = asyncio.Event()  # set when the others have given this controller up, and it must start anew
        self._handlers: dict[str, Callable[[Message], object]] = {}

    # For the parts

    def owner(self, switch: str) -> str | None:
        """The name of the controller that serves the switch, if there are several and one does."""
        return None

    def tell(self, topic: str, message: Message, to: str | None = None) -> None:
        """Sends to the controller of that name, or to all others. Messages keep their order, and may be lost."""

    def subscribe(self, topic: str, handler: Callable[[Message], object]) -> None:
        """Has what other controllers tell under this topic given to `handler`."""
        self._handlers[topic] = handler

    def announce(self, host: Host) -> None:
        """Tells the others of a host at once. The store does so too, but may be slower than its first packet."""

    # For the controller

    async def join(self, local: Local) -> None:
        """Has the controller take its switches, now or when they become its own."""
        for name in local.state.inventory.switches:
            local.take(name)

    async def may_serve(self) -> None:
        """Returns once this controller may act as the primary that a switch has just made it."""

    def on_state(self, switch: Switch) -> None:
        """Hears that a switch of this controller has come up or gone down."""
