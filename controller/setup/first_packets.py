"""Finds the hosts and the flow of a unicast frame that found no rule. This is the controller's half of
p4src/include/classification.p4; what then happens to the frame is up to the setup mode."""

import asyncio

from controller import clock, timing
from controller.metrics import Metrics
from controller.network import frames
from controller.network.frames import Data
from controller.network.model import FlowKey, Host, Port
from controller.network.state import NetworkState
from controller.setup.carriers import Carrier, Packet
from controller.setup.flooder import Flooder
from controller.setup.gateways import Gateways
from controller.setup.waiting import Queues
from controller.tasks import Tasks

MAX_UNKNOWN_TARGETS = 1024


class FirstPackets:
    def __init__(
        self,
        state: NetworkState,
        carrier: Carrier,
        flooder: Flooder,
        gateways: Gateways,
        metrics: Metrics,
        tasks: Tasks,
    ) -> None:
        self._state = state
        self._carrier = carrier
        self._flooder = flooder
        self._gateways = gateways
        self._metrics = metrics
        self._tasks = tasks
        self._waiting: Queues[tuple[Data, bytes, Port]] = Queues()  # by the address that is being asked for

    def from_host(self, data: Data, frame: bytes, at: Port) -> str | None:
        """Returns why the frame was discarded, if it was."""
        state, received = self._state, frame
        src = state.station(data.src_mac) if state.labels else state.hosts.get(data.src)
        if state.labels and (dst := state.station(data.dst_mac)):
            if dst.place == at:
                return "same_port"
        elif data.dst and (dst := state.hosts.get(data.dst)):
            self._gateways.note_routed(data, at)
            if data.dst_mac != frames.BROADCAST_MAC:
                frame = frames.readdress(frame, dst.mac)
        else:
            return self._look_for(data, frame, at)
        if src is None or src.place != at:  # it has just moved or changed, which is being checked
            return self._carrier.carry_for_stranger(frame, dst)
        return "same_port" if src == dst else self._carry(Packet((src.ip, dst.ip), src, dst, frame, at, received))

    def from_link(self, key: FlowKey, frame: bytes, at: Port) -> str | None:
        state = self._state
        flow = state.flows.get(key)
        src, dst = state.hosts.get(flow.src.ip if flow else key[0]), state.hosts.get(key[1])
        if src is None or dst is None:
            return "unknown_host"
        return self._carry(Packet(key, src, dst, frames.unlabelled(frame, src.mac, dst.mac), at))

    def _carry(self, packet: Packet) -> str | None:
        flow = self._state.flows.get(packet.key)
        settled = flow and (flow.src, flow.dst) == (packet.src, packet.dst) and clock.now() > flow.fresh_until
        if not settled or self._carrier.installing(packet.key):
            return self._carrier.carry(packet)
        self._state.switches[packet.at[0]].read_back()  # it lacks a rule that it should have
        # From the middle of its path, relaying would let it overtake its flow.
        return self._carrier.relay_packet(packet) if packet.at == packet.src.place else "stray"

    # A destination that is not known yet

    def _look_for(self, data: Data, frame: bytes, at: Port) -> str | None:
        self._gateways.note_routed(data, at)
        if self._gateways.answer_ping(data, frame, at):
            return None
        routable = frames.could_be_address(data.dst)
        if data.dst_mac == frames.FABRIC_MAC and not routable:
            return "unknown_host"
        # A broadcast frame cannot wait, because its address may be that of a whole subnet.
        at_once = not routable or data.dst_mac == frames.BROADCAST_MAC
        if at_once:
            self._flooder.carry(frame, at)
        if routable and data.dst not in self._waiting.by_key:
            if len(self._waiting.by_key) >= MAX_UNKNOWN_TARGETS or not self._flooder.allow(at):
                return None if at_once else "unknown_host"
            self._waiting.by_key[data.dst] = []
            self._tasks.spawn(self._ask(data, at))
        return None if at_once or self._waiting.add(data.dst, (data, frame, at)) else "queue_full"

    def _is_routed(self, data: Data, at: Port) -> bool:
        ours = data.dst_mac in (frames.FABRIC_MAC, frames.BROADCAST_MAC)
        return ours or not self._state.labels or data.dst_mac in self._state.gateways_at(at)["macs"]

    async def _ask(self, first: Data, origin: Port) -> None:
        """Asks in the sender's name if it can: proxy ARP answers no probe, and dhcpcd takes one for a conflict."""
        state, target = self._state, first.dst
        queue, asker = self._waiting.by_key.get(target), state.station(first.src_mac)
        seconds = timing.FIND_ROUTED if self._is_routed(first, origin) else timing.FIND_MAC
        request = frames.arp_probe(target)
        if asker and asker.addressed:
            request = frames.arp_request(frames.BROADCAST_MAC, asker.mac, asker.ip, target)
        state.switches[origin[0]].send(origin[1], request)  # a host of another subnet may share the sender's port
        await self._flooder.flood(request, origin, lambda: target in state.hosts)
        await asyncio.sleep(seconds + state.round_trip())
        if self._waiting.by_key.get(target) is not queue:
            return
        lost = []
        for data, frame, at in self._waiting.take(target):
            if state.labels and (owner := state.station(data.dst_mac) or self._gateways.late_router(data, at)):
                self._retry(data._replace(dst_mac=owner.mac), frames.readdress(frame, owner.mac), at)
            elif state.labels and data.dst_mac != frames.FABRIC_MAC:
                self._flooder.carry(frame, at)  # even to a MAC that was taken for a gateway's, as a router may have it
            else:
                self._metrics.discard(at[0], "unknown_host")
                lost.append(at)
        for at in dict.fromkeys(lost):
            self._gateways.look_for_router(target, at)

    def on_host(self, host: Host) -> None:
        for waiting in self._waiting.take(host.ip):
            self._retry(*waiting)

    def _retry(self, data: Data, frame: bytes, at: Port) -> None:
        if reason := self.from_host(data, frame, at):
            self._metrics.discard(at[0], reason)
