"""What generated code calls at run time, besides the state's own methods."""

import logging
import random

from topo.softswitch import clock
from topo.softswitch.hashes import pack
from topo.softswitch.packet import Abort, Packet

log = logging.getLogger(__name__)


def within(index: int, depth: int) -> int:
    if not 0 <= index < depth:
        raise Abort(f"the program used index {index} of a header stack of {depth}")
    return index


def to_signed(value: int, width: int) -> int:
    sign = 1 << width - 1
    return (value + sign) % (2 * sign) - sign


def saturate_signed(value: int, width: int) -> int:
    sign = 1 << width - 1
    return max(-sign, min(value, sign - 1))


def saturate_unsigned(value: int, width: int) -> int:
    return max(0, min(value, (1 << width) - 1))


def peek(frame: bytes, offset: int, width: int) -> int:
    """`width` bits from bit `offset`. Past its end, a frame reads as zeros."""
    first, end = offset // 8, (offset + width + 7) // 8
    return int.from_bytes(frame[first:end].ljust(end - first, b"\0")) >> -(offset + width) % 8 & (1 << width) - 1


def shift_stack(packet: Packet, slot: int, depth: int, stride: int, by: int) -> None:
    """Moves a stack's elements towards its end, or its start if `by` is negative, by swapping them as BMv2 does."""
    for index in range(depth - 1, by - 1, -1) if by > 0 else range(depth + by):
        here, there = (slice(slot + at * stride, slot + (at + 1) * stride) for at in (index, index - by))
        packet[here], packet[there] = packet[there], packet[here]


def log_message(template: str, *values: int) -> None:
    log.info("%s", template.replace("%", "%%").replace("{}", "%d") % values)


NAMES: dict[str, object] = {
    "Abort": Abort,
    "from_bytes": int.from_bytes,
    "log_message": log_message,
    "monotonic": clock.seconds,
    "pack": pack,
    "peek": peek,
    "randint": random.Random().randint,
    "saturate_signed": saturate_signed,
    "saturate_unsigned": saturate_unsigned,
    "shift_stack": shift_stack,
    "to_signed": to_signed,
    "within": within,
}
