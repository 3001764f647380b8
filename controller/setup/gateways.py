"""The fabric stands in for a gateway that a host names and that no host is, until one is. It answers ARP and pings
for it, and the switches route by IPv4 destination what is sent to its MAC.

The switches also confirm that MAC whenever a host checks it, so a host that has it never asks for the real owner
again. The controller therefore stores whom it has told what, asks in their place, and corrects them.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from controller import clock, timing
from controller.network import frames
from controller.network.frames import FABRIC_MAC, Arp, Data, arp_request
from controller.network.model import Host, Port
from controller.network.state import NetworkState
from controller.setup.flooder import COPIES_A_SECOND, Flooder
from controller.tasks import Tasks

MAX_A_PORT = {"macs": 16, "addresses": 16, "told": 256}  # the oldest give way
NOBODY = 0xFFFF_FFFF  # an address that no host answers for


class Told(NamedTuple):
    """The host `asker` was told, at this port, that `address` has the fabric's MAC."""

    at: Port
    address: int
    asker: int


class Gateways:
    def __init__(self, state: NetworkState, flooder: Flooder, tasks: Tasks) -> None:
        self._state = state
        self._flooder = flooder
        self._tasks = tasks
        self._listed = {frames.ip_number(host.gateway) for host in state.inventory.hosts if host.gateway}
        self._latest: dict[Port, tuple[int, float]] = {}  # the last address that a port was answered for, and when
        self._unused: set[Port] = set()  # the ports that have sent no first packet to the fabric's MAC since
        self._asked: dict[int, float] = {}  # when each address's owner was last looked for
        self._rest_until = 0.0
        state.on_host.append(self._on_host)
        tasks.repeat("gateways", self._review, timing.FIND_GATEWAY)

    # Standing in

    def answer(self, request: Arp, at: Port) -> None:
        """Only a listed gateway replies. Any other address may be free, and a DHCP server may be checking just that.

        So the asker gets a request from that address instead. A kernel that waits for the address takes the MAC from
        it, and a program that waits for a reply hears none.
        """
        if request.target in self._listed:
            frame = frames.gateway_reply(request)
        else:
            frame = arp_request(request.sender_mac, FABRIC_MAC, request.target, NOBODY)
        self._state.switches[at[0]].send(at[1], frame)
        self._remember(at, "told", [request.target, request.sender])
        self._latest[at] = request.target, clock.now()
        self._unused.add(at)

    def answer_ping(self, packet: Data, frame: bytes, at: Port) -> bool:
        """An absent host gets the fabric's MAC too, but only a gateway answers pings."""
        if self._is_gateway(packet.dst, at) and (reply := frames.echo_reply(frame)):
            self._state.switches[at[0]].send(at[1], reply)
            return True
        return False

    def note_routed(self, packet: Data, at: Port) -> None:
        """Learns from a packet that is sent to no host's MAC."""
        if packet.dst_mac == FABRIC_MAC:
            if at in self._unused:
                self._unused.remove(at)
                address, when = self._latest[at]
                direct = any(told.address == packet.dst for told in self._told_at(at))
                if not direct and clock.now() - when < timing.GATEWAY_USE:
                    self._remember(at, "addresses", address)
        elif packet.dst_mac != frames.BROADCAST_MAC and self._state.labels and packet.dst in self._state.hosts:
            self._remember(at, "macs", packet.dst_mac)  # as a static ARP entry gives it

    def _is_gateway(self, address: int, at: Port) -> bool:
        return address in self._listed or address in self._state.gateways_at(at)["addresses"]

    def _remember(self, at: Port, what: str, value: object) -> None:
        used = self._state.gateways_at(at)
        if value not in (known := used.get(what, [])):
            if what == "told":  # a scan of the subnet must not push the gateway out
                known = sorted(known, key=lambda told: self._is_gateway(told[0], at))
            self._state.save_gateways(at, used | {what: [*known, value][-MAX_A_PORT[what] :]})

    def _forget(self, at: Port, what: str, value: object) -> None:
        used = self._state.gateways_at(at)
        if value in used[what]:
            self._state.save_gateways(at, used | {what: [other for other in used[what] if other != value]})

    # Stepping aside

    def _ports(self) -> list[Port]:
        """Those with a record that are this controller's."""
        state = self._state
        ours = (name for name in state.gateways if name in state.switches and state.switches[name].local)
        return [(name, port) for name in ours for port in state.gateways[name]]

    def _told_at(self, *ports: Port) -> Iterator[Told]:
        return (Told(at, *told) for at in ports for told in self._state.gateways_at(at).get("told", ()))

    def late_router(self, packet: Data, at: Port) -> Host | None:
        """For a packet to the fabric's MAC whose address nobody has: its gateway, if that has only just answered."""
        address, when = self._latest.get(at, (0, 0.0))
        waited = clock.now() - when - 2 * self._state.round_trip()
        recent = packet.dst_mac == FABRIC_MAC and waited < timing.GATEWAY_USE + timing.FIND_ROUTED
        return self._state.hosts.get(address) if recent else None

    def look_for_router(self, lost: int, at: Port) -> None:
        """A packet for this address went nowhere, though a router that we stand in for might have known the way."""
        hosts, told = self._state.hosts_at[at], list(self._told_at(*self._ports()))
        if not any(each.address == lost and each.asker in hosts for each in told):  # or it was sent to no gateway
            self._ask(each for each in told if each.asker in hosts)

    async def _review(self) -> None:
        """Looks for one gateway's owner. It also corrects the hosts that could not be reached when one turned up."""
        state, told = self._state, list(self._told_at(*self._ports()))
        self._asked = {each.address: self._asked[each.address] for each in told if each.address in self._asked}
        self._correct(told)
        if told and clock.now() >= self._rest_until:
            self._rest_until = clock.now() + len(self._flooder.ports()) / COPIES_A_SECOND
            self._ask(each for each in told if self._is_gateway(each.address, each.at) and each.asker in state.hosts)

    def _ask(self, candidates: Iterable[Told]) -> None:
        """Asks for the address whose turn it is. It does so in a host's name, since proxy ARP answers no probe."""
        if told := min(candidates, key=lambda each: self._asked.get(each.address, 0.0), default=None):
            asker, self._asked[told.address] = self._state.hosts[told.asker], clock.now()
            request = arp_request(frames.BROADCAST_MAC, asker.mac, asker.ip, told.address)
            self._tasks.spawn(self._flooder.flood(request, asker.place))

    def _correct(self, candidates: Iterable[Told]) -> None:
        """Announces the owners that are known by now. Linux would ignore a reply for a second after the last one."""
        state = self._state
        for at, address, asker_ip in candidates:
            owner, asker = state.hosts.get(address), state.hosts.get(asker_ip)
            if owner and asker and state.responsive(asker.switch):
                state.switches[asker.switch].send(asker.port, arp_request(asker.mac, owner.mac, address, address))
                self._forget(at, "told", [address, asker_ip])

    def _on_host(self, host: Host) -> None:
        """It may have an address or a MAC that was taken for a gateway's."""
        ports = self._ports()
        self._correct([told for told in self._told_at(*ports) if told.address == host.ip])
        for at in ports:
            self._forget(at, "macs", host.mac)
