"""The few packet formats that a lab's hosts speak."""

import struct

ETHERTYPE_IPV4 = b"\x08\x00"
ETHERTYPE_ARP = b"\x08\x06"
BROADCAST_MAC = b"\xff" * 6
ICMP, UDP = 1, 17
ECHO_REPLY, ECHO_REQUEST = 0, 8
ARP_REQUEST, ARP_REPLY = 1, 2

ARP_PREAMBLE = b"\x00\x01\x08\x00\x06\x04"  # IPv4 over Ethernet
ARP = struct.Struct("!6sH6s4s6s4s")
IPV4 = struct.Struct("!BBHHHBBH4s4s")
UDP_HEADER = struct.Struct("!HHHH")


def mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def checksum(data: bytes) -> int:
    """The Internet checksum; 0 for data that holds a correct one."""
    # As 0x10000 leaves 1 when divided by 0xFFFF, one remainder sums all the words.
    return -int.from_bytes(data + b"\0" * (len(data) % 2)) % 0xFFFF


def ipv4(src: bytes, dst: bytes, protocol: int, ident: int, payload: bytes, tos: int = 0) -> bytes:
    header = IPV4.pack(0x45, tos, IPV4.size + len(payload), ident, 0x4000, 64, protocol, 0, src, dst)
    return header[:10] + checksum(header).to_bytes(2) + header[12:] + payload


def echo(kind: int, body: bytes) -> bytes:
    """An ICMP echo message. `body` is all that follows the checksum, which a reply repeats."""
    start = bytes((kind, 0))
    return start + checksum(start + body).to_bytes(2) + body


def echo_body(number: int) -> bytes:
    """An identifier, a sequence number, and as much data as `ping` sends."""
    return number.to_bytes(4) + bytes(range(56))
