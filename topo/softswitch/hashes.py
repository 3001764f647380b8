"""v1model's hash algorithms, under their names in the BMv2 JSON."""

import binascii
import functools
from collections.abc import Callable, Iterable


def _crc16_step(remainder: int) -> int:
    for _ in range(8):
        remainder = remainder >> 1 ^ (0xA001 if remainder & 1 else 0)
    return remainder


_CRC16_STEPS = [_crc16_step(byte) for byte in range(256)]


def crc16(data: bytes) -> int:
    """CRC-16/ARC."""
    remainder = 0
    for byte in data:
        remainder = remainder >> 8 ^ _CRC16_STEPS[(remainder ^ byte) & 0xFF]
    return remainder


def csum16(data: bytes) -> int:
    """The Internet checksum. A ones' complement sum of 16-bit words is the whole number modulo 0xFFFF."""
    number = int.from_bytes(data) << 8 * (len(data) % 2)
    return -number % 0xFFFF if number else 0xFFFF


def xor16(data: bytes) -> int:
    words = (int.from_bytes(data[at : at + 2].ljust(2, b"\0")) for at in range(0, len(data), 2))
    return functools.reduce(int.__xor__, words, 0)


def identity(data: bytes) -> int:
    return int.from_bytes(data[:8])


def pack(fields: Iterable[tuple[int, int]]) -> bytes:
    """Joins (value, width) pairs, and pads them on the right to whole bytes."""
    number = bits = 0
    for value, width in fields:
        number = number << width | value
        bits += width
    return (number << -bits % 8).to_bytes((bits + 7) // 8)


ALGORITHMS: dict[str, Callable[[bytes], int]] = {
    "crc16": crc16,
    "crc32": binascii.crc32,
    # Only Thrift can change the custom polynomials, so they keep their defaults.
    "crc16_custom": crc16,
    "crc32_custom": binascii.crc32,
    "csum16": csum16,
    "identity": identity,
    "xor16": xor16,
}
