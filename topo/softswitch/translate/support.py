"""What generated code calls at run time, besides the state's own methods."""

import logging
import random

from topo.softswitch import clock
from topo.softswitch.hashes import pack
from topo.softswitch.packet import Abort, Packet
from topo.softswitch.translate.layout import HEADER_SLOTS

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


def shift_stack(packet: Packet, slot: int, depth: int, by: int) -> None:
    """Moves a stack's headers towards its end, or its start if `by` is negative. The gap is left invalid."""
    end = slot + depth * HEADER_SLOTS
    gap = [0, 0, b""] * min(abs(by), depth)
    packet[slot:end] = gap + packet[slot : end - len(gap)] if by > 0 else packet[slot + len(gap) : end] + gap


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
