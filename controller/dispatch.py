"""Decides who gets each packet-in. What only a switch may say is believed only from a link or the CPU port."""

import logging

from controller.failover.service import Failover
from controller.metrics import Metrics
from controller.multicast.service import Multicast
from controller.network import frames
from controller.network.cluster import Cluster
from controller.network.frames import Alarm, Arp, Data, MarkerReport, Neighbour, Signal, Silence
from controller.network.hosts import Hosts
from controller.network.liveness import Liveness
from controller.network.model import Host, Port
from controller.network.probes import Prober
from controller.network.state import NetworkState
from controller.setup.flooder import Flooder
from controller.setup.modes import Setup
from controller.update.markers import Markers
from topo.inventory import CPU_PORT

log = logging.getLogger(__name__)


class Dispatch:
    def __init__(
        self,
        state: NetworkState,
        prober: Prober,
        liveness: Liveness,
        failover: Failover,
        hosts: Hosts,
        flooder: Flooder,
        multicast: Multicast,
        setup: Setup,
        markers: Markers,
        metrics: Metrics,
        cluster: Cluster,
    ) -> None:
        self._state = state
        self._prober = prober
        self._liveness = liveness
        self._failover = failover
        self._hosts = hosts
        self._flooder = flooder
        self._multicast = multicast
        self._setup = setup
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
                self._metrics.discard(switch, reason)
        except Exception:
            log.exception("a frame from %s port %d could not be handled", switch, port)

    def _handle(self, frame: bytes, at: Port) -> str | None:
        """Returns why the frame was discarded, if it was."""
        message = frames.parse(frame)
        state, (switch, port) = self._state, at
        if message is None:
            return "malformed"
        if isinstance(message, Signal):
            return self.on_signal(message, at)
        if port == CPU_PORT:
            return self._multicast.on_copy(frame, switch)
        label = frames.label_of(frame, state.labels)
        if port in state.link_ports[switch]:
            if label:
                return self._setup.first_packets.from_link(label, frame, at)
            if isinstance(message, Arp):
                return self._setup.arp.from_link(message, frame, at)
            return "not_carried"
        if label and not state.station(message.dst_mac):  # from a host, or over a link that has not been found yet
            return "tagged"
        if port not in state.inventory.switches[switch].ports:
            if at not in self._unlisted:
                self._unlisted.add(at)
                log.warning("%s has traffic on port %d, which the inventory does not list; it is ignored", *at)
            return "unlisted_port"
        return self._from_host(message, frame, at)

    def on_signal(self, message: Signal, at: Port) -> str | None:
        if isinstance(message, Silence):
            if at[1] == CPU_PORT:
                self._liveness.on_silence(at[0], message.ports)
        elif isinstance(message, Alarm):
            self._failover.on_alarm(message, at)
        elif isinstance(message, MarkerReport):
            if not self._markers.on_report(message):
                self._cluster.tell("marker", {"report": message})
        elif message.origin != self._prober.origin and not self._cluster.alone:
            self._cluster.tell("probe", {"nonce": message.nonce.hex(), "at": at}, to=message.origin)
        elif not self._prober.arrived(message.nonce, at):
            return "stale_probe"
        return None

    def _from_host(self, message: Data | Arp | Neighbour, frame: bytes, at: Port) -> str | None:
        if self._flooder.is_echo(frame, at):
            return "echo"
        if not self._learn(message, at):
            return "refused_host"
        if isinstance(message, Arp):
            return self._arp_from_host(message, frame, at)
        if isinstance(message, Neighbour):
            self._setup.neighbours.from_host(message, frame, at)
        elif not message.multicast:
            return self._setup.first_packets.from_host(message, frame, at)
        else:
            return self._multicast.from_host(frame, at)
        return None

    def _arp_from_host(self, arp: Arp, frame: bytes, at: Port, checked: bool = False) -> str | None:
        """Hosts believe any ARP that they get, so one that takes another's address waits until that host is asked."""

        def again() -> None:
            if reason := self._arp_from_host(arp, frame, at, checked=True):
                self._metrics.discard(at[0], reason)

        owner = self._state.hosts.get(arp.sender)
        if owner is None or owner.mac == arp.sender_mac:
            self._setup.arp.from_host(arp, frame, at)
        elif checked or not self._hosts.after_check(arp.sender, again):
            return "refused_host"
        return None

    def _learn(self, message: Data | Arp | Neighbour, at: Port) -> bool:
        if isinstance(message, Data):
            return self._hosts.heard(message.src_mac, at, message.src, not message.multicast)
        if isinstance(message, Neighbour):
            return self._hosts.heard(message.src_mac, at)
        if message.sender:
            return self._hosts.claimed(Host(message.sender, message.sender_mac, *at), message.announces)
        return self._hosts.heard(message.sender_mac, at)  # it checks whether an address is free
