"""Zero-hop ARP (ZHPro, algorithm 3), a proxy that saves one of its trips, and the hop-by-hop flood that it replaces."""

import asyncio
from collections.abc import Mapping

from controller import timing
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
        await asyncio.sleep(timing.GATEWAY + self._state.round_trip() + longer)
        if arp.target not in self._state.hosts:
            self._gateways.answer(arp, at)


class ProxyArp(ZeroHopArp):
    """Answers for a known host at once. That host still gets the request, and so learns the asker's MAC."""

    def __init__(
        self, state: NetworkState, paths: Paths, flooder: Flooder, gateways: Gateways, tasks: Tasks, cluster: Cluster
    ) -> None:
        super().__init__(state, paths, flooder, gateways, tasks, cluster)
        self._given: dict[tuple[int, int], int] = {}  # by asker and address: the MAC, until its host says the same
        self._silent: set[int] = set()  # addresses that must speak for themselves, since an answer was not borne out

    def from_host(self, arp: Arp, frame: bytes, at: Port) -> None:
        self._silent.discard(arp.sender)
        if not arp.request and self._given.get((arp.target, arp.sender)) == arp.sender_mac:
            del self._given[arp.target, arp.sender]  # the asker has this reply already
        else:
            super().from_host(arp, frame, at)

    def _carry(self, arp: Arp, frame: bytes, at: Port) -> None:
        switches, target = self._state.switches, self._state.hosts.get(arp.target)
        if target is None or not self._may_answer(arp, target, at):
            return super()._carry(arp, frame, at)
        switches[at[0]].send(at[1], frames.arp_reply(arp, target.mac))
        switches[target.switch].send(target.port, frame)
        self._given[arp.sender, arp.target] = target.mac
        self._tasks.spawn(self._confirm(arp, frame, at))
        return None

    def _may_answer(self, arp: Arp, target: Host, at: Port) -> bool:
        """Not a check for a duplicate address or of a cached entry; and the host's own reply must come here.

        It does not if a flow leads back to the asker, who would then get two.
        """
        asks = arp.request and arp.sender != 0 and frames.is_group(arp.dst_mac) and target.place != at
        doubtful = arp.target in self._silent or (arp.sender, arp.target) in self._given
        state = self._state
        back = tuple(host.ip for mac in (target.mac, arp.sender_mac) for host in state.hosts_of(mac)[:1])
        return asks and not doubtful and state.switches[target.switch].local and back not in state.flows

    async def _confirm(self, arp: Arp, frame: bytes, at: Port) -> None:
        """The asker will not ask again, so if the host is silent its address is looked for on the asker's behalf."""
        await asyncio.sleep(timing.CONFIRM_PROXY)
        if self._given.pop((arp.sender, arp.target), None):
            self._silent = {ip for ip in (*self._silent, arp.target) if ip in self._state.hosts}
            self._flooder.broadcast(frame, at)


class HopByHopArp(ZeroHopArp):
    """The baseline: each switch asks the controller, and passes the frame to the next."""

    def _carry(self, arp: Arp, frame: bytes, at: Port) -> None:
        if arp.sender not in self._state.hosts:  # a probe, which has no tree to follow
            return super()._carry(arp, frame, at)
        self.from_link(arp, frame, at)
        if arp.request and arp.target not in self._state.hosts:
            hop = timing.GATEWAY_HOP + 2 * self._state.round_trip()
            self._tasks.spawn(self._await_answer(arp, at, hop * len(self._state.switches)))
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
            ports = [self._port(here, tree[here])] if here in tree else []
        for port in ports:
            state.switches[here].send(port, frame)
        return None

    def _branches(self, root: Host, here: str) -> list[int]:
        tree = self._tree(root)
        return [self._port(here, there) for there in self._paths.graph[here] if tree.get(there) == here]

    def _port(self, here: str, there: str) -> int:
        return next((link.cable(here).near[1] for link in self._state.open_cables(here, there)), 0)

    def _tree(self, root: Host) -> Mapping[str, str]:
        return self._paths.tree(root.switch)
