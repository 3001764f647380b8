"""Reads and writes table entries, with their direct counters and meters."""

from collections.abc import Iterator

from finsy.proto import p4r
from grpc import StatusCode

from topo.softswitch import clock
from topo.softswitch.p4runtime.arrays import decode_counter, decode_meter, encode_counter, encode_meter
from topo.softswitch.p4runtime.matches import decode_call, decode_match, encode_call, encode_match
from topo.softswitch.p4runtime.pipeline import Pipeline, TableInfo
from topo.softswitch.p4runtime.profiles import Profile, as_read_back
from topo.softswitch.p4runtime.status import Refusal, check_existence, failed, invalid, not_found, unimplemented
from topo.softswitch.program import State
from topo.softswitch.tables import NO_CALL, Entry, Match, Table

INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE


class Entries:
    def __init__(self, pipeline: Pipeline, state: State, profiles: dict[int, Profile]) -> None:
        self._pipeline = pipeline
        self._state = state
        self._profiles = profiles

    def write(self, kind: int, message: p4r.TableEntry) -> None:
        info, table = self._table(message.table_id)
        if message.HasField("time_since_last_hit"):
            raise invalid("time_since_last_hit cannot be written")
        match = decode_match(info, message)
        if message.is_default_action:
            self._write_default(kind, info, table, message)
            return
        if kind == DELETE:
            if (entry := _written_entry(table, match)) is None:
                raise not_found(f"that entry of {info.name} does not exist")
            self._repoint(info, entry, None)
            table.remove(entry)
            return

        new = _decode_entry(info, match, message)
        if info.profile_id:
            new.target = self._profiles[info.profile_id].target(message.action)
            new.written_action = as_read_back(message.action)
        old = _written_entry(table, match)
        check_existence(kind, old is not None, f"that entry of {info.name}")
        if old is not None:
            if not message.HasField("counter_data"):
                new.counter = old.counter
            if not message.HasField("meter_config"):
                new.meter = old.meter
            self._repoint(info, old, new)
            table.replace(old, new)
        elif table.spec.constant_entries is not None or not info.fields or match.priority < 0:
            raise failed(
                f"{info.name} does not take that entry: it is constant or keyless, or the priority is negative"
            )
        elif len(table.entries) >= table.spec.size:
            raise failed(f"{info.name} is full, with {table.spec.size} entries")
        else:
            self._repoint(info, None, new)
            table.add(new)

    def _repoint(self, info: TableInfo, old: Entry | None, new: Entry | None) -> None:
        if info.profile_id:
            self._profiles[info.profile_id].repoint(old.target if old else None, new.target if new else None)

    def _write_default(self, kind: int, info: TableInfo, table: Table, message: p4r.TableEntry) -> None:
        if kind != MODIFY:
            raise invalid("a default entry can only be modified")
        if info.profile_id:
            raise invalid(f"{info.name} has an action profile, so its default action cannot be set")
        if info.has_const_default:
            raise Refusal(StatusCode.PERMISSION_DENIED, f"the default action of {info.name} is constant")
        if message.HasField("action"):
            table.default = _decode_entry(info, table.default.match, message)
        else:
            table.default = table.spec.default_entry

    def read(self, wanted: p4r.TableEntry) -> Iterator[p4r.Entity]:
        for table_id in (
            [wanted.table_id] if wanted.table_id else [each.preamble.id for each in self._pipeline.info.tables]
        ):
            info, table = self._table(table_id)
            if wanted.HasField("time_since_last_hit") and (wanted.is_default_action or not info.has_idle_timeout):
                raise invalid(f"{info.name} keeps no time_since_last_hit for these entries")
            if wanted.is_default_action:
                message = p4r.TableEntry(table_id=table_id, is_default_action=True)
                yield p4r.Entity(table_entry=_with_action(message, info, table.default))
            elif not wanted.match:
                yield from (_encode_entry(info, entry, wanted) for entry in table.entries.values())
            elif entry := table.entries.get(decode_match(info, wanted)):
                yield _encode_entry(info, entry, wanted)

    def write_counter(self, kind: int, message: p4r.DirectCounterEntry) -> None:
        info, _ = self._table(message.table_entry.table_id)
        counter = decode_counter(kind, message.data, _counter_unit(info))
        self._owner(message.table_entry).counter = counter

    def write_meter(self, kind: int, message: p4r.DirectMeterEntry, seconds: int = 1) -> None:
        _check_meter(self._table(message.table_entry.table_id)[0])
        meter = decode_meter(kind, message.config if message.HasField("config") else None, seconds)
        self._owner(message.table_entry).meter = meter

    def read_counters(self, wanted: p4r.DirectCounterEntry) -> Iterator[p4r.Entity]:
        _counter_unit(self._table_of(wanted))
        for key, entry in self._owners(wanted.table_entry):
            found = p4r.DirectCounterEntry(table_entry=key, data=encode_counter(entry.counter))
            yield p4r.Entity(direct_counter_entry=found)

    def read_meters(self, wanted: p4r.DirectMeterEntry) -> Iterator[p4r.Entity]:
        _check_meter(self._table_of(wanted))
        for key, entry in self._owners(wanted.table_entry):
            yield p4r.Entity(direct_meter_entry=p4r.DirectMeterEntry(table_entry=key, config=encode_meter(entry.meter)))

    def _table(self, table_id: int) -> tuple[TableInfo, Table]:
        info = self._pipeline.table(table_id)
        return info, self._state.tables[info.spec.index]

    def _table_of(self, wanted: p4r.DirectCounterEntry | p4r.DirectMeterEntry) -> TableInfo:
        if wanted.HasField("table_entry") and not wanted.table_entry.table_id:
            raise unimplemented("as on BMv2, direct counters and meters are read one table at a time")
        return self._pipeline.table(wanted.table_entry.table_id)

    def _owner(self, key: p4r.TableEntry) -> Entry:
        """The entry to which a direct counter or meter belongs."""
        info, table = self._table(key.table_id)
        entry = _written_entry(table, decode_match(info, key))
        if key.is_default_action:
            raise failed("a default entry has no direct counter or meter")
        if entry is None:
            raise invalid(f"that entry of {info.name} does not exist")
        return entry

    def _owners(self, wanted: p4r.TableEntry) -> Iterator[tuple[p4r.TableEntry, Entry]]:
        if wanted.match or wanted.is_default_action:
            yield wanted, self._owner(wanted)
            return
        info, table = self._table(wanted.table_id)
        for entry in table.entries.values():
            key = p4r.TableEntry()
            encode_match(info, entry.match, key)
            yield key, entry


def _written_entry(table: Table, match: Match) -> Entry | None:
    """To a write, the program's constant entries do not exist."""
    return table.entries.get(match) if table.spec.constant_entries is None else None


def _counter_unit(info: TableInfo) -> int:
    if info.counter_unit is None:
        raise invalid(f"{info.name} has no direct counter")
    return info.counter_unit


def _check_meter(info: TableInfo) -> None:
    if not info.has_meter:
        raise invalid(f"{info.name} has no direct meter")


def _decode_entry(info: TableInfo, match: Match, message: p4r.TableEntry) -> Entry:
    call = NO_CALL if info.profile_id else decode_call(info, message)
    entry = Entry(match, call, cookie=message.controller_metadata, metadata=message.metadata)
    if message.HasField("meter_config"):
        _check_meter(info)
        entry.meter = decode_meter(MODIFY, message.meter_config)
    if message.HasField("counter_data"):
        entry.counter = decode_counter(MODIFY, message.counter_data, _counter_unit(info))
    if message.idle_timeout_ns < 0 or (message.idle_timeout_ns and not info.has_idle_timeout):
        raise invalid(f"{info.name} does not take an idle timeout of {message.idle_timeout_ns} ns")
    entry.idle_timeout_ns, entry.last_hit = message.idle_timeout_ns, clock.seconds()
    return entry


def _with_action(message: p4r.TableEntry, info: TableInfo, entry: Entry) -> p4r.TableEntry:
    if entry.target:
        message.action.MergeFromString(entry.written_action)
    elif entry.call != NO_CALL:
        encode_call(info, entry.call, message.action.action)
    message.controller_metadata, message.metadata = entry.cookie, entry.metadata
    return message


def _encode_entry(info: TableInfo, entry: Entry, wanted: p4r.TableEntry) -> p4r.Entity:
    entity = p4r.Entity()
    message = _with_action(entity.table_entry, info, entry)
    encode_match(info, entry.match, message)
    message.idle_timeout_ns = entry.idle_timeout_ns
    if wanted.HasField("counter_data") and info.counter_unit is not None:
        message.counter_data.CopyFrom(encode_counter(entry.counter))
    if wanted.HasField("meter_config") and (config := encode_meter(entry.meter)) is not None:
        message.meter_config.CopyFrom(config)
    if wanted.HasField("time_since_last_hit"):
        elapsed_ns = int((clock.seconds() - entry.last_hit) * 1e9)
        message.time_since_last_hit.elapsed_ns = min(elapsed_ns, entry.idle_timeout_ns)  # BMv2 counts no further
    return entity
