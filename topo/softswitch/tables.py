"""Match-action tables. A packet's key is one integer: its key fields side by side, the first field highest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from topo.softswitch.meters import Counter, Meter


class KeyField(NamedTuple):
    kind: str  # exact, lpm, ternary, optional or range
    width: int
    mask: int  # the bits that take part, for a key written as `field & mask`

    @property
    def ones(self) -> int:
        return (1 << self.width) - 1


class Match(NamedTuple):
    """What identifies an entry. Each field is (low, high) for a range, and (value, mask) for any other kind."""

    fields: tuple[tuple[int, int], ...]
    priority: int  # the highest wins


class Call(NamedTuple):
    action: int  # its id in the JSON
    arguments: tuple[int, ...]


NO_CALL = Call(-1, ())  # what a table with an action profile does on a miss


@dataclass(slots=True, eq=False)
class Member:
    """An action of an action profile, which several entries and groups may share."""

    call: Call
    users: int = 0  # entries that point at it

    def choose(self, hashed: int) -> Call:
        return self.call


@dataclass(slots=True, eq=False)
class Group:
    choices: list[Member]  # each as often as its weight
    one_shot: bool = False  # whether it came with its one entry
    users: int = 0

    def choose(self, hashed: int) -> Call:
        return self.choices[hashed % len(self.choices)].call if self.choices else NO_CALL


@dataclass(frozen=True)
class TableSpec:
    """What the program says about a table; shared by all switches that run it."""

    index: int
    key: tuple[KeyField, ...]
    size: int
    actions: dict[str, int]
    default: Call
    constant_entries: tuple[tuple[Match, Call], ...] | None

    @cached_property
    def default_entry(self) -> "Entry":
        """Every switch starts with this one: a default entry is replaced, and never changed."""
        return Entry(Match((), 0), self.default)

    @cached_property
    def exact(self) -> bool:
        return all(key.kind == "exact" for key in self.key)


@dataclass(slots=True, eq=False)
class Entry:
    match: Match
    call: Call
    counter: Counter = field(default_factory=Counter)
    meter: Meter | None = None
    last_hit: float = 0.0
    idle_timeout_ns: int = 0
    cookie: int = 0
    metadata: bytes = b""
    # In a table with an action profile, these stand for `call`: its member or group, and the serialised TableAction.
    target: Member | Group | None = None
    written_action: bytes = b""


class _Candidate(NamedTuple):
    rank: int
    ranges: tuple[tuple[int, int, int, int], ...]  # shift, mask, low, high
    entry: Entry


class Table:
    """An exact table is one dictionary; any other is one dictionary for each mask in use."""

    __slots__ = ("_by_mask", "_exact", "default", "entries", "lookup", "spec")

    def __init__(self, spec: TableSpec) -> None:
        self.spec = spec
        self.default = spec.default_entry
        self.entries: dict[Match, Entry] = {}
        self._exact: dict[int, Entry] | None = {} if spec.exact else None
        self._by_mask: dict[int, dict[int, list[_Candidate]]] = {}
        self.lookup: Callable[[int], Entry | None] = self._search if self._exact is None else self._exact.get
        for match, call in spec.constant_entries or ():
            self.add(Entry(match, call))

    def add(self, entry: Entry) -> None:
        self.entries[entry.match] = entry
        value, mask, ranges = _flatten(self.spec.key, entry.match)
        if self._exact is not None:
            self._exact[value] = entry
            return
        # Only a table without priorities ranks by prefix length.
        candidates = self._by_mask.setdefault(mask, {}).setdefault(value, [])
        candidates.append(_Candidate(entry.match.priority or mask.bit_count(), ranges, entry))

    def remove(self, entry: Entry) -> None:
        del self.entries[entry.match]
        value, mask, _ = _flatten(self.spec.key, entry.match)
        if self._exact is not None:
            self._exact.pop(value, None)
            return
        by_value = self._by_mask[mask]
        by_value[value] = [candidate for candidate in by_value[value] if candidate.entry is not entry]
        if not by_value[value]:
            del by_value[value]
        if not by_value:
            del self._by_mask[mask]

    def replace(self, old: Entry, new: Entry) -> None:
        self.remove(old)
        self.add(new)

    def _search(self, key: int) -> Entry | None:
        best, best_rank = None, 0
        for mask, by_value in self._by_mask.items():
            for rank, ranges, entry in by_value.get(key & mask, ()):
                if (best is None or rank > best_rank) and all(
                    low <= key >> shift & bits <= high for shift, bits, low, high in ranges
                ):
                    best, best_rank = entry, rank
        return best


def prefix_mask(length: int, width: int) -> int:
    """BMv2 counts a prefix from the top of the field's first byte, even if the field starts lower."""
    padded = width + -width % 8
    return (1 << padded) - (1 << padded - length)


def _flatten(key: Sequence[KeyField], match: Match) -> tuple[int, int, tuple[tuple[int, int, int, int], ...]]:
    """A match as a value and a mask over the whole key, and the ranges that remain to be checked."""
    value = mask = shift = 0
    ranges = []
    for (kind, width, bits), (first, second) in zip(reversed(key), reversed(match.fields), strict=True):
        if kind == "range":
            ranges.append((shift, bits, first, second))
        else:
            value |= (first & second & bits) << shift
            mask |= (second & bits) << shift
        shift += width
    return value, mask, tuple(ranges)
