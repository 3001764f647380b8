"""Gives the fields of a packet, and the entries of a table, the names that their P4 has."""

import re
from collections.abc import Iterator
from functools import partial

from topo.fieldtext import format_value
from topo.softswitch.packet import Packet
from topo.softswitch.tables import KeyField, Match
from topo.softswitch.translate.layout import HEADER_SLOTS, LOCALS, Header, Layout
from topo.softswitch.translate.source import Json

LONGEST_VALUE = 40


def show(value: int | bytes, name: str, width: int) -> str:
    if isinstance(value, bytes):
        text = f"0x{value.hex()}"
    elif width == 16 and re.search("type|checksum", name, re.IGNORECASE):
        text = f"{value:#06x}"
    else:
        text = str(format_value(value, name, width))
    return text if len(text) <= LONGEST_VALUE else f"{text[:LONGEST_VALUE]}..."


def show_key(table: Json, key: tuple[KeyField, ...], value: int) -> str:
    """What a packet was looked up with."""
    words = []
    for given, part in zip(reversed(table["key"]), reversed(key), strict=True):
        words.append(f"{_key_name(given)}={show(value & part.ones, _key_name(given), part.width)}")
        value >>= part.width
    return " ".join(reversed(words))


def show_match(table: Json, key: tuple[KeyField, ...], match: Match) -> str:
    words = []
    for given, part, (first, second) in zip(table["key"], key, match.fields, strict=True):
        name = _key_name(given)
        text = partial(show, name=name, width=part.width)
        if part.kind == "range":
            words += [f"{name}={text(first)}->{text(second)}"] if first or second < part.ones else []
        elif part.kind == "lpm":
            words.append(f"{name}={text(first)}/{second.bit_count()}")
        elif second == part.ones:
            words.append(f"{name}={text(first)}")
        elif second:
            words.append(f"{name}={text(first)}&&&{hex(second) if text(second).isdigit() else text(second)}")
    return " ".join(words) or "any"


def _key_name(key: Json) -> str:
    return str(key.get("name") or ".".join(key["target"]))


class Names:
    """p4c flattens a struct that has structs in it, and then calls its third member `ipv4` `_ipv42`."""

    def __init__(self, layout: Layout) -> None:
        self._headers: dict[str, Header] = {}
        self._fields: dict[int, tuple[str, int]] = {}  # of metadata, by slot: the name and the width
        flattened = 0
        for name, header in layout.headers.items():
            if header.is_metadata:
                for slot, member in enumerate(header.members, int(header.slot)):
                    if shown := metadata_name(name, member.name):
                        self._fields[slot] = shown, member.width
            elif name.startswith("_"):
                flattened += "[" not in name or name.endswith("[0]")
                self._headers[_plain(name, str(flattened - 1))] = header
            elif not name.startswith("tmp"):
                self._headers[metadata_name("scalars", name) or name] = header

    def valid_headers(self, packet: Packet) -> list[str]:
        return [name for name, header in self._headers.items() if packet[int(header.slot) + 1]]

    def changes(self, old: Packet, new: Packet) -> Iterator[str]:
        """Local variables are left out."""
        for slot, (name, width) in self._fields.items():
            if old[slot] != new[slot]:
                yield _change(name, width, old[slot], new[slot])
        for name, header in self._headers.items():
            slots = slice(int(header.slot), int(header.slot) + HEADER_SLOTS)
            if old[slots] != new[slots]:
                yield from _header_changes(name, header, old[slots], new[slots])


def _header_changes(name: str, header: Header, old: Packet, new: Packet) -> Iterator[str]:
    (old_bits, was_valid, old_varbit), (bits, valid, varbit) = old, new
    if valid != was_valid:
        yield f"{name} is {'added' if valid else 'removed'}"
    elif not valid:
        yield f"{name} is written, which has no effect while it is not valid"
    else:
        for position, (member, width, _) in enumerate(header.members):
            shift, ones = header.field_at(position).shift, (1 << width) - 1
            before, after = (old_bits >> shift & ones, bits >> shift & ones) if width else (old_varbit, varbit)
            if before != after:
                yield _change(f"{name}.{member}", width, before, after)


def _change(name: str, width: int, old: int | bytes, new: int | bytes) -> str:
    return f"{name} = {show(new, name, width)}" + (f" (was {show(old, name, width)})" if old else "")


def metadata_name(header: str, field: str) -> str | None:
    if header == "standard_metadata":
        return field
    if header not in ("scalars", LOCALS):
        return f"{header}.{field}"
    return f"meta.{_plain(field.partition('.')[2])}" if "." in field else None


def _plain(name: str, place: str = r"\d+") -> str:
    """Of a member that may have been flattened. Hitless's hooks have the user's own in a struct named `user`."""
    found = re.fullmatch(rf"_(.*?){place}(\[.*)?", name) or re.fullmatch(r"_(.*?)\d+(\[.*)?", name)
    return re.sub("^user_", "user.", found[1]) + (found[2] or "") if found else name
