"""The values of key fields and action parameters: as users write them, as numbers, and as protobuf. finsy encodes."""

from collections.abc import Mapping
from typing import Any

from finsy import p4schema, p4values
from finsy.proto import p4i, p4r

from topo.errors import InputError
from topo.fieldtext import format_value
from topo.formats.values import show

# What one key field matches. exact: (value, 0); lpm: (value, prefix length); ternary: (value, mask);
# range: (lowest, highest); optional: (value, 1).
Pair = tuple[int, int]

_EXAMPLES = {
    "lpm": "a prefix of {} bits, such as 10.0.0.0/8 or 0x80/1",
    "ternary": "a value of {} bits, with or without a mask, such as 0x10&&&0xf0",
    "range": "a range within {} bits, such as 1->9",
}


class Parameter:
    def __init__(self, info: p4i.Action.Param) -> None:
        self.name, self.id, self.bits = info.name, info.id, info.bitwidth
        self._encode = p4schema.P4ActionParam(info).encode_param

    def to_bytes(self, number: int) -> bytes:
        """As finsy would, but in a fraction of its time: no two forks or holds have the same parameters."""
        if number < 0 or number.bit_length() > self.bits:
            return bytes(self._encode(number).value)  # which says what is wrong
        return number.to_bytes(max(1, (number.bit_length() + 7) // 8))

    def parse(self, value: Any) -> int:
        try:
            return int.from_bytes(self._encode(_unwrapped(value)).value)
        except (ValueError, TypeError, AssertionError):
            raise InputError(f"{show(value)} is not a value of {self.bits} bits") from None

    def format(self, value: int) -> int | str:
        return format_value(value, self.name, self.bits)


class KeyField:
    def __init__(self, info: p4i.MatchField) -> None:
        self.name, self.id, self.bits = info.name, info.id, info.bitwidth
        self.kind = info.other_match_type or p4i.MatchField.MatchType.Name(info.match_type).lower()
        self.wildcard: Pair = (0, 2**self.bits - 1) if self.kind == "range" else (0, 0)
        self._encode = p4schema.P4MatchField(info).encode_field

    def parse(self, value: Any) -> Pair:
        """Also takes the spellings of simple_switch_CLI. Bits outside a prefix or a mask are cleared."""
        given = _unwrapped(value)
        if given == "*" and self.kind != "exact":
            return self.wildcard
        if isinstance(given, str):
            given = given.replace("&&&", "/&").replace("->", "...")
        if self.kind == "range" and not isinstance(given, list | tuple) and "..." not in str(given):
            given = given, given
        try:
            if self.kind == "optional" and "/&" in str(given):  # to BMv2, and so in its CLI, it is ternary
                number, mask = map(int.from_bytes, p4values.encode_ternary(given, self.bits))
                return {0: self.wildcard, 2**self.bits - 1: (number, 1)}[mask]
            first, second = self.decode(self._encode(given))
            if self.kind != "range" or first <= second:
                return (first & second if self.kind == "ternary" else first), second
        except (ValueError, TypeError, KeyError, AssertionError):
            pass
        raise InputError(f"{show(value)} is not {_EXAMPLES.get(self.kind, 'a value of {} bits').format(self.bits)}")

    def listed(self, given: Mapping[str, Any]) -> Pair:
        """From an entry in p4c's JSON."""
        if self.kind == "range":
            return int(given["start"], 0), int(given["end"], 0)
        value, ones = int(given["key"], 0), 2**self.bits - 1
        if self.kind == "lpm":
            length = min(given["prefix_length"], self.bits)
            return value & ~(ones >> length), length
        mask = int(given["mask"], 0) & ones if "mask" in given else ones
        return value & mask, 0 if self.kind == "exact" else mask

    def format(self, pair: Pair) -> int | str:
        first = format_value(pair[0], self.name, self.bits)
        if self.kind == "lpm":
            return f"{first}/{pair[1]}"
        if self.kind == "range":
            return first if pair[0] == pair[1] else f"{first}->{format_value(pair[1], self.name, self.bits)}"
        if self.kind != "ternary" or pair[1] == 2**self.bits - 1:
            return first
        if isinstance(first, int):
            return f"{first:#x}&&&{pair[1]:#x}"
        return str(p4values.format_ternary(pair, self.bits, p4values.DecodeFormat.ADDRESS)).replace("/&", "&&&")

    def encode(self, pair: Pair) -> p4r.FieldMatch | None:
        """P4Runtime wants a field that matches everything left out."""
        if pair == self.wildcard and self.kind != "exact":
            return None
        return self._encode(pair[0] if self.kind in ("exact", "optional") else pair)

    def decode(self, match: p4r.FieldMatch | None) -> Pair:
        number = int.from_bytes
        if match is None:
            return self.wildcard
        if self.kind == "lpm":
            return number(match.lpm.value), match.lpm.prefix_len
        if self.kind == "ternary":
            return number(match.ternary.value), number(match.ternary.mask)
        if self.kind == "range":
            return number(match.range.low), number(match.range.high)
        return (number(match.optional.value), 1) if self.kind == "optional" else (number(match.exact.value), 0)


def _unwrapped(value: Any) -> Any:
    """The tutorials' files may put a single value in a list."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value
