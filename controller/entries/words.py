"""The words and the handles of simple_switch_CLI, as it and BMv2 take them."""

import heapq
import ipaddress
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from controller.p4rt.fields import KeyField
from controller.p4rt.schema import whole
from topo.errors import InputError
from topo.formats.values import show

T = TypeVar("T")
Warn = Callable[[str], None]

_SLOT_BITS = 24
_SEPARATORS = {"lpm": "/", "ternary": "&&&", "optional": "&&&", "range": "->"}


class Handles(Generic[T]):
    """BMv2 gives out the lowest slot that is free. In a table, a handle also counts its slot's earlier entries."""

    def __init__(self, kind: str, versioned: bool = False) -> None:
        self.slots: dict[int, T] = {}
        self._kind = kind
        self._versioned = versioned
        self._free: list[int] = []  # a heap
        self._versions: dict[int, int] = {}

    def add(self, item: T) -> int:
        slot = heapq.heappop(self._free) if self._free else len(self.slots)
        self.slots[slot] = item
        return slot

    def slot(self, word: str, any_version: bool = False) -> int:
        handle = number(word)
        slot = handle % 2**_SLOT_BITS if self._versioned else handle
        if slot not in self.slots:
            raise InputError(f"there is no {self._kind} {handle}")
        if handle != (right := self._versions.get(slot, 0) << _SLOT_BITS | slot) and not any_version:
            raise InputError(f"there is no {self._kind} {handle}; the one in its place has the handle {right}")
        return slot

    def remove(self, slot: int) -> T:
        heapq.heappush(self._free, slot)
        self._versions[slot] = (self._versions.get(slot, 0) + self._versioned) % 256
        return self.slots.pop(slot)


def number(word: str) -> int:
    try:
        return int(word) if word.isdecimal() else int(word, 0)
    except ValueError:
        raise InputError(f"{show(word)} is not a whole number") from None


def rate(word: str) -> tuple[int, int]:
    """The CLI's rates are for a microsecond, and P4Runtime's for a second."""
    given, _, burst = word.partition(":")
    with suppress(ValueError, InputError):
        if math.isfinite(per_second := float(given) * 1e6) and (whole(per_second) or not per_second):
            return whole(per_second), number(burst)
    raise InputError(f"{show(word)} is not a rate of at least 1e-12 and a burst, such as 0.001:10")


def value(word: str, bits: int, warn: Warn) -> int | str:
    """BMv2 takes whole bytes, and ignores the bits that a field lacks. A word that it would refuse stays a word."""
    found = _bytes(word, bits)
    if found is None:
        return word
    if found >> bits:
        warn(f"{word} has more than {bits} bits, so it counts as {found % 2**bits}")
    return int(found % 2**bits)


def match(word: str, field: KeyField, warn: Warn) -> object:
    """Likewise for a key field."""
    first, separator, second = word.partition(_SEPARATORS.get(field.kind, " "))
    if separator and (_bytes(first, field.bits) is None or (separator != "/" and _bytes(second, field.bits) is None)):
        return word
    if separator == "&&&":  # a mask may well be wider than its field
        return "&&&".join(str(value(part, field.bits, lambda _: None)) for part in (first, second))
    if separator == "->":  # and so may the end of a range
        return f"{value(first, field.bits, warn)}->{min(bound(word, field) or 0, 2**field.bits - 1)}"
    if separator and (found := _bytes(first, field.bits)) is not None and second.isdecimal() and len(second) < 5:
        return (found % 2**field.bits, int(second)) if int(second) <= field.bits else word
    return word if separator else value(word, field.bits, warn)


def bound(word: str, field: KeyField) -> int | None:
    """A mask or the end of a range as it is written. BMv2 keeps the bits of these that the field lacks."""
    separator = _SEPARATORS.get(field.kind, " ")
    return _bytes(word.partition(separator)[2], field.bits) if separator in ("&&&", "->") else None


def _bytes(word: str, bits: int) -> int | None:
    with suppress(ValueError):
        if bits == 32 and word.count(".") == 3:
            return int.from_bytes(bytes(map(int, word.split("."))))
        if bits == 48 and word.count(":") == 5:
            return int.from_bytes(bytes(int(part, 16) for part in word.split(":")))
        found = int(ipaddress.IPv6Address(word)) if bits == 128 and ":" in word else int(word, 0)
        if 0 <= found < 256 ** ((bits + 7) // 8):
            return found
    return None
