"""Between scapy's packets and the frames of a lab's hosts."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Ether
from scapy.packet import NoPayload, Packet

from topo.errors import InputError
from topo.graph import Host

KEPT = 10_000  # frames for each host
BROADCAST = "ff:ff:ff:ff:ff:ff"
POLL_SECONDS = 0.005

Pattern = Packet | type[Packet] | Callable[[Any], object] | None


def frames_of(packet: Packet | bytes, sender: Host, hosts: Sequence[Host]) -> Iterator[bytes]:
    """Fills in the addresses that were left out. Scapy would take this machine's own, and ask its network for MACs."""
    if isinstance(packet, bytes | bytearray):
        yield bytes(packet)
        return
    if not isinstance(packet, Packet):
        raise InputError(f"a host sends scapy packets or bytes, not {type(packet).__name__}")
    whole = packet if isinstance(packet, Ether) else Ether() / packet
    for frame in whole.copy():  # a field with several values stands for several packets
        _fill(frame, src=sender.mac)
        target = None
        if ARP in frame:
            _fill(frame[ARP], hwsrc=sender.mac, psrc=sender.ip)
        elif IP in frame:
            _fill(frame[IP], src=sender.ip)
            target = next((host.mac for host in hosts if host.ip == frame[IP].dst), None)
        elif IPv6 in frame:
            _fill(frame[IPv6], src="::")
        _fill(frame, dst=target or BROADCAST)
        yield bytes(frame)


def _fill(layer: Packet, **values: object) -> None:
    for name, value in values.items():
        if layer.fields.get(name) is None:
            layer.setfieldval(name, value)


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
    if wanted.name == "Raw" and not isinstance(layer, NoPayload):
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
