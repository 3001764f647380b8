"""What the rest of the controller sees of multicast. A build that lacks its tables gets a plain `Multicast`."""

import asyncio
from collections.abc import Callable, Collection

from controller import timing
from controller.multicast import messages
from controller.multicast.members import Members
from controller.multicast.replication import FLOOD_GROUP, JOINED_GROUPS, Replication
from controller.multicast.snooping import Snooping
from controller.network.cluster import Cluster
from controller.network.model import Port
from controller.network.state import NetworkState
from controller.p4rt.switch import GROUPS, Key
from controller.setup.flooder import Flooder
from controller.setup.paths import Paths
from controller.tasks import Tasks
from topo.inventory import CPU_PORT


class Multicast:
    """Treats every group as a broadcast, and sends that through the controller."""

    def __init__(self, flooder: Flooder) -> None:
        self._flooder = flooder

    @property
    def busy(self) -> bool:
        """Whether the switches have yet to follow some change."""
        return False

    @property
    def ports(self) -> frozenset[Port]:
        """Those by which switches send on the frames of groups that have members."""
        return frozenset()

    def start(self) -> None:
        """Declares its first entries."""

    def owns(self, key: Key) -> bool:
        """Whether this is one of its multicast groups."""
        return False

    def on_switch_up(self, switch: str) -> None:
        pass

    async def streams_moved(self) -> None:
        """Returns once the streams of joined groups keep off what has just been drained."""

    # Each of these two returns why the frame was discarded, if it was.

    def from_host(self, frame: bytes, at: Port) -> str | None:
        """Takes a frame to a group that a switch has left to the controller."""
        self._flooder.carry(frame, at)
        return None

    def on_copy(self, frame: bytes, switch: str) -> str | None:
        """Takes a broadcast that the switch has sent to all ports but those where no host or link is known."""
        return "not_carried"


class SwitchedMulticast(Multicast):
    """The switches copy frames. The controller gets IGMP, MLD, and the frames of senders that they do not know yet."""

    def __init__(
        self,
        state: NetworkState,
        paths: Paths,
        flooder: Flooder,
        tasks: Tasks,
        cluster: Cluster,
        growing: Callable[[], bool],
    ) -> None:
        super().__init__(flooder)
        self._state = state
        self._tasks = tasks
        self.members = Members(state)
        self._snooping = Snooping(state, self.members, tasks)
        self._notice = 0.0 if cluster.alone else timing.TREE_NOTICE
        self._replication = Replication(state, paths, self.members, tasks, self._notice, growing)

    @property
    def busy(self) -> bool:
        return self._replication.busy

    @property
    def ports(self) -> frozenset[Port]:
        return self._replication.group_ports

    def start(self) -> None:
        self._replication.start()

    def owns(self, key: Key) -> bool:
        return key[0] == GROUPS and (key[1][0] == FLOOD_GROUP or key[1][0] in JOINED_GROUPS)

    def on_switch_up(self, switch: str) -> None:
        self._snooping.on_switch_up(switch)

    async def streams_moved(self) -> None:
        if self.members.by_group:
            await self._catch_up(timing.CLEAR)
            await asyncio.sleep(self._notice)  # other controllers heard of the drain later

    async def _catch_up(self, seconds: float) -> None:
        await self._state.news.until(lambda: not self.busy, seconds)

    def on_copy(self, frame: bytes, switch: str) -> str | None:
        ports = [(switch, port) for port in self._replication.unsure_ports(switch)]
        self._flooder.broadcast(frame, (switch, CPU_PORT), ports)
        return None

    def from_host(self, frame: bytes, at: Port) -> str | None:
        try:
            message = messages.parse(frame)
        except ValueError:
            return "malformed"
        if message and not message.is_query:
            # Hosts must not hear each other's reports: those of the older versions would then keep theirs back.
            self._flooder.broadcast(frame, at, self.members.ports(message.family))
        elif not message and (group := messages.group_of(frame)):
            if not (ports := self.members.ports(group, messages.family_of(group))):
                return "no_members"
            self._carry(frame, at, ports)
        elif message:
            self._flooder.broadcast(frame, at)
        else:
            self._carry(frame, at, None)
        return "member_limit" if message and not self._snooping.on_message(message, at) else None

    def _carry(self, frame: bytes, at: Port, ports: Collection[Port] | None) -> None:
        """Under a user's hooks the frame goes back to its switch, which must know its sender by then."""

        async def carry_soon() -> None:
            await self._catch_up(timing.NEW_SENDER)
            self._flooder.carry(frame, at, ports)

        if self._state.hooks:
            self._tasks.spawn(carry_soon())
        else:
            self._flooder.carry(frame, at, ports)
