"""Builds the packet that a trace follows, and judges it as its receiver would."""

import struct
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from controller.multicast.messages import mac_of
from controller.network.frames import BROADCAST_MAC, is_group, mac_text
from controller.network.match import ICMP, PROTOCOLS, Match, parse_match
from topo.errors import InputError
from topo.lab import packets
from topo.lab.packets import checksum
from topo.wiring import link_local

SOURCE_PORT, ANY_PORT = 49152, 9
_IPV6, _VLAN = b"\x86\xdd", b"\x81\x00"
_NAMES = {1: "ICMP", 6: "TCP", 17: "UDP", 58: "ICMPv6"}


class Station(NamedTuple):
    """A host, or an address that no known host has."""

    name: str
    ip: str | None
    mac: int | None = None
    place: tuple[str, int] | None = None
    ipv6: str | None = None


def build(src: Station, dst: Station, dst_mac: int, match: str | None, reply: bool = False) -> tuple[bytes, str]:
    """A frame of that class of traffic, and a few words for it. It is a ping unless the class says otherwise."""
    arp = match is not None and match.strip().lower() == "arp"
    asked = parse_match(match) if match is not None and not arp else Match("icmp")
    kind, number = asked.kind, asked.number
    source = (src.mac or 0).to_bytes(6)
    six = kind == "ipv6" or (dst.ip is None and dst.ipv6 is not None and not arp)
    ends = b"".join(_address(each, six) for each in (src, dst))
    if arp:
        body = packets.ARP.pack(packets.ARP_PREAMBLE, packets.ARP_REQUEST, source, ends[:4], b"", ends[4:])
        return packets.BROADCAST_MAC + source + packets.ETHERTYPE_ARP + body, "an ARP request"

    protocol, port = PROTOCOLS.get(kind, ICMP[6 if six else 4]), number or ANY_PORT
    if kind == "tcp":
        payload, words = struct.pack("!HHIIBBHHH", SOURCE_PORT, port, 1, 0, 0x50, 2, 65535, 0, 0), "a TCP SYN"
    elif kind == "udp":
        payload, words = packets.UDP_HEADER.pack(SOURCE_PORT, port, 8 + 18, 0) + bytes(18), "a UDP datagram"
    else:
        echo = 128 + reply if six else packets.ECHO_REPLY if reply else packets.ECHO_REQUEST
        payload, words = bytes([echo, 0, 0, 0]) + packets.echo_body(1), "a ping"
    at = {"tcp": 16, "udp": 6}.get(kind, 2)
    payload = payload[:at] + (_sum(ends, protocol, payload) or 0xFFFF).to_bytes(2) + payload[at + 2 :]

    tos = (number or 0) << 2 if kind == "dscp" else 0
    if six:
        packet = _IPV6 + struct.pack("!IHBB", 6 << 28 | tos << 20, len(payload), protocol, 64) + ends + payload
    else:
        packet = packets.ETHERTYPE_IPV4 + packets.ipv4(ends[:4], ends[4:], protocol, 1, payload, tos)
    tag = _VLAN + (number or 0).to_bytes(2) if kind == "vlan" else b""
    detail = {"tcp": f" for port {port}", "udp": f" for port {port}", "dscp": f" with DSCP {number}"}
    words += (detail | {"vlan": f" in VLAN {number}"}).get(kind, "") + (" over IPv6" if six else "")
    return dst_mac.to_bytes(6) + source + tag + packet, words


def group_mac(address: IPv4Address | IPv6Address) -> int | None:
    if address.is_multicast:
        return int.from_bytes(mac_of(int(address)))
    return BROADCAST_MAC if address == IPv4Address("255.255.255.255") else None


def _address(station: Station, six: bool) -> bytes:
    if six and (station.ipv6 or station.mac):
        return IPv6Address(station.ipv6 or link_local(mac_text(station.mac or 0))).packed
    if six or station.ip is None:
        raise InputError(f"{station.name} has no IPv{6 if six else 4} address")
    return IPv4Address(station.ip).packed


def _sum(ends: bytes, protocol: int, payload: bytes) -> int:
    pseudo_header = b"" if protocol == packets.ICMP else ends + struct.pack("!HH", protocol, len(payload))
    return checksum(pseudo_header + payload)


def objection(host: Station, frame: bytes, sent: bytes) -> str | None:
    """Why the host would discard a frame that was `sent` so, where that shows in the frame."""
    mac, ether_type, packet = int.from_bytes(frame[:6]), frame[12:14], frame[14:]
    if host.mac is not None and mac != host.mac and not is_group(mac):
        return f"its destination MAC is {mac_text(mac)}, and {host.name} has {mac_text(host.mac)}"
    if ether_type == packets.ETHERTYPE_IPV4:
        start, end = 4 * (packet[0] & 15) if packet else 0, int.from_bytes(packet[2:4])
        if not 20 <= start <= end <= len(packet) or packet[0] >> 4 != 4:
            return "its IPv4 header is malformed, or gives more bytes than the frame has"
        if checksum(packet[:start]):
            return "its IPv4 header checksum is wrong"
        fragment = int.from_bytes(packet[6:8]) & 0x3FFF
        return None if fragment else _transport_objection(packet[12:20], packet[9], packet[start:end])
    if ether_type == _IPV6 and len(packet) >= 40:
        return _transport_objection(packet[8:40], packet[6], packet[40 : 40 + int.from_bytes(packet[4:6])])
    if ether_type not in (sent[12:14], _VLAN) and sent[12:14] in (packets.ETHERTYPE_IPV4, _IPV6):
        return f"its EtherType is now 0x{ether_type.hex()}"
    return None


def _transport_objection(ends: bytes, protocol: int, payload: bytes) -> str | None:
    unchecked = protocol not in _NAMES or (protocol == packets.UDP and payload[6:8] == b"\0\0")
    return None if unchecked or not _sum(ends, protocol, payload) else f"its {_NAMES[protocol]} checksum is wrong"
