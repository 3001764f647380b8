"""The three ways in which a flow's first packets travel while it is installed."""

import asyncio
import contextlib
import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

from controller import clock
from controller.gate import Gate
from controller.metrics import Metrics
from controller.network import frames, rules
from controller.network.cluster import Cluster, Message
from controller.network.model import Flow, FlowKey, Host, Port
from controller.network.state import NetworkState
from controller.p4rt.parallel import write_all
from controller.p4rt.switch import WriteError
from controller.setup.install import Installer, pair
from controller.setup.paths import Paths
from controller.setup.waiting import Queues

YIELD_EVERY = 64  # switches of one path are written to, and then waiting packets are relayed
ANSWER_SECONDS = 0.006  # writes wait so long for a first packet's answer to pass: they would slow it down
ANSWER_SECONDS_A_SWITCH, LONGEST_ANSWER = 1e-4, 0.05  # longer in a large network, whose writes would hold it up more
LARGE_NETWORK, SECONDS_A_SWITCH = 300, 3e-6  # after the answer, writes wait so long for each switch beyond so many
CROWD, CROWD_SECONDS = 32, 0.025  # while so many flows are being installed, further ones start together, this often
CROWD_MEMORY_SECONDS = 0.1  # a crowd comes in bursts, between which few installs may be running
HOP_SECONDS = 1.0  # hop by hop, a packet that takes longer to reach the next switch is lost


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
        """A relayed packet passes no switch, so one that has waypoints is lost instead."""
        return "waypoints" if self._state.waypoints(packet.key) else self.relay(packet.frame, packet.dst)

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
        self._crowd, self._crowded_until = Gate(CROWD_SECONDS), 0.0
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
        writes = functools.partial(self._installer.write, yield_every=YIELD_EVERY)
        self._installer.start(src, dst, writes, functools.partial(self._let_answer_pass, (dst.ip, src.ip)))

    async def _let_answer_pass(self, key: FlowKey) -> None:
        answer = self._answers[key] = asyncio.get_running_loop().create_future()
        if len(self._installer.running) >= CROWD:
            self._crowded_until = clock.now() + CROWD_MEMORY_SECONDS
        if clock.now() >= self._crowded_until:
            # In a very large network even choosing a path takes long, so the answer gets time to leave its switch.
            longer = max(0, len(self._state.switches) - LARGE_NETWORK) * SECONDS_A_SWITCH
            patience = min(ANSWER_SECONDS + len(self._state.switches) * ANSWER_SECONDS_A_SWITCH, LONGEST_ANSWER)
            await asyncio.wait([answer], timeout=patience)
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
            self._installer.start(packet.src, packet.dst, self._installer.write)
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


@dataclass
class Trail:
    """A flow that is being installed hop by hop: the switches yet to be written, and the writes so far."""

    flow: Flow
    unwritten: rules.Batches
    writes: list[asyncio.Future[None]] = field(default_factory=list)
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class HopByHop(Carrier):
    """The baseline: each switch asks, and gets its rule and the packet without waiting for one or the other."""

    def __init__(
        self, state: NetworkState, paths: Paths, installer: Installer, metrics: Metrics, cluster: Cluster
    ) -> None:
        super().__init__(state, paths, installer, metrics, cluster)
        self._trails: dict[FlowKey, Trail] = {}

    def _carry(self, packet: Packet) -> str | None:
        if packet.key not in self._trails:
            if packet.key in self._state.flows:
                return self.relay_packet(packet)
            if not self._start(packet.src, packet.dst):
                return "no_path"
            packet = packet._replace(at=packet.src.place)
        trail, here = self._trails[packet.key], packet.at[0]
        if here not in trail.flow.path:
            return "stray"
        self._pass_on(trail.flow, packet.frame, here)
        if entries := trail.unwritten.pop(here, None):
            trail.writes.append(self._state.switches[here].write(entries))
        if not trail.unwritten:
            trail.ended.set()
        return None

    def _start(self, src: Host, dst: Host) -> bool:
        state = self._state
        reverse = state.flows.get((dst.ip, src.ip))
        path = self._paths.for_new_flow(src.switch, dst.switch, reverse.path if reverse else None)
        if self._installer.policy:
            path = self._installer.policy.answer(src, dst)
        flow = self._installer.through_waypoints(Flow.along(src, dst, path)) if path else None
        if flow is None or not self._installer.may_start(src, dst):
            return False
        trail = self._trails[flow.key] = Trail(flow, rules.flow_entries(state, [flow]))
        if trail.unwritten[dst.switch].keys() <= state.shared.at[dst.switch].keys():
            del trail.unwritten[dst.switch]  # it has all that it needs for other flows, and will not ask
        self._installer.start_one(flow, lambda _: self._follow(trail))
        self._installer.running[flow.key].add_done_callback(lambda _: self._trails.pop(flow.key))
        return True

    async def _follow(self, trail: Trail) -> list[WriteError]:
        left = None
        while trail.unwritten and left != len(trail.unwritten):
            left = len(trail.unwritten)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(trail.ended.wait(), HOP_SECONDS)
        results = await asyncio.gather(*trail.writes, return_exceptions=True)
        errors = [result for result in results if isinstance(result, WriteError)]
        return errors or await write_all(self._state.switches, dict(trail.unwritten))
