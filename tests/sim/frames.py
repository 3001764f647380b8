"""The kinds of frame that streams send, and the classes of `--match` that each fits."""

import struct
from functools import partial
from socket import inet_aton

from topo.lab import packets

LARGEST = 1514
PORT = 5201
FILLING = bytes(range(256)) * 6
GROUP, GROUP_MAC = inet_aton("239.1.2.3"), packets.mac_bytes("01:00:5e:01:02:03")
IGMP, IGMP_QUERY, IGMP_REPORT = 2, 0x11, 0x16


def _udp(payload, port=PORT):
    return packets.UDP_HEADER.pack(40000, port, packets.UDP_HEADER.size + len(payload), 0) + payload


def _ip(src, to, protocol, payload, dscp=0):
    fields = 0x45, dscp << 2, packets.IPV4.size + len(payload), 0, 0x4000, 64, protocol, 0, inet_aton(src.ip), to
    header = packets.IPV4.pack(*fields)
    return packets.ETHERTYPE_IPV4 + header[:10] + packets.checksum(header).to_bytes(2) + header[12:] + payload


def _ipv4(src, dst, payload, port=PORT, dscp=0):
    return _ip(src, inet_aton(dst.ip), packets.UDP, _udp(payload, port), dscp)


def _ipv6(src, dst, payload):
    ends = (b"\xfd" + bytes(11) + inet_aton(host.ip) for host in (src, dst))
    return b"\x86\xdd" + struct.pack("!IHBB16s16s", 6 << 28, len(udp := _udp(payload)), packets.UDP, 64, *ends) + udp


def _not_ip(src, dst, payload):
    return b"\x88\xb6" + payload


def _tagged(inner):
    return lambda src, dst, payload: b"\x81\x00\x00\x0a" + inner(src, dst, payload)


OTHER_PORT = f"udp:{PORT + 1}"
CLASSES = (OTHER_PORT, "dscp:46", "udp", "vlan:10", "ipv6")  # a frame belongs to the first that is split off

# For each kind: what makes its frame from the EtherType on, and the classes that it fits.
KINDS = {
    "ipv4": (_ipv4, {"udp"}),
    "ipv6": (_ipv6, {"udp", "ipv6"}),
    "vlan": (_tagged(_ipv4), {"udp", "vlan:10"}),
    "not ip": (_not_ip, set()),
    "other port": (partial(_ipv4, port=PORT + 1), {OTHER_PORT, "udp"}),
    "dscp": (partial(_ipv4, dscp=46), {"dscp:46", "udp"}),
    "dscp, other port": (partial(_ipv4, port=PORT + 1, dscp=46), {OTHER_PORT, "dscp:46", "udp"}),
    "vlan, dscp": (_tagged(partial(_ipv4, dscp=46)), {"dscp:46", "udp", "vlan:10"}),
    "vlan, not ip": (_tagged(_not_ip), {"vlan:10"}),
}
MATCHES = {"other port": OTHER_PORT, "ipv6": "ipv6", "vlan": "vlan:10"}  # each picks no "ipv4" frame


def fits(kind):
    return KINDS[kind][1]


def build(kind, src, dst, mark, size):
    """A frame between two stations that carries `mark`, of `size` bytes if it can be."""
    macs, make = packets.mac_bytes(dst.mac) + packets.mac_bytes(src.mac), KINDS[kind][0]
    room = min(size, LARGEST) - len(macs + make(src, dst, mark))
    return macs + make(src, dst, mark + FILLING[: max(0, room)])


def to_group(src, mark):
    return GROUP_MAC + packets.mac_bytes(src.mac) + _ip(src, GROUP, packets.UDP, _udp(mark))


def to_all(src, mark):
    return packets.BROADCAST_MAC + packets.mac_bytes(src.mac) + _not_ip(src, None, mark)


def join(src):
    """An IGMPv2 report for the group."""
    start = bytes((IGMP_REPORT, 0))
    report = start + packets.checksum(start + GROUP).to_bytes(2) + GROUP
    return GROUP_MAC + packets.mac_bytes(src.mac) + _ip(src, GROUP, IGMP, report)


def is_query(frame):
    is_igmp = frame[12:14] == packets.ETHERTYPE_IPV4 and frame[23] == IGMP
    return is_igmp and frame[14 + (frame[14] & 15) * 4] == IGMP_QUERY
