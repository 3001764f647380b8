"""Zero-hop ARP (ZHPro, algorithm 3), the hop-by-hop flood that it replaces, and gateways."""

import asyncio
from collections.abc import Mapping

from controller.network import frames
from controller.network.cluster import Cluster
from controller.network.frames import Arp
from controller.network.model import Host, Port
from controller.network.state import NetworkState
from controller.settings import MODES, Settings
from controller.setup.flooder import Flooder
from controller.setup.paths import Paths
from controller.tasks import Tasks

GATEWAY_SECONDS = 0.05  # an address that no host claims within this time is taken for a gateway
HOP_SECONDS = 0.02  # what each switch may add to that, hop by hop


class ArpRelay:
    def __init__(
        self, state: NetworkState, paths: Paths, flooder: Flooder, tasks: Tasks, settings: Settings, cluster: Cluster
    ) -> None:
        self._state = state
        self._paths = paths
        self._flooder = flooder
        self._tasks = tasks
        self._settings = settings
        self._cluster = cluster

    def from_host(self, arp: Arp, frame: bytes, at: Port) -> None:
        target = self._state.hosts.get(arp.target)
        if arp.sender == arp.target or (not arp.request and frames.is_group(arp.dst_mac)):
            self._flooder.broadcast(frame, at)  # an announcement
        elif arp.dst_mac == frames.FABRIC_MAC:
            if host := self._state.hosts.get(arp.sender):  # a reply, since the switch answers such requests itself
                self._cluster.announce(host)  # another controller may have asked
        elif not MODES[self._settings.setup][0] and arp.sender in self._state.hosts:
            self.hop(arp, frame, at)
            if arp.request and target is None:
                self._tasks.spawn(self._await_answer(arp, at, HOP_SECONDS * len(self._state.switches)))
        elif target:
            if (target.switch, target.port) != at:
                self._state.switches[target.switch].send(target.port, frame)
        elif not arp.request:
            if arp.target == 0:  # to a host that checks whether an address is free, and so is not known yet
                self._flooder.broadcast(frame, at)
        elif self._flooder.allow(at):
            self._tasks.spawn(self._ask(arp, frame, at))

    async def _ask(self, arp: Arp, frame: bytes, at: Port) -> None:
        await self._flooder.flood(frame, at, lambda: arp.target in self._state.hosts)
        await self._await_answer(arp, at, 0)

    async def _await_answer(self, arp: Arp, at: Port, longer: float) -> None:
        await asyncio.sleep(GATEWAY_SECONDS + longer)
        if arp.target not in self._state.hosts:
            self._answer_as_gateway(arp, at)

    def _answer_as_gateway(self, arp: Arp, at: Port) -> None:
        """Safe even if the address is a slow host's: packets go by IP address, and the last switch sets the MAC."""
        if arp.sender:
            self._state.switches[at[0]].send(at[1], frames.gateway_reply(arp))

    def hop(self, arp: Arp, frame: bytes, at: Port) -> None:
        """The baseline: one switch's share. Requests follow a tree from the sender, so that they cannot loop."""
        state, (here, _) = self._state, at
        sender, target = state.hosts.get(arp.sender), state.hosts.get(arp.target)
        if sender is None or MODES[self._settings.setup][0]:
            return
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

    def _branches(self, root: Host, here: str) -> list[int]:
        tree = self._tree(root)
        return [self._state.port(here, there) or 0 for there in self._paths.graph[here] if tree.get(there) == here]

    def _tree(self, root: Host) -> Mapping[str, str]:
        return self._paths.tree(root.switch)
