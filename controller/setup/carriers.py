"""The three ways in which a flow's first packets travel while it is installed."""

import asyncio
import functools
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

from controller import clock, timing
from controller.metrics import Metrics
from controller.network import frames
from controller.network.cables import switches_of
from controller.network.cluster import Cluster, Message
from controller.network.model import Flow, FlowKey, Host, Port
from controller.network.state import NetworkState
from controller.setup.install import Installer, pair
from controller.setup.paths import Paths
from controller.setup.waiting import Queues

LARGE_NETWORK = 300  # switches
CROWD = 32  # flows that are being installed at one time


class Packet(NamedTuple):
    key: FlowKey
    src: Host
    dst: Host
    frame: bytes  # as its destination should get it
    at: Port  # where it found no rule
    received: bytes = b""  # as its source sent it


class Carrier(ABC):
    def __init__(
        self, state: NetworkState, paths: Paths, installer: Installer, metrics: Metrics, cluster: Cluster
    ) -> None:
        self._state = state
        self._paths = paths
        self._installer = installer
        self._metrics = metrics
        self._cluster = cluster

    def carry(self, packet: Packet) -> str | None:
        """Returns why the packet was discarded, if it was."""
        if not self._paths.connected(packet.src.switch, packet.dst.switch):
            return "no_path"
        if (policy := self._installer.policy) and packet.key not in self._state.flows:
            return policy.admit(packet.src, packet.dst, functools.partial(self._carry, packet))
        return self._carry(packet)

    def carry_for_stranger(self, frame: bytes, dst: Host) -> str | None:
        """The frame's sender is in doubt, so it has no flow that an app could be asked about."""
        return "unknown_host" if self._installer.policy else self.relay(frame, dst)

    @abstractmethod
    def _carry(self, packet: Packet) -> str | None: ...

    def installing(self, key: FlowKey) -> bool:
        return key in self._installer.running

    def relay(self, frame: bytes, dst: Host) -> str | None:
        self._state.switches[dst.switch].send(dst.port, frame)
        self._metrics.relayed.inc()
        return None

    def relay_packet(self, packet: Packet) -> str | None:
        """A relayed packet passes no switch, so one that has waypoints, or whose class may, is lost instead."""
        state = self._state
        classes = state.flows_between(packet.src, packet.dst) if state.wishes and packet.key in state.flows else ()
        if any(map(state.waypoints, (packet.key, *(flow.key for flow in classes)))):
            return "waypoints"
        return self.relay(packet.frame, packet.dst)

    def _pass_on(self, flow: Flow, frame: bytes, here: str) -> None:
        """Does for the switch what its rule would."""
        state = self._state
        if to := flow.rules.get((here, 0)):
            state.switches[here].send(state.port(here, to[0]) or 0, frames.labelled(frame, flow.key, state.labels))
        else:
            state.switches[here].send(flow.dst.port, frame)


class Relay(Carrier):
    """The controller carries the packets from edge to edge, and meanwhile writes both directions."""

    def __init__(
        self, state: NetworkState, paths: Paths, installer: Installer, metrics: Metrics, cluster: Cluster
    ) -> None:
        super().__init__(state, paths, installer, metrics, cluster)
        self._answers: dict[FlowKey, asyncio.Future[None]] = {}  # that installs wait for, by the flow that answers
        self._crowd, self._crowded_until = clock.Gate(timing.CROWD), 0.0
        cluster.subscribe("setup", self._install_for_peer)

    def _carry(self, packet: Packet) -> str | None:
        key, src, dst, *_ = packet
        discarded = self.relay_packet(packet)
        if (answer := self._answers.pop(key, None)) and not answer.done():
            answer.set_result(None)
        elif key not in self._state.flows and not self.installing(key):
            # Both ends see first packets. Only the controller of the host with the lower address installs.
            home = min(src, dst).switch
            if self._state.switches[home].local:
                self._install(src, dst)
            elif owner := self._cluster.owner(home):
                self._cluster.tell("setup", {"src": src.ip, "dst": dst.ip}, to=owner)
        return discarded

    def _install_for_peer(self, message: Message) -> None:
        src, dst = self._state.hosts.get(message["src"]), self._state.hosts.get(message["dst"])
        if src and dst and (src.ip, dst.ip) not in self._state.flows:
            self._install(src, dst)

    def _install(self, src: Host, dst: Host) -> None:
        self._installer.start(src, dst, functools.partial(self._let_answer_pass, (dst.ip, src.ip)))

    async def _let_answer_pass(self, key: FlowKey) -> None:
        answer = self._answers[key] = asyncio.get_running_loop().create_future()
        if len(self._installer.running) >= CROWD:
            self._crowded_until = clock.now() + timing.CROWD_MEMORY
        if clock.now() >= self._crowded_until:
            # In a very large network even choosing a path takes long, so the answer gets time to leave its switch.
            longer = max(0, len(self._state.switches) - LARGE_NETWORK) * timing.LARGE_NETWORK_SWITCH
            least, each, most = timing.FIRST_ANSWER
            await asyncio.wait([answer], timeout=min(least + len(self._state.switches) * each, most))
            await asyncio.sleep(longer)
        else:
            await self._crowd.wait()
        self._answers.pop(key, None)


class RulesFirst(Carrier):
    """ZHPro as published: all rules at once, and then the packets."""

    def __init__(
        self, state: NetworkState, paths: Paths, installer: Installer, metrics: Metrics, cluster: Cluster
    ) -> None:
        super().__init__(state, paths, installer, metrics, cluster)
        self._waiting: Queues[Packet] = Queues()

    def _carry(self, packet: Packet) -> str | None:
        if packet.key in self._state.flows and not self.installing(packet.key):
            return self.relay_packet(packet)
        both = pair(packet.key)
        if both not in self._waiting.by_key:
            self._installer.start(packet.src, packet.dst)
            if both not in self._installer.running:
                return "no_path"
            self._installer.running[both].add_done_callback(lambda _: self._release(both))
        return None if self._waiting.add(both, packet) else "queue_full"

    def _release(self, both: FlowKey) -> None:
        for key, _, _, frame, (here, _), _ in self._waiting.take(both):
            flow = self._state.flows.get(key)
            if flow and here in flow.path:
                self._pass_on(flow, frame, here)
            else:
                self._metrics.discard(here, "no_path")


class HopByHop(Carrier):
    """The baseline: each switch asks, and gets its rule and the packet without waiting for one or the other."""

    def __init__(
        self, state: NetworkState, paths: Paths, installer: Installer, metrics: Metrics, cluster: Cluster
    ) -> None:
        super().__init__(state, paths, installer, metrics, cluster)
        self._asks: dict[FlowKey, clock.News] = {}  # of the flows that are being installed

    def _carry(self, packet: Packet) -> str | None:
        if packet.key not in self._asks:
            if packet.key in self._state.flows:
                return self.relay_packet(packet)
            if not self._start(packet.src, packet.dst):
                return "no_path"
            packet = packet._replace(at=packet.src.place)
        flow, here = self._state.flows.get(packet.key), packet.at[0]
        if flow is None or here not in flow.path:
            return "stray"
        self._pass_on(flow, packet.frame, here)
        if here in flow.withheld:
            self._state.set_up_flow(replace(flow, withheld=flow.withheld - {here}))
            self._asks[flow.key].tell()
        return None

    def _start(self, src: Host, dst: Host) -> bool:
        state = self._state
        reverse = state.flows.get((dst.ip, src.ip))
        path = self._paths.for_new_flow(src.switch, dst.switch, reverse.path if reverse else None)
        if self._installer.policy:
            path = self._installer.policy.answer(src, dst)
        flow = self._installer.routed(Flow.along(src, dst, path)) if path else None
        if flow is None or not self._installer.may_start(src, dst):
            return False
        needed = ("deliveries", (dst.ip,)), *([("origins", (src.ip,))] if state.labels else [])
        # The last switch does not ask if it has all that it needs for other flows.
        served = len(flow.path) > 1 and all(key in state.wanted.at[dst.switch].entries for key in needed)
        self._asks[flow.key] = clock.News()
        withheld = frozenset(switches_of(flow.path[:-1] if served else flow.path))
        self._installer.start_one(replace(flow, withheld=withheld), functools.partial(self._follow, flow.key))
        self._installer.running[flow.key].add_done_callback(lambda _: self._asks.pop(flow.key))
        return True

    async def _follow(self, key: FlowKey) -> None:
        """Returns when all switches have asked, or the packet seems lost."""

        def withheld() -> frozenset[str]:
            return self._state.flows[key].withheld

        while (left := withheld()) and await self._asks[key].until(lambda: withheld() != left, timing.HOP):
            pass
