"""The kinds of frame that streams send."""

import struct
from socket import inet_aton

from topo.lab import packets

LARGEST = 1514
PORT = 5201
FILLING = bytes(range(256)) * 6


def _udp(payload, port=PORT):
    return packets.UDP_HEADER.pack(40000, port, packets.UDP_HEADER.size + len(payload), 0) + payload


def _ipv4(src, dst, payload, port=PORT):
    ends = inet_aton(src.ip), inet_aton(dst.ip)
    return packets.ETHERTYPE_IPV4 + packets.ipv4(*ends, packets.UDP, 0, _udp(payload, port))


def _ipv6(src, dst, payload):
    ends = (b"\xfd" + bytes(11) + inet_aton(host.ip) for host in (src, dst))
    return b"\x86\xdd" + struct.pack("!IHBB16s16s", 6 << 28, len(udp := _udp(payload)), packets.UDP, 64, *ends) + udp


# Each gives a frame from its EtherType on.
KINDS = {
    "ipv4": _ipv4,
    "ipv6": _ipv6,
    "vlan": lambda src, dst, payload: b"\x81\x00\x00\x0a" + _ipv4(src, dst, payload),
    "not ip": lambda src, dst, payload: b"\x88\xb6" + payload,
    "other port": lambda src, dst, payload: _ipv4(src, dst, payload, PORT + 1),
}


MATCHES = {"other port": f"udp:{PORT + 1}", "ipv6": "ipv6", "vlan": "vlan:10"}  # each picks no "ipv4" frame


def build(kind, src, dst, mark, size):
    """A frame between two stations that carries `mark`, of `size` bytes if it can be."""
    macs = packets.mac_bytes(dst.mac) + packets.mac_bytes(src.mac)
    room = min(size, LARGEST) - len(macs + KINDS[kind](src, dst, mark))
    return macs + KINDS[kind](src, dst, mark + FILLING[: max(0, room)])
