"""The fabric stands in for any gateway that a host names and that no host is: it answers ARP and pings for it, and
the switches route by IPv4 destination what is sent to its MAC."""

from controller import clock, timing
from controller.network import frames
from controller.network.frames import Arp, Data
from controller.network.model import Host, Port
from controller.network.state import NetworkState

MAX_A_PORT = 16  # of the gateways' MACs, and of their addresses; the oldest give way
MAX_ANSWERS = 4096


class Gateways:
    def __init__(self, state: NetworkState) -> None:
        self._state = state
        self._listed = {frames.ip_number(host.gateway) for host in state.inventory.hosts if host.gateway}
        self._answered: dict[int, dict[Port, Arp]] = {}  # by the address that was asked for
        self._latest: dict[Port, tuple[int, float]] = {}  # the last address that a port was answered for, and when
        state.on_host.append(self._give_way)

    def answer(self, request: Arp, at: Port) -> None:
        """Safe even if the address is a slow host's: packets to this MAC are routed, and so reach that host too."""
        self._state.switches[at[0]].send(at[1], frames.gateway_reply(request))
        self._answered.setdefault(request.target, {})[at] = request
        self._latest[at] = request.target, clock.now()
        if len(self._answered) > MAX_ANSWERS:
            del self._answered[next(iter(self._answered))]

    def answer_ping(self, packet: Data, frame: bytes, at: Port) -> bool:
        """ARP is answered for an absent host too, but a ping only for an address that is known to be a gateway."""
        known = packet.dst in self._listed or packet.dst in self._state.gateways_at(at)["addresses"]
        if known and (reply := frames.echo_reply(frame)):
            self._state.switches[at[0]].send(at[1], reply)
            return True
        return False

    def note_routed(self, packet: Data, at: Port) -> None:
        """Learns from a packet that is sent to no host's MAC, for a host that exists."""
        if packet.dst_mac == frames.FABRIC_MAC:
            address, when = self._latest.pop(at, (packet.dst, 0.0))
            if address != packet.dst and packet.dst not in self._answered and clock.now() - when < timing.GATEWAY_USE:
                self._remember(at, "addresses", address)
        elif packet.dst_mac != frames.BROADCAST_MAC and self._state.labels:
            self._remember(at, "macs", packet.dst_mac)  # as a static ARP entry gives it

    def _remember(self, at: Port, what: str, value: int) -> None:
        used = self._state.gateways_at(at)
        if value not in (known := used[what]):
            self._state.save_gateways(at, used | {what: [*known, value][-MAX_A_PORT:]})

    def _give_way(self, host: Host) -> None:
        """A host has turned up with an address or a MAC that was taken for a gateway's."""
        state = self._state
        for (switch, port), request in self._answered.pop(host.ip, {}).items():
            if (switch, port) != host.place:
                state.switches[switch].send(port, frames.gateway_reply(request, host.mac))
        for switch, ports in state.gateways.items():
            for port, used in ports.items():
                if host.mac in used["macs"] and switch in state.switches and state.switches[switch].local:
                    state.save_gateways((switch, port), used | {"macs": [m for m in used["macs"] if m != host.mac]})
