"""Zero-hop ARP (ZHPro, algorithm 3), and the hop-by-hop flood that it replaces."""

import asyncio
from collections.abc import Mapping

from controller.network import frames
from controller.network.cluster import Cluster
from controller.network.frames import Arp
from controller.network.model import Host, Port
from controller.network.state import NetworkState
from controller.setup.flooder import Flooder
from controller.setup.gateways import Gateways
from controller.setup.paths import Paths
from controller.setup.queries import OpenQueries
from controller.tasks import Tasks

GATEWAY_SECONDS = 0.05  # an address that no host claims within this time is taken for a gateway
HOP_SECONDS = 0.02  # what each switch may add to that, hop by hop


class ZeroHopArp:
    """The controller puts a request or a reply straight on the port of the host that it is for."""

    def __init__(
        self, state: NetworkState, paths: Paths, flooder: Flooder, gateways: Gateways, tasks: Tasks, cluster: Cluster
    ) -> None:
        self._state = state
        self._paths = paths
        self._flooder = flooder
        self._gateways = gateways
        self._tasks = tasks
        self._cluster = cluster
        self._queries = OpenQueries()

    def from_host(self, arp: Arp, frame: bytes, at: Port) -> None:
        self._queries.answered(arp.sender)
        if arp.announces:
            self._flooder.broadcast(frame, at)
        elif arp.dst_mac != frames.FABRIC_MAC:
            self._carry(arp, frame, at)
        elif not arp.request and (host := self._state.hosts.get(arp.sender)):
            self._cluster.announce(host)  # another controller may have asked

    def from_link(self, arp: Arp, frame: bytes, at: Port) -> str | None:
        """Returns why the frame was discarded, if it was."""
        return "stray"

    def _carry(self, arp: Arp, frame: bytes, at: Port) -> None:
        state, broadcast = self._state, frames.is_group(arp.dst_mac)
        target = state.station(arp.dst_mac) if state.labels else None
        target = target or state.hosts.get(arp.target)
        if target is None and arp.request and arp.sender:
            if self._flooder.allow(at):
                self._tasks.spawn(self._ask(arp, frame, at))
        elif target is None or (broadcast and target.place != at and self._queries.in_vain(arp.target)):
            self._flooder.broadcast(frame, at)
        elif target.place != at:
            state.switches[target.switch].send(target.port, frame if broadcast else frames.readdress(frame, target.mac))

    async def _ask(self, arp: Arp, frame: bytes, at: Port) -> None:
        await self._flooder.flood(frame, at, lambda: arp.target in self._state.hosts)
        await self._await_answer(arp, at, 0)

    async def _await_answer(self, arp: Arp, at: Port, longer: float) -> None:
        await asyncio.sleep(GATEWAY_SECONDS + longer)
        if arp.target not in self._state.hosts:
            self._gateways.answer(arp, at)


class HopByHopArp(ZeroHopArp):
    """The baseline: each switch asks the controller, and passes the frame to the next."""

    def _carry(self, arp: Arp, frame: bytes, at: Port) -> None:
        if arp.sender not in self._state.hosts:  # a probe, which has no tree to follow
            return super()._carry(arp, frame, at)
        self.from_link(arp, frame, at)
        if arp.request and arp.target not in self._state.hosts:
            self._tasks.spawn(self._await_answer(arp, at, HOP_SECONDS * len(self._state.switches)))
        return None

    def from_link(self, arp: Arp, frame: bytes, at: Port) -> str | None:
        """One switch's share. Requests follow a tree from the sender, so that they cannot loop."""
        state, (here, _) = self._state, at
        sender, target = state.hosts.get(arp.sender), state.hosts.get(arp.target)
        if sender is None:
            return "unknown_host"
        if arp.request:
            ports = [port for port in state.host_ports(here) if (here, port) != at] + self._branches(sender, here)
        elif target is None:
            ports = []
        elif target.switch == here:
            ports = [target.port]
        else:
            tree = self._tree(target)
            ports = [state.port(here, tree[here]) or 0] if here in tree else []
        for port in ports:
            state.switches[here].send(port, frame)
        return None

    def _branches(self, root: Host, here: str) -> list[int]:
        tree = self._tree(root)
        return [self._state.port(here, there) or 0 for there in self._paths.graph[here] if tree.get(there) == here]

    def _tree(self, root: Host) -> Mapping[str, str]:
        return self._paths.tree(root.switch)
