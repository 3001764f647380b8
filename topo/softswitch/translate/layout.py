"""Gives every header and metadata field its slots in the packet list.

A metadata field has a slot to itself. A header has three: all its fixed bits as one integer, which makes
extract and emit one conversion each; its validity; and the bytes of its varbit field. The headers of a stack,
and those of a union, lie side by side.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from topo.softswitch.packet import FIRST_FREE_SLOT, Packet
from topo.softswitch.program import StandardSlots
from topo.softswitch.translate.source import Json, Unsupported, ones

HEADER_SLOTS = 3
LOCALS = "scalars$locals"  # a header in which Hitless keeps local variables; as metadata they are quicker here


@dataclass(frozen=True)
class Field:
    """A field, as the source text that reads or writes it."""

    cell: str
    width: int  # 0 for a varbit, whose cell holds bytes
    shift: int = 0
    cell_width: int = 0
    signed: bool = False

    @property
    def bits(self) -> str:
        shifted = f"{self.cell} >> {self.shift}" if self.shift else self.cell
        return f"({shifted} & {ones(self.width)})" if self.shift + self.width < self.cell_width else f"({shifted})"

    @property
    def value(self) -> str:
        sign = hex(1 << self.width >> 1)
        return f"(({self.bits} ^ {sign}) - {sign})" if self.signed else self.bits

    def assign(self, value: str) -> str:
        if not self.width:
            return f"{self.cell} = {value}"
        bits = f"{value} & {ones(self.width)}"
        if self.width >= self.cell_width:
            return f"{self.cell} = {bits}"
        others = (1 << self.cell_width) - 1 ^ (1 << self.width) - 1 << self.shift
        return f"{self.cell} = {self.cell} & {others:#x} | ({bits}) << {self.shift}"


class Member(NamedTuple):
    name: str
    width: int  # 0 for a varbit
    signed: bool


@dataclass(frozen=True)
class Header:
    members: tuple[Member, ...]
    slot: str  # source text, since the index into a stack may be computed
    is_metadata: bool = False
    max_size: int = 0  # in bytes, if it has a varbit field
    siblings: tuple[int, ...] = ()  # how many slots away the other headers of its union are

    @property
    def size(self) -> int:
        """The bytes of its fixed fields."""
        return sum(member.width for member in self.members) // 8

    @property
    def size_before_varbit(self) -> int:
        widths = [member.width for member in self.members]
        return sum(widths[: widths.index(0)]) // 8

    @property
    def bits(self) -> str:
        return f"p[{self.slot}]"

    @property
    def valid(self) -> str:
        return "1" if self.is_metadata else f"p[{self.slot} + 1]"

    @property
    def varbit(self) -> str:
        return f"p[{self.slot} + 2]"

    @property
    def cells(self) -> str:
        return f"p[{self.slot}:{self.slot} + {len(self.members) if self.is_metadata else HEADER_SLOTS}]"

    def invalidate_siblings(self) -> list[str]:
        """The lines that go with making it valid: at most one header of a union is."""
        return [f"p[{self.slot} + {offset + 1}] = 0" for offset in self.siblings]

    def position(self, name: str) -> int:
        return [member.name for member in self.members].index(name)

    def field(self, name: str) -> Field:
        return Field(self.valid, 1) if name == "$valid$" else self.field_at(self.position(name))

    def field_at(self, position: int) -> Field:
        if position == len(self.members):  # BMv2 keeps the validity bit behind the last field
            return self.field("$valid$")
        _, width, signed = self.members[position]
        if self.is_metadata:
            return Field(f"p[{self.slot} + {position}]", width, signed=signed)
        if not width:
            return Field(self.varbit, 0)
        shift = sum(member.width for member in self.members[position + 1 :])
        return Field(self.bits, width, shift, 8 * self.size, signed)


@dataclass(frozen=True)
class Stack:
    first: dict[str, Header]  # its first element: a union's headers by name, or one header named ""
    depth: int
    next: str  # the cell that counts the elements extracted

    @property
    def slot(self) -> str:
        return next(iter(self.first.values())).slot

    @property
    def stride(self) -> int:
        return HEADER_SLOTS * len(self.first)

    def at(self, index: str, member: str = "") -> Header:
        header = self.first[member]
        return replace(header, slot=f"{header.slot} + {self.stride} * within({index}, {self.depth})")

    def headers(self) -> list[Header]:
        offsets = range(0, self.depth * self.stride, self.stride)
        return [replace(each, slot=f"{each.slot} + {offset}") for offset in offsets for each in self.first.values()]


class Layout:
    def __init__(self, config: Json) -> None:
        self.blank: Packet = [0] * FIRST_FREE_SLOT
        self.headers: dict[str, Header] = {}
        self.unions: dict[str, tuple[Header, ...]] = {}
        self.stacks: dict[str, Stack] = {}
        self._types = {kind["name"]: kind for kind in config["header_types"]}

        for instance in config["headers"]:
            if instance["metadata"] or instance["name"] == LOCALS:
                self._place(instance | {"metadata": True})
        self.standard = StandardSlots(*map(self._standard_slot, StandardSlots._fields))
        self.metadata = slice(FIRST_FREE_SLOT, len(self.blank))

        by_id = {instance["id"]: instance for instance in config["headers"]}
        for stack in config.get("header_stacks", ()):
            elements = [self._place(by_id[header_id]) for header_id in stack["header_ids"]]
            self._add_stack(stack["name"], {"": elements[0]}, len(elements))
        unions = {union["id"]: union for union in config.get("header_unions", ())}
        members = {kind["name"]: [name for name, _ in kind["headers"]] for kind in config.get("header_union_types", ())}
        for stack in config.get("header_union_stacks", ()):
            first, *others = (self._place_union(unions.pop(union_id), by_id) for union_id in stack["header_union_ids"])
            self._add_stack(stack["name"], dict(zip(members[stack["union_type"]], first, strict=True)), 1 + len(others))
        for union in unions.values():
            self._place_union(union, by_id)
        for instance in config["headers"]:
            if instance["name"] not in self.headers:
                self._place(instance)

    def field(self, reference: Json) -> Field:
        header, name = reference
        return self.headers[header].field(name)

    def _standard_slot(self, name: str) -> int:
        """Older releases of v1model lack some fields. Each of those gets a slot that the program never sees."""
        standard = self.headers["standard_metadata"]
        if any(member.name == name for member in standard.members):
            return int(standard.slot) + standard.position(name)
        self.blank.append(0)
        return len(self.blank) - 1

    def _add_stack(self, name: str, first: dict[str, Header], depth: int) -> None:
        self.stacks[name] = Stack(first, depth, f"p[{len(self.blank)}]")
        self.blank.append(0)

    def _place_union(self, union: Json, instances: dict[int, Json]) -> tuple[Header, ...]:
        places = range(len(union["header_ids"]))
        self.unions[union["name"]] = tuple(
            self._place(instances[header_id], tuple(HEADER_SLOTS * (other - own) for other in places if other != own))
            for own, header_id in enumerate(union["header_ids"])
        )
        return self.unions[union["name"]]

    def _place(self, instance: Json, siblings: tuple[int, ...] = ()) -> Header:
        kind = self._types[instance["header_type"]]
        members = tuple(
            Member(name, 0 if width == "*" else int(width), any(signed)) for name, width, *signed in kind["fields"]
        )
        header = Header(members, str(len(self.blank)), instance["metadata"], int(kind.get("max_length", 0)), siblings)
        if header.is_metadata:
            self.blank += [0 if member.width else b"" for member in members]
        else:
            bits = 0
            for member in members:
                if bits % 8 and not member.width:
                    raise Unsupported(f"varbit field {member.name}, which does not start on a byte")
                bits += member.width
            if bits % 8 or kind.get("length_exp"):
                raise Unsupported(f"header type {kind['name']}, whose size is not a fixed number of bytes")
            self.blank += [0, 0, b""]
        self.headers[instance["name"]] = header
        return header
