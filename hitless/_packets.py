"""Between scapy's packets and the frames of a lab's hosts."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from ipaddress import ip_address
from typing import Any

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Ether
from scapy.packet import Packet

from controller.multicast.messages import mac_of
from topo.errors import InputError
from topo.graph import Host
from topo.wiring import ipv6_addresses

KEPT = 10_000  # frames for each host
BROADCAST = "ff:ff:ff:ff:ff:ff"
POLL_SECONDS = 0.005

Pattern = Packet | type[Packet] | Callable[[Any], object] | None


class Addresses:
    """Fills in what a packet leaves out. Scapy would take this machine's addresses, and ask its network for MACs."""

    def __init__(self, hosts: Sequence[Host]) -> None:
        self._ipv6 = ipv6_addresses(hosts)
        self._macs = {ip_address(ip): host.mac for host in hosts for ip in (host.ip, self._ipv6[host.name])}

    def frames(self, packet: Packet | bytes, sender: Host) -> Iterator[bytes]:
        if isinstance(packet, bytes | bytearray):
            yield bytes(packet)
            return
        if not isinstance(packet, Packet):
            raise InputError(f"a host sends scapy packets or bytes, not {type(packet).__name__}")
        whole = packet.copy() if isinstance(packet, Ether) else Ether() / packet
        _fill(whole, src=sender.mac)
        if ARP in whole:
            _fill(whole[ARP], hwsrc=sender.mac, psrc=sender.ip)
        layer = next((type(part) for part in whole.iterpayloads() if type(part) in (IP, IPv6)), None)
        if layer:
            _fill(whole[layer], src=sender.ip if layer is IP else self._ipv6[sender.name])
        for frame in whole:  # a field with several values stands for several packets
            _fill(frame, dst=self._mac_of(frame[layer].dst) if layer else BROADCAST)
            try:
                data = bytes(frame)
            except ValueError as error:
                raise InputError(f"scapy cannot build the packet: {str(error).splitlines()[0].rstrip(':')}") from None
            yield data

    def _mac_of(self, text: str) -> str:
        ip = ip_address(text)
        if ip.is_multicast:
            return mac_of(int(ip)).hex(":")
        return self._macs.get(ip) or BROADCAST


def _fill(layer: Packet, **values: object) -> None:
    for name, value in values.items():
        if layer.fields.get(name) is None:
            layer.setfieldval(name, value)


def captured(frame: bytes, nanoseconds: int) -> Packet:
    packet = Ether(frame)
    packet.time = nanoseconds / 1e9
    return packet


def matches(packet: Packet, pattern: Pattern) -> bool:
    """A packet as a pattern asks for its layers, in that order, with the fields that were given."""
    if pattern is None:
        return True
    if isinstance(pattern, type):
        return pattern in packet
    if not isinstance(pattern, Packet):
        return bool(pattern(packet))
    for wanted in pattern.iterpayloads():
        found = next((layer for layer in packet.iterpayloads() if _has_fields(layer, wanted)), None)
        if found is None:
            return False
        packet = found.payload
    return True


def _has_fields(layer: Packet, wanted: Packet) -> bool:
    if wanted.name == "Raw":
        # Scapy may have taken the payload for the protocol that usually has its port.
        padding = layer.getlayer("Padding")
        return bytes(layer).removesuffix(bytes(padding) if padding else b"") == bytes(wanted.load)
    return type(layer) is type(wanted) and all(
        layer.getfieldval(name) == value for name, value in wanted.fields.items()
    )


class Inbox:
    """What has arrived at a host and has not been taken. `arrived` is filled by another thread."""

    def __init__(self) -> None:
        self.arrived: deque[bytes] = deque(maxlen=KEPT)
        self.unclaimed: deque[Packet] = deque(maxlen=KEPT)

    def take(self, pattern: Pattern, seconds: float) -> Packet | None:
        """The first packet that matches, waiting so long for one."""
        deadline = time.monotonic() + seconds
        for index, packet in enumerate(self.unclaimed):
            if matches(packet, pattern):
                del self.unclaimed[index]
                return packet
        while True:
            last_look = time.monotonic() >= deadline
            for _ in range(len(self.arrived)):
                if matches(packet := Ether(self.arrived.popleft()), pattern):
                    return packet
                self.unclaimed.append(packet)
            if last_look:
                return None
            time.sleep(POLL_SECONDS)

    def take_all(self, pattern: Pattern) -> list[Packet]:
        packets = [*self.unclaimed, *(Ether(self.arrived.popleft()) for _ in range(len(self.arrived)))]
        self.unclaimed.clear()
        return [packet for packet in packets if matches(packet, pattern)]
