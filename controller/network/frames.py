"""The few frames that the controller reads and writes. The layouts are those of p4src/include/headers.p4."""

import struct
from enum import IntEnum
from ipaddress import IPv4Address
from typing import NamedTuple

BROADCAST_MAC = 0xFFFF_FFFF_FFFF
FABRIC_MAC = 0x0248_4CFF_0001  # the controller's own, and every gateway's
TAG_PREFIX = 0x0248_4C00
MARKER_PADDING = bytes(1100)
NONCE_BYTES = 16

_IPV4, _ARP, _SIGNAL = b"\x08\x00", b"\x08\x06", b"\x88\xb5"
_PROBE, _BEAT, _MARKER, _TOKEN = b"\x01", b"\x02", b"\x03", b"\x04"
_ARP_FOR_IPV4 = b"\x00\x01\x08\x00\x06\x04"
_ARP_BODY = struct.Struct("!H6sI6sI")
_MARKER_BODY = struct.Struct("!IIHBHQBI")


class Outcome(IntEnum):
    PASSED = 0
    RELEASED = 1
    GAVE_UP = 2
    ASTRAY = 3
    PAUSED = 4


class Ipv4(NamedTuple):
    dst_mac: int
    src_mac: int
    src: int
    dst: int


class Arp(NamedTuple):
    dst_mac: int
    request: bool
    sender_mac: int
    sender: int
    target: int


class Probe(NamedTuple):
    nonce: bytes
    origin: str  # the controller that waits for it


class Silence(NamedTuple):
    ports: int  # a bit for each port that was not heard since the last beat


class MarkerReport(NamedTuple):
    secret: int
    outcome: int
    held: int


class Broadcast(NamedTuple):
    """Neither ARP nor IPv4."""


def parse(frame: bytes) -> Ipv4 | Arp | Probe | Silence | MarkerReport | Broadcast | None:
    """None for what is truncated, or makes no sense."""
    ether_type = frame[12:14]
    dst_mac = int.from_bytes(frame[:6])
    if ether_type == _IPV4:
        if len(frame) < 34 or frame[14] >> 4 != 4 or not 20 <= (frame[14] & 15) * 4 <= len(frame) - 14:
            return None
        return Ipv4(dst_mac, int.from_bytes(frame[6:12]), int.from_bytes(frame[26:30]), int.from_bytes(frame[30:34]))
    if ether_type == _ARP:
        if len(frame) < 42 or frame[14:20] != _ARP_FOR_IPV4:
            return None
        operation, sender_mac, sender, _, target = _ARP_BODY.unpack_from(frame, 20)
        return Arp(dst_mac, operation == 1, int.from_bytes(sender_mac), sender, target) if operation in (1, 2) else None
    if ether_type == _SIGNAL:
        return _parse_signal(frame[14:15], frame[15:])
    return Broadcast() if dst_mac == BROADCAST_MAC and len(frame) >= 14 else None


def _parse_signal(kind: bytes, body: bytes) -> Probe | Silence | MarkerReport | None:
    if kind == _PROBE and len(body) >= NONCE_BYTES:
        return Probe(body[:NONCE_BYTES], body[NONCE_BYTES:].rstrip(b"\0").decode(errors="replace"))
    if kind == _BEAT and len(body) >= 32:
        return Silence(int.from_bytes(body[:32]))
    if kind in (_MARKER, _TOKEN) and len(body) >= _MARKER_BODY.size:
        return MarkerReport(*_MARKER_BODY.unpack_from(body)[-3:])
    return None


def readdress(frame: bytes, dst_mac: int) -> bytes:
    return dst_mac.to_bytes(6) + frame[6:]


def tagged(tag: int) -> int:
    """The destination MAC of a packet between switches."""
    return TAG_PREFIX << 16 | tag


def _from_fabric(dst_mac: int, ether_type: bytes, body: bytes) -> bytes:
    return (dst_mac.to_bytes(6) + FABRIC_MAC.to_bytes(6) + ether_type + body).ljust(60, b"\0")


def arp_probe(target: int) -> bytes:
    """Asks from address 0.0.0.0, which hosts of any subnet answer and none remembers (RFC 5227)."""
    return _from_fabric(BROADCAST_MAC, _ARP, _ARP_FOR_IPV4 + _ARP_BODY.pack(1, FABRIC_MAC.to_bytes(6), 0, b"", target))


def gateway_reply(request: Arp) -> bytes:
    body = _ARP_BODY.pack(2, FABRIC_MAC.to_bytes(6), request.target, request.sender_mac.to_bytes(6), request.sender)
    return _from_fabric(request.sender_mac, _ARP, _ARP_FOR_IPV4 + body)


def probe(nonce: bytes, origin: str) -> bytes:
    return _from_fabric(FABRIC_MAC, _SIGNAL, _PROBE + nonce + origin.encode())


def heartbeat(ports: int) -> bytes:
    return _from_fabric(FABRIC_MAC, _SIGNAL, _BEAT + ports.to_bytes(32))


def marker(
    flow: tuple[int, int], tag: int, hops: int, secret: int, hold: tuple[int, int] = (0, 0), most: int = 0
) -> bytes:
    """Crosses `hops` switches by the flow's rules, and at the next opens the `hold` of that port and tag.

    It releases at `most` so many packets, or all if that is 0.
    """
    body = _MARKER_BODY.pack(*flow, hops, *hold, secret, 0, most)
    return _from_fabric(tagged(tag), _SIGNAL, _MARKER + body + MARKER_PADDING)


def is_group(mac: int) -> bool:
    return bool(mac >> 40 & 1)


def could_be_host(ip: int, mac: int) -> bool:
    first = ip >> 24
    return 0 < first < 224 and first != 127 and mac != 0 and not is_group(mac) and mac >> 24 != FABRIC_MAC >> 24


def ip_text(ip: int) -> str:
    return f"{ip >> 24}.{ip >> 16 & 255}.{ip >> 8 & 255}.{ip & 255}"


def ip_number(text: str) -> int:
    return int(IPv4Address(text))


def mac_text(mac: int) -> str:
    return mac.to_bytes(6).hex(":")
