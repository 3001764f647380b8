"""The users' entries that each switch should have. They are stored first and written then, so they outlive both the
switch and the controller."""

import contextlib
import json
import logging
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from controller.entries.check import check, check_profiles, check_queues, check_room, is_reserved
from controller.entries.commands import Played
from controller.entries.entry import MAX_QUEUES, QUEUES, Entry, Given, describe, find, in_words
from controller.entries.files import EntryFile
from controller.network.state import NetworkState
from controller.p4rt import errors
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.program import Program
from controller.p4rt.readback import read_register, read_rows
from controller.p4rt.schema import UNMETERED, Schema, Setting, Table
from controller.p4rt.session import Connection, Dial, open_channel
from controller.p4rt.switch import ANY, DIGESTS, GROUPS, ORDERS, QUEUE_DEPTHS, SESSIONS, Action, Changes, Key
from controller.p4rt.wanted import Entries
from controller.store.base import Record
from topo.errors import HitlessError, InputError
from topo.p4runtime import EGRESS_QUEUE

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
        self._programs = dict(programs)
        self._listed: dict[str, Mapping[Key, Action]] = {name: each.schema.listed for name, each in programs.items()}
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
            queues = state.inventory.switches[switch].priority_queues
            if program.schema.sets_priority and queues != 1:
                state.prioritising.add(switch)
            missing = _missing_queues(program.schema, queues)
            state.wanted.declare((QUEUE_DEPTHS, switch), {(switch, key): action for key, action in missing.items()})
            for key in program.schema.listed:
                self._declare(switch, key)

    # What a switch should have

    def _declare(self, switch: str, key: Key) -> None:
        """A table in which a key is declared is Hitless's to keep: read-back removes all else from it."""
        if (key := written_as(key))[0] in QUEUES.values():
            action = self._queues(switch, key[0])
            declared = action is not None
        else:
            action, declared = self._action(switch, key), key in self._kept[switch] or key in self._listed[switch]
        self._state.wanted.declare((ENTRY, switch, key), {(switch, key): action} if declared else {})

    def _queues(self, switch: str, name: str) -> Action | None:
        """All rates or all depths. Those that were deleted are put back first, and a narrower one follows a wider."""
        kept = [(kept.action, place) for (each, place), kept in self._kept[switch].items() if each == name]
        # Hitless's program has ports of its own, which must not be slowed.
        ports = self._state.inventory.switches[switch].ports if isinstance(self._programs[switch], Pipeline) else (ANY,)
        numbers: list[int] = []
        for action, place in sorted(kept, key=lambda item: (item[0] is not None, len(item[1]), item[1])):
            value = action[1][0] if action else EGRESS_QUEUE if name == QUEUE_DEPTHS else 0
            for port in place[:1] or ports:
                numbers += port, place[1] if place[1:] else ANY, value
        return ("values", tuple(numbers)) if kept else None

    def _action(self, switch: str, key: Key) -> Action | None:
        """A meter or a default action cannot be deleted, only put back to how it began."""
        schema, kept = self._programs[switch].schema, self._kept[switch].get(key)
        if kept and kept.action:
            return kept.action
        if kept is None and key in self._listed[switch]:
            return self._listed[switch][key]
        if key[0] in schema.meters:
            return "rates", UNMETERED
        return None if key[1] else schema.initial_defaults.get(key[0])

    def in_words(self, switch: str, key: Key) -> str:
        schema = self._programs[switch].schema
        return in_words(key, schema) if key[0] in schema.names else f"{key[0]} {key[1]}"

    def on_switch_up(self, switch: str) -> None:
        self._forget_deleted(switch, dict(self._kept[switch]))

    # Questions and orders

    async def programs(self, switches: Collection[str] | None) -> dict[str, Program]:
        """Those that these switches run, or all."""
        return {
            s: self._programs[s]
            for s in (self._programs if switches is None else map(self._state.find_switch, switches))
        }

    def connect(self, switch: str) -> Connection:
        """Any client may read, so this works for the switches of other controllers too."""
        inventory, program = self._state.inventory, self._programs[self._state.find_switch(switch)]
        return Connection(inventory.switches[switch], inventory.tls, program, 0, self._dial)

    @contextlib.asynccontextmanager
    async def connected(self, switch: str) -> AsyncIterator[Connection]:
        """Its program is the one that the switch runs. A failure names the switch."""
        connection = self.connect(switch)
        try:
            async with connection:
                await self._check_program(switch, connection)
                yield connection
        except InputError:
            raise
        except errors.SWITCH_FAULTS as error:
            raise HitlessError(f"{switch}: {errors.explain(error, connection.device)}") from None

    async def _check_program(self, switch: str, connection: Connection) -> None:
        await connection.check_pipeline()

    async def _catch_up(self, switch: str, names: set[str]) -> set[str]:
        """Learns what others have written under these names. Gives those in which some of that came by Thrift."""
        return set()

    async def read(self, switch: str, name: str | None = None) -> list[Entry]:
        """From the switch itself: one table, counter, meter, action profile or register, or all that are the user's.

        All leaves the registers out, as a switch may not offer them.
        """
        async with self.connected(switch) as connection:
            program, schema = connection.program, connection.program.schema
            known = [*schema.tables, *schema.profiles, *schema.counters, *schema.meters]
            if name is None:
                names = [each for each in known if not is_reserved((each, ()), program)] + [GROUPS, SESSIONS]
            else:
                registers = [each for each in schema.registers if not is_reserved((each, ()), program)]
                names = [find("table, counter or meter", name, known + registers)]
            if register := schema.registers.get(names[0]):
                cells = enumerate(await read_register(connection, register))
                return [{"register": register.name, "index": index, "value": value} for index, value in cells if value]
            rows = await read_rows(connection, names)
        order = {each: index for index, each in enumerate(names)}
        rows.sort(key=lambda row: _rank(row[0], order[row[0][0]], schema.tables.get(row[0][0])))
        return [
            describe(key, self._unrounded(switch, key, action), schema)
            | dict(zip(("packets", "bytes"), counts or (), strict=False))
            for key, action, counts in rows
            if name or not is_reserved(key, program)
        ]

    def _unrounded(self, switch: str, key: Key, found: Action) -> Action:
        """P4Runtime reads a rate without its fraction."""
        written = self._state.wanted.at[switch].entries.get(key)
        is_same = isinstance(written, tuple) and (written[0], tuple(map(int, written[1]))) == found
        return written if isinstance(written, tuple) and is_same else found

    async def add(self, switches: Sequence[str] | None, entries: Source, dry_run: bool = False) -> Report:
        """To these switches, or to all. An entry replaces one that has the same key."""
        changes: dict[str, Changes] = {}
        resets: dict[str, list[Setting]] = {}
        for switch, played, given in await self._checked(switches, entries, key_only=False):
            program, schema = self._programs[switch], self._programs[switch].schema
            present = self._present(switch) if played.wipes or schema.profiles else {}
            wiped = dict.fromkeys(key for key in present if key not in given and played.covers(key))
            used = Counter(name for name, match in self._listed[switch] if (name, match) not in self._kept[switch])
            used.update(self._used[switch])
            used.subtract(name for name, match in wiped if match)
            check_room(switch, [key for key in given if not self._has(switch, key)], used, program)
            check_queues(self._state.inventory.switches[switch], given)
            changes[switch] = {**wiped, **given}
            counting = {*schema.cells, *schema.direct_counters}
            resets[switch] = [Setting(name, (), ()) for (name, _), below in played.wipes if below and name in counting]
        report = await self._change(changes, dry_run)
        removed = sum(action is None for batch in changes.values() for action in batch.values())
        report["entries"] -= removed
        if names := [each.name for found in resets.values() for each in found]:
            report["reset"] = list(dict.fromkeys(names))
        if not dry_run:
            # A cell is written anew even if it is wanted as before, since packets may have changed it.
            for switch in changes.keys() - report["pending"]:
                cells = self._programs[switch].schema.cells
                resets[switch] += [Setting(*k, a[1]) for k, a in changes[switch].items() if a and k[0] in cells]
            await self.order(resets)
        return report | ({"removed": removed} if removed else {})

    async def delete(self, switches: Sequence[str] | None, entries: Source, dry_run: bool = False) -> Report:
        """Each entry must be on at least one of the switches."""
        asked = {switch: given for switch, _, given in await self._checked(switches, entries, key_only=True)}
        changes = {switch: {key: None for key in batch if self._has(switch, key)} for switch, batch in asked.items()}
        present = {key for batch in changes.values() for key in batch}
        for switch, batch in asked.items():
            for key in batch.keys() - present:
                where = switch if len(asked) == 1 else "any of the switches"
                raise InputError(f"{in_words(key, self._programs[switch].schema)} was not added to {where}")
        return await self._change(changes, dry_run)

    async def order(self, settings: Mapping[str, Sequence[Setting]]) -> None:
        """Has each switch's reconciler carry these out once, in their order. They are neither stored nor repeated."""
        if not any(settings.values()):
            return
        owner = ORDERS, (tag := self._state.random.getrandbits(48))
        orders: Entries = {
            (switch, (ORDERS, (tag, number))): setting.order
            for switch, own in settings.items()
            for number, setting in enumerate(own)
        }
        try:
            failures = await self._state.landed(self._state.wanted.declare(owner, orders))
        finally:
            self._state.wanted.declare(owner, {})
        if failures:
            raise HitlessError("; ".join(map(str, failures)))

    def _has(self, switch: str, key: Key) -> bool:
        kept = self._kept[switch].get(key)
        return kept.action is not None if kept else key in self._listed[switch]

    def _present(self, switch: str) -> dict[Key, Action]:
        every = {**self._listed[switch], **{key: kept.action for key, kept in self._kept[switch].items()}}
        return {key: action for key, action in every.items() if action}

    async def _checked(
        self, switches: Sequence[str] | None, entries: Source, key_only: bool
    ) -> list[tuple[str, Played, Changes]]:
        checked: list[tuple[str, Played, Changes]] = []
        for switch, program in (await self.programs(switches)).items():
            played = (
                entries.play(switch, program) if isinstance(entries, EntryFile) else Played([*numbered(entries)], [])
            )
            given = check(played.entries, program, key_only)
            by_thrift = await self._catch_up(
                switch, {name for name, _ in (*given, *(each.key for each in played.wipes))}
            )
            for key in self._present(switch) if by_thrift else ():
                if key[0] in by_thrift and key[1] and (key in given or played.covers(key)):
                    what = f"{in_words(key, program.schema)} may have been written through Thrift"
                    raise HitlessError(f"{switch}: {what}, so P4Runtime cannot change it; use simple_switch_CLI")
            checked.append((switch, played, given))
        return checked

    async def _change(self, changes: Mapping[str, Changes], dry_run: bool) -> Report:
        report: Report = {"entries": sum(map(len, changes.values())), "pending": []}
        for switch, batch in changes.items():
            if self._programs[switch].schema.profiles:
                left = {**self._present(switch), **batch}
                check_profiles(switch, {key: action for key, action in left.items() if action}, self._programs[switch])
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
        for switch, saved in after.items():
            for key in saved:
                self._declare(switch, key)
        written = {switch: list(dict.fromkeys(map(written_as, saved))) for switch, saved in after.items()}
        errors = {error.switch: error for error in await self._state.landed(written)}
        refusals = []
        for switch in after:
            if (error := errors.get(switch)) is None:
                self._forget_deleted(switch, after[switch])
            elif error.unsure or self._state.switches[switch].state != "up":
                report["pending"].append(switch)
            else:
                undo(switch, refused := frozenset(key for key in after[switch] if written_as(key) in error.keys))
                refusals.append(f"{error} ({len(refused)} of its {len(after[switch])} entries)")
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
            check_queues(self._state.inventory.switches[switch], entries)
            for key, kept in list(self._kept[switch].items()):
                if kept.in_file and key not in entries:
                    left = Kept(kept.name, None if kept.action == kept.in_file else kept.action, None)
                    self._put(switch, key, left if left.action or key not in self._listed[switch] else None)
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
            if not (kept.action or kept.in_file or key in self._listed[switch]) and self._kept[switch].get(key) == kept:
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


def written_as(key: Key) -> Key:
    """The settings of queues overlap, so all of one kind are written together."""
    return (key[0], ()) if key[0] in QUEUES.values() else key


def _missing_queues(schema: Schema, count: int | None) -> dict[Key, Action]:
    """A switch drops a packet whose priority has no queue, and says nothing. These entries have it counted."""
    tables = [table for table in schema.tables.values() if table.name.endswith(".fabric_missing_queues")]
    priorities = range(count, MAX_QUEUES) if count and schema.sets_priority else ()
    return {(t.name, (priority,)): (next(iter(t.actions)), ()) for t in tables for priority in priorities}


def _rank(key: Key, place: int, table: Table | None) -> tuple[int, ...]:
    """In a table, the highest priority comes first and the default action last."""
    match = key[1]
    return (place, *match) if table is None else (place, -table.priority(match), *match) if match else (place, 1)
