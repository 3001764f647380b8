"""Which group a frame is for, and the messages of IGMP (RFC 2236, 3376) and MLD (RFC 2710, 3810).

A group is its IP address as a number, of either family. The rules agree with p4src/include/multicast.p4.
"""

import struct
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from controller.network.frames import FABRIC_MAC
from topo.lab.packets import checksum

# No host can join these two addresses. They stand for every group of their family, which a multicast router gets.
ALL_IPV4, ALL_IPV6 = int(IPv4Address("224.0.0.0")), int(IPv6Address("ff00::"))

_IPV4, _IPV6, _VLANS = b"\x08\x00", b"\x86\xdd", (b"\x81\x00", b"\x88\xa8")
_MAX_TAG_BYTES = 8
_HOP_BY_HOP, _IGMP, _ICMPV6 = 0, 2, 58
_IGMP_QUERY, _IGMP1_REPORT, _IGMP2_REPORT, _IGMP2_LEAVE, _IGMP3_REPORT = 0x11, 0x12, 0x16, 0x17, 0x22
_MLD_QUERY, _MLD1_REPORT, _MLD1_DONE, _MLD2_REPORT = 130, 131, 132, 143
_IS_EXCLUDE, _TO_EXCLUDE, _BLOCK = 2, 4, 6  # kinds of record in a report of the last versions
_ALL_SYSTEMS, _ALL_NODES = int(IPv4Address("224.0.0.1")), int(IPv6Address("ff02::1"))
# The lowest address is elected to ask, so a real router always wins. In IGMP, address 0 takes no part.
_QUERIER = IPv6Address("fe80::ffff:ffff:ffff:ffff").packed


class Message(NamedTuple):
    """What a host says of its groups. A query says only that its sender is a router."""

    family: int  # ALL_IPV4 or ALL_IPV6
    tags: bytes  # the frame's VLAN tags
    is_query: bool = False
    joins: tuple[int, ...] = ()
    leaves: tuple[int, ...] = ()


def family_of(group: int) -> int:
    return ALL_IPV6 if group >> 32 else ALL_IPV4


def address_of(group: int) -> IPv4Address | IPv6Address:
    return IPv6Address(group) if group >> 32 else IPv4Address(group)


def needs_joining(group: int) -> bool:
    """Whether this is a multicast address beyond the link-local ones, which every host gets."""
    if group >> 32:
        return group >> 120 == 0xFF and group >> 112 & 0xF > 2
    return group >> 28 == 0xE and group >> 8 != ALL_IPV4 >> 8


def group_of(frame: bytes) -> int | None:
    """None for a frame that is for every host."""
    _, ether_type, packet = _split(frame)
    group = int.from_bytes(packet[16:20] if ether_type == _IPV4 else packet[24:40] if ether_type == _IPV6 else b"")
    return group if needs_joining(group) and frame[:6] == mac_of(group) else None


def parse(frame: bytes) -> Message | None:
    """None for a frame that is no such message. One that is, but is damaged, raises ValueError."""
    tags, ether_type, packet = _split(frame)
    if ether_type == _IPV4 and len(packet) >= 20 and packet[9] == _IGMP:
        return _parse_igmp(tags, packet[(packet[0] & 15) * 4 : int.from_bytes(packet[2:4])])
    if ether_type == _IPV6 and len(packet) >= 48 and packet[6] == _HOP_BY_HOP and packet[40] == _ICMPV6:
        return _parse_mld(tags, packet[8:40], packet[48 + 8 * packet[41] : 40 + int.from_bytes(packet[4:6])])
    return None


def query(group: int, tags: bytes, seconds: float) -> bytes:
    """Asks for one group's members, or for those of a family's, to answer within `seconds`, at most 12.

    It is of the last version, which hosts of earlier ones answer too.
    """
    about = 0 if group == family_of(group) else group
    tail = bytes((2, 125, 0, 0))  # the standard robustness and interval, which routers adopt; no sources
    if family_of(group) == ALL_IPV4:
        to = about or _ALL_SYSTEMS
        body = _summed(struct.pack("!BB2xI", _IGMP_QUERY, round(seconds * 10), about) + tail, 2)
        router_alert = b"\x94\x04\x00\x00"
        header = struct.pack("!BBH4xBB6xI", 0x46, 0xC0, 24 + len(body), 1, _IGMP, to) + router_alert
        packet = _IPV4 + _summed(header, 10) + body
    else:
        to = about or _ALL_NODES
        ends, router_alert = _QUERIER + to.to_bytes(16), bytes((_ICMPV6, 0, 5, 2, 0, 0, 1, 0))
        body = struct.pack("!B3xH2x", _MLD_QUERY, round(seconds * 1000)) + about.to_bytes(16) + tail
        header = struct.pack("!IHBB", 6 << 28, len(router_alert + body), _HOP_BY_HOP, 1) + ends
        packet = _IPV6 + header + router_alert + _summed(body, 2, _pseudo_header(ends, body))
    return (mac_of(to) + FABRIC_MAC.to_bytes(6) + tags + packet).ljust(60, b"\0")


def _split(frame: bytes) -> tuple[bytes, bytes, bytes]:
    """A frame's VLAN tags, its EtherType and its packet."""
    end = 12
    while frame[end : end + 2] in _VLANS and end < 12 + _MAX_TAG_BYTES:
        end += 4
    return frame[12:end], frame[end : end + 2], frame[end + 2 :]


def mac_of(group: int) -> bytes:
    return (0x3333 << 32 | group & 0xFFFF_FFFF if group >> 32 else 0x01005E << 24 | group & 0x7F_FFFF).to_bytes(6)


def _parse_igmp(tags: bytes, body: bytes) -> Message | None:
    if len(body) < 8 or checksum(body):
        raise ValueError("a short IGMP message, or a wrong checksum")
    group = (int.from_bytes(body[4:8]),)
    if body[0] == _IGMP3_REPORT:
        return _parse_records(ALL_IPV4, tags, body)
    return {
        _IGMP_QUERY: Message(ALL_IPV4, tags, is_query=True),
        _IGMP1_REPORT: Message(ALL_IPV4, tags, joins=group),
        _IGMP2_REPORT: Message(ALL_IPV4, tags, joins=group),
        _IGMP2_LEAVE: Message(ALL_IPV4, tags, leaves=group),
    }.get(body[0])


def _parse_mld(tags: bytes, ends: bytes, body: bytes) -> Message | None:
    if not body or body[0] not in (_MLD_QUERY, _MLD1_REPORT, _MLD1_DONE, _MLD2_REPORT):
        return None
    if len(body) < (8 if body[0] == _MLD2_REPORT else 24) or checksum(_pseudo_header(ends, body) + body):
        raise ValueError("a short MLD message, or a wrong checksum")
    if body[0] == _MLD2_REPORT:
        return _parse_records(ALL_IPV6, tags, body)
    group = (int.from_bytes(body[8:24]),)
    return {
        _MLD_QUERY: Message(ALL_IPV6, tags, is_query=True),
        _MLD1_REPORT: Message(ALL_IPV6, tags, joins=group),
        _MLD1_DONE: Message(ALL_IPV6, tags, leaves=group),
    }[body[0]]


def _parse_records(family: int, tags: bytes, body: bytes) -> Message:
    """A host that wants any source of a group has joined it. One that drops a source may have left."""
    size, start = 4 if family == ALL_IPV4 else 16, 8
    joins: list[int] = []
    leaves: list[int] = []
    for _ in range(int.from_bytes(body[6:8])):
        kind, extra_words, sources = struct.unpack("!BBH", body[start : start + 4].ljust(4, b"\0"))
        group = int.from_bytes(body[start + 4 : start + 4 + size])
        start += 4 + size * (1 + sources) + 4 * extra_words
        if start > len(body):
            raise ValueError("a report that lacks some of its records")
        if 1 <= kind <= _BLOCK:
            wanted = kind in (_IS_EXCLUDE, _TO_EXCLUDE) or (sources > 0 and kind != _BLOCK)
            (joins if wanted else leaves).append(group)
    return Message(family, tags, joins=tuple(joins), leaves=tuple(leaves))


def _pseudo_header(ends: bytes, body: bytes) -> bytes:
    return ends + struct.pack("!II", len(body), _ICMPV6)


def _summed(data: bytes, at: int, before: bytes = b"") -> bytes:
    return data[:at] + checksum(before + data).to_bytes(2) + data[at + 2 :]
