"""The users' entries that each switch should have. They are stored first and written then, so they outlive both the
switch and the controller."""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from controller.entries.check import check, check_room, is_reserved
from controller.entries.entry import Entry, Given, describe, find, in_words
from controller.entries.files import EntryFile
from controller.network.state import NetworkState
from controller.p4rt import errors
from controller.p4rt.program import Program
from controller.p4rt.readback import read_rows
from controller.p4rt.schema import UNMETERED, Table
from controller.p4rt.session import Connection, Dial, open_channel
from controller.p4rt.switch import DIGESTS, GROUPS, SESSIONS, Action, Changes, Key
from controller.store.base import Record
from topo.errors import HitlessError, InputError

log = logging.getLogger(__name__)

ENTRY = "entry"  # the kind of its records
Source = Sequence[object] | EntryFile
Report = dict[str, Any]


class Kept(NamedTuple):
    name: str  # in the store
    action: Action | None  # None: deleted, but the switch may still have it
    in_file: Action | None  # what the files of the last start said, so that only their changes are applied at the next


class Tables:
    def __init__(self, state: NetworkState, programs: Mapping[str, Program], dial: Dial = open_channel) -> None:
        self._state = state
        self._programs = programs
        self._dial = dial
        self._kept: dict[str, dict[Key, Kept]] = defaultdict(dict)
        self._used: dict[str, Counter[str]] = defaultdict(Counter)  # entries, by switch and table
        self._places: dict[str, tuple[str, Key]] = {}  # by the name in the store
        self._misfits: dict[str, tuple[Record, str]] = {}  # stored for another program, and what is wrong now
        self.on_digest: list[Callable[[str, str, Any], None]] = []  # switch, the digest's name, its fields
        self.on_packet: list[Callable[[str, int, bytes], None]] = []  # what the user's P4 sends to the CPU port
        for switch, program in programs.items():
            digests = ((switch, (DIGESTS, (digest,))) for digest in program.schema.digests)
            state.wanted.declare((DIGESTS, switch), dict.fromkeys(digests, ("send", ())))

    # What a switch should have

    def _declare(self, switch: str, key: Key) -> None:
        """A table in which a key is declared is Hitless's to keep: read-back removes all else from it."""
        kept = key in self._kept[switch]
        self._state.wanted.declare((ENTRY, switch, key), {(switch, key): self._action(switch, key)} if kept else {})

    def _action(self, switch: str, key: Key) -> Action | None:
        """A meter or a default action cannot be deleted, only put back to how it began."""
        schema, kept = self._programs[switch].schema, self._kept[switch].get(key)
        if kept and kept.action:
            return kept.action
        if key[0] in schema.meters:
            return "rates", UNMETERED
        return None if key[1] else schema.initial_defaults.get(key[0])

    def in_words(self, switch: str, key: Key) -> str:
        schema = self._programs[switch].schema
        return in_words(key, schema) if key[0] in schema.names else f"{key[0]} {key[1]}"

    def on_switch_up(self, switch: str) -> None:
        self._forget_deleted(switch, dict(self._kept[switch]))

    # Questions and orders

    async def read(self, switch: str, name: str | None = None) -> list[Entry]:
        """From the switch itself: one table, counter or meter, or all that are the user's."""
        inventory, program = self._state.inventory, self._programs[self._state.find_switch(switch)]
        schema = program.schema
        known = [*schema.tables, *schema.counters, *schema.meters]
        if name is None:
            names = [each for each in known if not is_reserved((each, ()), program)] + [GROUPS, SESSIONS]
        elif (full := find("table, counter or meter", name, known + schema.registers)) in schema.registers:
            raise InputError(f"{full} is a register, which BMv2 does not offer through P4Runtime")
        else:
            names = [full]
        device = inventory.switches[switch]
        try:  # any client may read, so this works for the switches of other controllers too
            async with Connection(device, inventory.tls, program, 0, self._dial) as connection:
                await connection.check_pipeline()
                rows = await read_rows(connection, names)
        except errors.SWITCH_FAULTS as error:
            raise HitlessError(f"{switch}: {errors.explain(error, device)}") from None
        order = {each: index for index, each in enumerate(names)}
        rows.sort(key=lambda row: _rank(row[0], order[row[0][0]], schema.tables.get(row[0][0])))
        return [
            describe(key, action, schema) | dict(zip(("packets", "bytes"), counts or (), strict=False))
            for key, action, counts in rows
            if name or not is_reserved(key, program)
        ]

    async def add(self, switches: Sequence[str] | None, entries: Source, dry_run: bool = False) -> Report:
        """To these switches, or to all. An entry replaces one that has the same key."""
        changes = self._checked(switches, entries, key_only=False)
        for switch, batch in changes.items():
            new = [key for key in batch if not self._has(switch, key)]
            check_room(switch, new, self._used[switch], self._programs[switch])
        return await self._change(changes, dry_run)

    async def delete(self, switches: Sequence[str] | None, entries: Source, dry_run: bool = False) -> Report:
        """Each entry must be on at least one of the switches."""
        asked = self._checked(switches, entries, key_only=True)
        changes = {switch: {key: None for key in batch if self._has(switch, key)} for switch, batch in asked.items()}
        present = {key for batch in changes.values() for key in batch}
        for switch, batch in asked.items():
            for key in batch.keys() - present:
                where = switch if len(asked) == 1 else "any of the switches"
                raise InputError(f"{in_words(key, self._programs[switch].schema)} was not added to {where}")
        return await self._change(changes, dry_run)

    def _has(self, switch: str, key: Key) -> bool:
        return key in self._kept[switch] and self._kept[switch][key].action is not None

    def _checked(self, switches: Sequence[str] | None, entries: Source, key_only: bool) -> dict[str, Changes]:
        changes: dict[str, Changes] = {}
        for switch in self._programs if switches is None else map(self._state.find_switch, dict.fromkeys(switches)):
            program = self._programs[switch]
            given = entries.entries(switch, program.schema) if isinstance(entries, EntryFile) else numbered(entries)
            changes[switch] = check(given, program, key_only)
        return changes

    async def _change(self, changes: Mapping[str, Changes], dry_run: bool) -> Report:
        report: Report = {"entries": sum(map(len, changes.values())), "pending": []}
        if dry_run:
            return report
        before = {switch: {key: self._kept[switch].get(key) for key in batch} for switch, batch in changes.items()}
        after = {
            switch: {key: self._save(switch, key, action) for key, action in batch.items()}
            for switch, batch in changes.items()
            if batch
        }

        def undo(switch: str, keys: frozenset[Key]) -> None:
            for key in keys:
                if self._kept[switch].get(key) == after[switch][key]:
                    self._put(switch, key, before[switch][key])

        try:
            await self._state.store.flush()
        except HitlessError:
            for switch in after:
                undo(switch, frozenset(after[switch]))
            raise
        for switch, batch in after.items():
            for key in batch:
                self._declare(switch, key)
        errors = {error.switch: error for error in await self._state.landed({s: list(after[s]) for s in after})}
        refusals = []
        for switch in after:
            if (error := errors.get(switch)) is None:
                self._forget_deleted(switch, after[switch])
            elif error.unsure or self._state.switches[switch].state != "up":
                report["pending"].append(switch)
            else:
                undo(switch, error.keys)
                refusals.append(f"{error} ({len(error.keys)} of its {len(after[switch])} entries)")
        if refusals:
            raise HitlessError("; ".join(refusals))
        return report

    # The store

    def start(self, from_files: Mapping[str, Changes] | None) -> None:
        """Applies what has changed in the files since the last start. With no files, all stays as it was stored."""
        for name, (record, _) in list(self._misfits.items()):
            if from_files is not None and record["in_file"] and record["entry"] in (None, record["in_file"]):
                del self._misfits[name]
                self._state.store.put((ENTRY, name), None)
        if self._misfits:
            problem = next(iter(self._misfits.values()))[1]
            log.warning("%d stored entries do not fit this program, and wait for one: %s", len(self._misfits), problem)
        for switch, entries in (from_files or {}).items():
            for key, kept in list(self._kept[switch].items()):
                if kept.in_file and key not in entries:
                    self._put(switch, key, Kept(kept.name, None if kept.action == kept.in_file else kept.action, None))
            for key, action in entries.items():
                if key not in self._kept[switch] or self._kept[switch][key].in_file != action:
                    self._put(switch, key, Kept(self._name(switch, key), action, action))

    def load(self, name: str, record: Record | None) -> None:
        """Takes in a stored record. Entries are stored by their names, and so outlive changes to the program."""
        self._misfits.pop(name, None)
        if name in self._places:
            self._index(*(place := self._places[name]), None)
            self._declare(*place)
        if record is None or (program := self._programs.get(record["switch"])) is None:
            return
        try:
            (key,) = check([Given(record["key"], lambda _: record["switch"])], program, key_only=True)
            action, in_file = (
                record[part] and check([Given(record[part], lambda _: record["switch"])], program)[key]
                for part in ("entry", "in_file")
            )
        except InputError as error:
            self._misfits[name] = record, str(error)
        else:
            self._index(record["switch"], key, Kept(name, action, in_file))
            self._declare(record["switch"], key)

    def _name(self, switch: str, key: Key) -> str:
        if kept := self._kept[switch].get(key):
            return kept.name
        return json.dumps([switch, describe(key, None, self._programs[switch].schema)], sort_keys=True)

    def _save(self, switch: str, key: Key, action: Action | None) -> Kept:
        """It is declared only once it is safe in the store."""
        old = self._kept[switch].get(key)
        self._store(switch, key, new := Kept(self._name(switch, key), action, old.in_file if old else None))
        return new

    def _forget_deleted(self, switch: str, written: Mapping[Key, Kept]) -> None:
        for key, kept in written.items():
            if not (kept.action or kept.in_file) and self._kept[switch].get(key) == kept:
                self._put(switch, key, None)

    def _put(self, switch: str, key: Key, kept: Kept | None) -> None:
        self._store(switch, key, kept)
        self._declare(switch, key)

    def _store(self, switch: str, key: Key, kept: Kept | None) -> None:
        schema = self._programs[switch].schema
        record = None
        if kept:
            entry, in_file = (action and describe(key, action, schema) for action in (kept.action, kept.in_file))
            record = {"switch": switch, "key": describe(key, None, schema), "entry": entry, "in_file": in_file}
        self._state.store.put((ENTRY, kept.name if kept else self._name(switch, key)), record)
        self._index(switch, key, kept)

    def _index(self, switch: str, key: Key, kept: Kept | None) -> None:
        if old := self._kept[switch].pop(key, None):
            del self._places[old.name]
            self._used[switch][key[0]] -= bool(old.action and key[1])
        if kept:
            self._kept[switch][key], self._places[kept.name] = kept, (switch, key)
            self._used[switch][key[0]] += bool(kept.action and key[1])


def numbered(entries: Sequence[object]) -> Iterator[Given]:
    def given(number: int, entry: object) -> Given:
        return Given(entry, lambda field: f"entry {number}" if len(entries) > 1 else "the entry")

    return (given(number, entry) for number, entry in enumerate(entries, 1))


def _rank(key: Key, place: int, table: Table | None) -> tuple[int, ...]:
    """In a table, the highest priority comes first and the default action last."""
    match = key[1]
    return (place, *match) if table is None else (place, -table.priority(match), *match) if match else (place, 1)
