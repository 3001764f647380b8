"""Decides who gets each packet-in. What only a switch may say is believed only from a link or the CPU port."""

import logging

from controller.metrics import Metrics
from controller.network import frames
from controller.network.cluster import Cluster
from controller.network.frames import Arp, Broadcast, Ipv4, MarkerReport, Probe, Silence
from controller.network.hosts import Hosts
from controller.network.liveness import Liveness
from controller.network.model import Host, Port
from controller.network.probes import Prober
from controller.network.state import NetworkState
from controller.setup.arp import ArpRelay
from controller.setup.first_packets import FirstPackets
from controller.setup.flooder import Flooder
from controller.update.markers import Markers
from topo.inventory import CPU_PORT

log = logging.getLogger(__name__)

MAX_FRAME = 9216


class Dispatch:
    def __init__(
        self,
        state: NetworkState,
        prober: Prober,
        liveness: Liveness,
        hosts: Hosts,
        flooder: Flooder,
        arp: ArpRelay,
        first_packets: FirstPackets,
        markers: Markers,
        metrics: Metrics,
        cluster: Cluster,
    ) -> None:
        self._state = state
        self._prober = prober
        self._liveness = liveness
        self._hosts = hosts
        self._flooder = flooder
        self._arp = arp
        self._first_packets = first_packets
        self._markers = markers
        self._metrics = metrics
        self._unlisted: set[Port] = set()
        self._cluster = cluster
        # A probe or a marker may turn up at a switch of another controller than the one that waits for it.
        cluster.subscribe("marker", lambda told: markers.on_report(MarkerReport(*told["report"])))
        cluster.subscribe("probe", lambda told: prober.arrived(bytes.fromhex(told["nonce"]), tuple(told["at"])))

    def on_packet(self, switch: str, port: int, frame: bytes) -> None:
        self._metrics.packet_ins.inc()
        try:
            if reason := self._handle(frame, (switch, port)):
                self._metrics.discarded.labels(reason).inc()
        except Exception:
            log.exception("a frame from %s port %d could not be handled", switch, port)

    def _handle(self, frame: bytes, at: Port) -> str | None:
        """Returns why the frame was discarded, if it was."""
        message = frames.parse(frame) if len(frame) <= MAX_FRAME else None
        if message is None:
            return "malformed"
        if isinstance(message, Probe | MarkerReport | Silence):
            return self.on_signal(message, at)
        state, (switch, port) = self._state, at
        if port in state.link_ports[switch]:
            if isinstance(message, Ipv4):
                self._first_packets.handle(message, frame, at)
            elif isinstance(message, Arp):
                self._arp.hop(message, frame, at)
            return None
        if port not in state.inventory.switches[switch].ports:
            if at not in self._unlisted:
                self._unlisted.add(at)
                log.warning("%s has traffic on port %d, which the inventory does not list; it is ignored", *at)
            return "unlisted_port"
        return self._from_host(message, frame, at)

    def on_signal(self, message: Probe | MarkerReport | Silence, at: Port) -> str | None:
        if isinstance(message, Silence):
            if at[1] == CPU_PORT:
                self._liveness.on_silence(at[0], message.ports)
        elif isinstance(message, MarkerReport):
            if not self._markers.on_report(message):
                self._cluster.tell("marker", {"report": message})
        elif message.origin != self._prober.origin and not self._cluster.alone:
            self._cluster.tell("probe", {"nonce": message.nonce.hex(), "at": at}, to=message.origin)
        elif not self._prober.arrived(message.nonce, at):
            return "stale_probe"
        return None

    def _from_host(self, message: Ipv4 | Arp | Broadcast, frame: bytes, at: Port) -> str | None:
        dst_mac = int.from_bytes(frame[:6])
        if dst_mac >> 16 == frames.TAG_PREFIX:
            return "tagged"
        if frames.is_group(dst_mac) and self._flooder.is_echo(frame, at):
            return "echo"
        if not isinstance(message, Broadcast):
            ip, mac = (
                (message.src, message.src_mac) if isinstance(message, Ipv4) else (message.sender, message.sender_mac)
            )
            # Address 0 is that of a host that has none yet: it may broadcast, and is not learnt.
            if not (self._hosts.heard(Host(ip, mac, *at)) if ip else mac != frames.FABRIC_MAC):
                return "refused_host"
        if isinstance(message, Arp):
            self._arp.from_host(message, frame, at)
        elif isinstance(message, Ipv4) and not frames.is_group(dst_mac):
            self._first_packets.handle(message, frame, at)
        else:
            self._flooder.broadcast(frame, at)
        return None
