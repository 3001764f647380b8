"""A simulated host: ARP, a default gateway, ICMP echo and UDP."""

import asyncio
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from socket import inet_aton

from topo.graph import Host
from topo.lab import packets
from topo.lab.cables import ETHERNET_HEADER, VLAN_TAG
from topo.lab.following import commanded_arp
from topo.lab.memory.neighbours import Neighbours
from topo.lab.options import DEFAULT_MTU
from topo.lab.station import Receiver, Station


class SimulatedHost(Station):
    def __init__(self, host: Host, mtu: int = DEFAULT_MTU, static_arp: dict[str, str] | None = None) -> None:
        super().__init__(host)
        self._largest_frame = ETHERNET_HEADER + VLAN_TAG + mtu
        self.transmit: Receiver = lambda frame: None  # until it is plugged in
        self._gateway = inet_aton(host.gateway) if host.gateway else None
        self._own_mac, self._own_ip = packets.mac_bytes(self.mac), inet_aton(self.ip)
        self._neighbours = Neighbours(self._ask, self._emit)
        self._time = asyncio.get_running_loop().time
        self._taps: list[Receiver] = []
        self._echoes: dict[tuple[bytes, bytes], asyncio.Future[float]] = {}
        self._ports: dict[int, Receiver | None] = {}
        self._idents = itertools.count(1)
        # Commands need a real host, but their static ARP entries decide what it sends.
        for ip, mac in ((static_arp or {}) | commanded_arp(host)).items():
            self._neighbours.static[inet_aton(ip)] = packets.mac_bytes(mac)

    async def ping(self, ip: str, timeout: float) -> float | None:
        key = target, body = inet_aton(ip), packets.echo_body(next(self._idents))
        reply = self._echoes[key] = asyncio.get_running_loop().create_future()
        start = self._time()
        try:
            if not self._send_ip(target, packets.ICMP, packets.echo(packets.ECHO_REQUEST, body)):
                return None
            await asyncio.wait([reply], timeout=timeout)
            return reply.result() - start if reply.done() else None
        finally:
            self._echoes.pop(key, None)

    def open_udp(self, receiver: Receiver | None = None) -> "_Port":
        # Never a number just closed, whose stragglers may still arrive.
        number = next(n for i in self._idents if (n := 32768 + i % 28000) not in self._ports)
        self._ports[number] = receiver
        return _Port(self, number)

    def send(self, frame: bytes) -> None:
        self.transmit(frame)

    def tap(self, receiver: Receiver) -> Callable[[], None]:
        self._taps.append(receiver)
        return lambda: self._taps.remove(receiver)

    async def forget_neighbours(self) -> None:
        self._neighbours.forget()

    async def readdress(self, mac: str, ip: str, prefix: int) -> None:
        self.mac, self.ip, self.prefix = mac, ip, prefix
        self._own_mac, self._own_ip = packets.mac_bytes(mac), inet_aton(ip)
        self._neighbours.forget()

    def receive(self, frame: bytes) -> None:
        if len(frame) > self._largest_frame:
            return
        for tap in self._taps:
            tap(frame)
        unicast = frame[:6] == self._own_mac
        if unicast or frame[:6] == packets.BROADCAST_MAC:
            if frame[12:14] == packets.ETHERTYPE_IPV4:
                self._receive_ip(frame[ETHERNET_HEADER:])
            elif frame[12:14] == packets.ETHERTYPE_ARP:
                self._receive_arp(frame[ETHERNET_HEADER:], unicast)

    def _receive_arp(self, packet: bytes, unicast: bool) -> None:
        if len(packet) < packets.ARP.size or not packet.startswith(packets.ARP_PREAMBLE):
            return
        _, operation, mac, ip, _, target = packets.ARP.unpack_from(packet)
        if ip == self._own_ip:
            return
        asked = operation == packets.ARP_REQUEST and target == self._own_ip
        if asked:
            self._send_arp(packets.ARP_REPLY, mac, mac, ip)
        if any(ip):  # a probe from 0.0.0.0 teaches nothing
            self._neighbours.heard(ip, mac, create=asked, confirmed=unicast and operation == packets.ARP_REPLY)

    def _receive_ip(self, packet: bytes) -> None:
        if len(packet) < packets.IPV4.size:
            return
        first, _, length, _, fragment, _, protocol, _, src, dst = packets.IPV4.unpack_from(packet)
        start = (first & 15) * 4
        if first >> 4 != 4 or not packets.IPV4.size <= start <= length - 8 or length > len(packet):
            return
        if dst != self._own_ip or fragment & 0x3FFF or packets.checksum(packet[:start]):
            return
        payload = packet[start:length]
        if protocol == packets.UDP:
            if receiver := self._ports.get(int.from_bytes(payload[2:4])):
                receiver(payload[packets.UDP_HEADER.size :])
        elif protocol == packets.ICMP and not packets.checksum(payload):
            if payload[0] == packets.ECHO_REQUEST:
                self._send_ip(src, packets.ICMP, packets.echo(packets.ECHO_REPLY, payload[4:]))
            elif payload[0] == packets.ECHO_REPLY and (reply := self._echoes.pop((src, payload[4:]), None)):
                reply.set_result(self._time())

    def _send_ip(self, dst: bytes, protocol: int, payload: bytes) -> bool:
        """False if there is no route."""
        packet = packets.ipv4(self._own_ip, dst, protocol, next(self._idents) & 0xFFFF, payload)
        if dst == self._own_ip:
            self._receive_ip(packet)
            return True
        remote = (int.from_bytes(dst) ^ int.from_bytes(self._own_ip)) >> (32 - self.prefix)
        if next_hop := self._gateway if remote else dst:
            self._neighbours.send(next_hop, packet)
        return next_hop is not None

    def _ask(self, to: bytes, ip: bytes) -> None:
        self._send_arp(packets.ARP_REQUEST, to, bytes(6), ip)

    def _send_arp(self, operation: int, to: bytes, mac: bytes, ip: bytes) -> None:
        body = packets.ARP.pack(packets.ARP_PREAMBLE, operation, self._own_mac, self._own_ip, mac, ip)
        self.transmit(to + self._own_mac + packets.ETHERTYPE_ARP + body)

    def _emit(self, to: bytes, packet: bytes) -> None:
        self.transmit(to + self._own_mac + packets.ETHERTYPE_IPV4 + packet)


@dataclass(slots=True)
class _Port:
    host: SimulatedHost
    number: int

    def send(self, payload: bytes, ip: str, port: int) -> None:
        header = packets.UDP_HEADER.pack(self.number, port, packets.UDP_HEADER.size + len(payload), 0)
        self.host._send_ip(inet_aton(ip), packets.UDP, header + payload)

    def close(self) -> None:
        del self.host._ports[self.number]
