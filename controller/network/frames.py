"""The few frames that the controller reads and writes. The layouts are those of p4src/include/headers.p4."""

import struct
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

BROADCAST_MAC = 0xFFFF_FFFF_FFFF
FABRIC_MAC = 0x0248_4CFF_0001  # the controller's own, and every gateway's
MARKER_PREFIX = 0x0248_4C00
MARKER_PADDING = bytes(1079)
NONCE_BYTES = 16

_IPV4, _ARP, _IPV6, _SIGNAL = b"\x08\x00", b"\x08\x06", b"\x86\xdd", b"\x88\xb5"
_BROADCAST, _FABRIC = BROADCAST_MAC.to_bytes(6), FABRIC_MAC.to_bytes(6)
_LABEL, _BROADCAST_LABEL = b"\x0a\x48", b"\x0e\x48"
_ICMP, _ICMPV6, _ECHO_REQUEST, _SOLICITATION, _ADVERTISEMENT = 1, 58, 8, 135, 136
_PROBE, _HEARTBEAT, _MARKER, _TOKEN = b"\x01", b"\x02", b"\x03", b"\x04"
_TURNED, _UNANSWERED = b"\x09", b"\x0a"
_ARP_FOR_IPV4 = b"\x00\x01\x08\x00\x06\x04"
_ARP_BODY = struct.Struct("!H6sI6sI")
_MARKER_BODY = struct.Struct("!IIHBHQBI")
_MARKER_ORDERS = struct.Struct("!IIQBH2x")  # a program without forks skips these as padding


class Outcome(IntEnum):
    """What a switch reports of a marker or a hold; the numbers are those of the P4 program."""

    PASSED = 0
    RELEASED = 1
    GAVE_UP = 2
    ASTRAY = 3
    PAUSED = 4
    TOO_LARGE = 5  # it gave up on a frame that does not fit a slot


class Data(NamedTuple):
    """Any frame of a host that is not one of the two kinds below. Only untagged IPv4 has addresses."""

    dst_mac: int
    src_mac: int
    src: int = 0
    dst: int = 0

    @property
    def multicast(self) -> bool:
        """Whether it is for a group of hosts. Unicast IPv4 in a broadcast frame is not."""
        return is_group(self.dst_mac) and not (self.dst_mac == BROADCAST_MAC and could_be_address(self.dst))


class Arp(NamedTuple):
    dst_mac: int
    request: bool
    sender_mac: int
    sender: int
    target: int

    @property
    def announces(self) -> bool:
        return is_group(self.dst_mac) and (self.sender == self.target or not self.request)


class Neighbour(NamedTuple):
    """An untagged neighbour solicitation or advertisement."""

    dst_mac: int
    src_mac: int
    solicits: bool
    source: IPv6Address
    target: IPv6Address


class Probe(NamedTuple):
    nonce: bytes
    origin: str  # the controller that waits for it


class Silence(NamedTuple):
    ports: int  # a bit for each port that was not heard since the last heartbeat


class Alarm(NamedTuple):
    """A switch's report that the neighbour at this port does not answer: see docs/explanation/failover.md."""

    epoch: int
    turned: bool  # the link's traffic now takes the bypass


class MarkerReport(NamedTuple):
    secret: int
    outcome: int
    held: int

    @property
    def gave_up(self) -> bool:
        return self.outcome in (Outcome.GAVE_UP, Outcome.TOO_LARGE)


Signal = Probe | Silence | Alarm | MarkerReport  # what the fabric itself sends to the controller


def parse(frame: bytes) -> Data | Arp | Neighbour | Signal | None:
    """None for what is truncated, or makes no sense."""
    ether_type = frame[12:14]
    macs = int.from_bytes(frame[:6]), int.from_bytes(frame[6:12])
    if ether_type == _IPV4:
        return Data(*macs, int.from_bytes(frame[26:30]), int.from_bytes(frame[30:34])) if len(frame) >= 34 else None
    if ether_type == _ARP:
        if len(frame) < 42:
            return None
        operation, sender_mac, sender, _, target = _ARP_BODY.unpack_from(frame, 20)
        if frame[14:20] == _ARP_FOR_IPV4 and operation in (1, 2):
            return Arp(macs[0], operation == 1, int.from_bytes(sender_mac), sender, target)
    elif ether_type == _IPV6:
        if len(frame) >= 78 and frame[20] == _ICMPV6 and frame[54] in (_SOLICITATION, _ADVERTISEMENT):
            return Neighbour(*macs, frame[54] == _SOLICITATION, IPv6Address(frame[22:38]), IPv6Address(frame[62:78]))
    # Hosts may use this EtherType too. A program without labels sends its tokens to the broadcast MAC.
    elif ether_type == _SIGNAL and (frame[:3] == _FABRIC[:3] or frame[:12] == _BROADCAST + _FABRIC):
        return _parse_signal(frame[14:15], frame[15:])
    return Data(*macs) if len(frame) >= 14 else None


def _parse_signal(kind: bytes, body: bytes) -> Signal | None:
    if kind == _PROBE and len(body) >= NONCE_BYTES:
        return Probe(body[:NONCE_BYTES], body[NONCE_BYTES:].rstrip(b"\0").decode(errors="replace"))
    if kind == _HEARTBEAT and len(body) >= 32:
        return Silence(int.from_bytes(body[:32]))
    if kind in (_TURNED, _UNANSWERED) and len(body) >= 4:
        return Alarm(int.from_bytes(body[:4]), kind == _TURNED)
    if kind in (_MARKER, _TOKEN) and len(body) >= _MARKER_BODY.size:
        return MarkerReport(*_MARKER_BODY.unpack_from(body)[-3:])
    return None


def readdress(frame: bytes, dst_mac: int) -> bytes:
    return dst_mac.to_bytes(6) + frame[6:]


# Between switches, where a flow's label takes the place of the MACs. The first release's program has no `labels`: it
# carries only IPv4, whose addresses serve instead.


def labelled(frame: bytes, label: tuple[int, int], labels: bool) -> bytes:
    """A host's frame as it crosses a link, with tag 0."""
    if not labels:
        return readdress(frame, MARKER_PREFIX << 16)
    prefix = _BROADCAST_LABEL if frame[:6] == _BROADCAST else _LABEL
    return prefix + label[1].to_bytes(4) + label[0].to_bytes(6) + frame[12:]


def label_of(frame: bytes, labels: bool) -> tuple[int, int] | None:
    if labels and frame[:2] in (_LABEL, _BROADCAST_LABEL):
        return int.from_bytes(frame[8:12]), int.from_bytes(frame[2:6])
    if not labels and int.from_bytes(frame[:4]) == MARKER_PREFIX and frame[12:14] == _IPV4:
        return int.from_bytes(frame[26:30]), int.from_bytes(frame[30:34])
    return None


def unlabelled(frame: bytes, src_mac: int, dst_mac: int) -> bytes:
    return (_BROADCAST if frame[:2] == _BROADCAST_LABEL else dst_mac.to_bytes(6)) + src_mac.to_bytes(6) + frame[12:]


# From the controller


def _from_fabric(dst_mac: int, ether_type: bytes, body: bytes) -> bytes:
    return (dst_mac.to_bytes(6) + _FABRIC + ether_type + body).ljust(60, b"\0")


def arp_request(dst_mac: int, sender_mac: int, sender: int, target: int) -> bytes:
    """From the fabric, in the name of that sender."""
    return _from_fabric(dst_mac, _ARP, _ARP_FOR_IPV4 + _ARP_BODY.pack(1, sender_mac.to_bytes(6), sender, b"", target))


def arp_probe(target: int, dst_mac: int = BROADCAST_MAC) -> bytes:
    """Asks from address 0.0.0.0, which hosts of any subnet answer and none remembers (RFC 5227)."""
    return arp_request(dst_mac, FABRIC_MAC, 0, target)


def gateway_reply(request: Arp, mac: int = FABRIC_MAC) -> bytes:
    body = _ARP_BODY.pack(2, mac.to_bytes(6), request.target, request.sender_mac.to_bytes(6), request.sender)
    return _from_fabric(request.sender_mac, _ARP, _ARP_FOR_IPV4 + body)


def arp_reply(request: Arp, mac: int) -> bytes:
    """As the host with that MAC would send it."""
    frame = gateway_reply(request, mac)
    return frame[:6] + mac.to_bytes(6) + frame[12:]


def echo_reply(frame: bytes) -> bytes | None:
    """None unless this IPv4 frame is a whole ping. Swapping the addresses leaves the header's checksum right."""
    icmp = 14 + (frame[14] & 15) * 4
    fragment = int.from_bytes(frame[20:22]) & 0x3FFF
    if frame[23] != _ICMP or fragment or not 34 <= icmp <= len(frame) - 8 or frame[icmp] != _ECHO_REQUEST:
        return None
    checksum = (int.from_bytes(frame[icmp + 2 : icmp + 4]) + (_ECHO_REQUEST << 8)) % 0xFFFF or 0xFFFF
    source = _FABRIC if frame[:6] == _BROADCAST else frame[:6]
    head = frame[6:12] + source + frame[12:26] + frame[30:34] + frame[26:30] + frame[34:icmp]
    return head + b"\0" + frame[icmp + 1 : icmp + 2] + checksum.to_bytes(2) + frame[icmp + 4 :]


def probe(nonce: bytes, origin: str) -> bytes:
    return _from_fabric(FABRIC_MAC, _SIGNAL, _PROBE + nonce + origin.encode())


def on_bypass(frame: bytes, label: int) -> bytes:
    """One of the fabric's own frames, as it travels on the bypass with this label."""
    return bytes([frame[0] << 4 | 7, label]) + frame[2:]


def heartbeat(ports: int) -> bytes:
    return _from_fabric(FABRIC_MAC, _SIGNAL, _HEARTBEAT + ports.to_bytes(32))


def marker(
    flow: tuple[int, int],
    tag: int,
    hops: int,
    secret: int,
    hold: tuple[int, int] = (0, 0),
    most: int = 0,
    bucket: tuple[int, int] = (0, 0),
    fork: tuple[int, int, int] = (0, 0, 0),
) -> bytes:
    """Crosses `hops` switches by the flow's rules, and at the next opens the `hold` of that port and tag.

    A program with forks releases at the pace of the `bucket`, and any other at `most` so many packets. 0 is for all.
    `fork` is the secret of the fork that it turns at its first switch, and the port and tag by which it leaves that.
    """
    body = _MARKER_BODY.pack(*flow, hops, *hold, secret, 0, most) + _MARKER_ORDERS.pack(*bucket, *fork)
    return _from_fabric(MARKER_PREFIX << 16 | tag, _SIGNAL, _MARKER + body + MARKER_PADDING)


def is_group(mac: int) -> bool:
    return bool(mac >> 40 & 1)


def could_be_address(ip: int) -> bool:
    return 0 < ip >> 24 < 224 and ip >> 24 != 127


def could_be_sender(mac: int) -> bool:
    return mac != 0 and not is_group(mac) and mac >> 24 != FABRIC_MAC >> 24


def ip_text(ip: int) -> str:
    return f"{ip >> 24}.{ip >> 16 & 255}.{ip >> 8 & 255}.{ip & 255}"


def ip_number(text: str) -> int:
    return int(IPv4Address(text))


def mac_text(mac: int) -> str:
    return mac.to_bytes(6).hex(":")
