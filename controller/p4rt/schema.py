"""What any P4Info offers, and its entries as protobuf. Hitless's own entries and its users' are encoded alike.

| Entry | Key | Action |
|---|---|---|
| Of a table | Its name; the priority if it takes one, then each field | Its name; the parameters, then any rates |
| Default action | The table's name; nothing | Likewise |
| Meter | Its name; the index | "rates"; cir, cburst, pir, pburst |
| Group, session | GROUPS or SESSIONS; the id | "replicas"; a port and an instance for each |
| Digest | DIGESTS; its id | "send"; nothing |

An exact or optional field is one number, which for the latter may be ANY. Any other field is a `Pair`.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from finsy import P4DigestList, P4Schema
from finsy.proto import p4i, p4r

from controller.p4rt.fields import KeyField, Pair, Parameter
from controller.p4rt.switch import ANY, DIGESTS, GROUPS, SESSIONS, Action, Key, replicas

PIECES_KEPT = 16384
RATES = ("cir", "cburst", "pir", "pburst")
UNMETERED = (-1, -1, -1, -1)
# The switch repeats no digest until it is acknowledged. BMv2 misses some acknowledgements on a busy stream, and then
# keeps equal digests back for up to twice this time.
DIGEST_ACK_NS = 1_000_000_000


class ActionInfo:
    def __init__(self, info: p4i.Action) -> None:
        self.name, self.id = info.preamble.name, info.preamble.id
        self.parameters = {parameter.name: Parameter(parameter) for parameter in info.params}


class Table:
    def __init__(self, info: p4i.Table, p4info: p4i.P4Info, actions: Mapping[int, ActionInfo]) -> None:
        self.name, self.id, self.size = info.preamble.name, info.preamble.id, info.size
        self.fields = {field.name: KeyField(field) for field in info.match_fields}
        self.actions = {actions[ref.id].name: actions[ref.id] for ref in info.action_refs}
        scopes = {actions[ref.id].name: ref.scope for ref in info.action_refs}
        self.default_only = {name for name, scope in scopes.items() if scope == p4i.ActionRef.DEFAULT_ONLY}
        self.never_default = {name for name, scope in scopes.items() if scope == p4i.ActionRef.TABLE_ONLY}
        self.has_priority = any(field.kind not in ("exact", "lpm") for field in self.fields.values())
        self.const_entries = info.is_const_table
        self.indirect = bool(info.implementation_id)  # it has an action profile
        self.const_default = bool(info.const_default_action_id) or self.indirect
        self.counted = any(counter.direct_table_id == self.id for counter in p4info.direct_counters)
        self.meter = next((m.preamble.name for m in p4info.direct_meters if m.direct_table_id == self.id), None)

    def match(self, priority: int, pairs: Iterable[Pair]) -> tuple[int, ...]:
        """The numbers of a key, from a pair for each field."""
        numbers = [priority] if self.has_priority else []
        for field, pair in zip(self.fields.values(), pairs, strict=True):
            if field.kind == "exact":
                numbers.append(pair[0])
            else:
                numbers += [pair[0] if pair[1] else ANY] if field.kind == "optional" else pair
        return tuple(numbers)

    def priority(self, match: tuple[int, ...]) -> int:
        return match[0] if self.has_priority and match else 0

    def pairs(self, match: tuple[int, ...]) -> Iterator[tuple[KeyField, Pair]]:
        numbers = iter(match[self.has_priority :])
        for field in self.fields.values():
            first = next(numbers)
            if field.kind == "exact":
                yield field, (first, 0)
            elif field.kind == "optional":
                yield field, field.wildcard if first == ANY else (first, 1)
            else:
                yield field, (first, next(numbers))


class Schema:
    def __init__(self, p4info: p4i.P4Info, program: Mapping[str, Any]) -> None:
        """`program` is p4c's JSON, which has the default actions that an older P4Info lacks."""
        self._actions = {action.preamble.id: ActionInfo(action) for action in p4info.actions}
        self.tables = {info.preamble.name: Table(info, p4info, self._actions) for info in p4info.tables}
        self.meters = {meter.preamble.name: meter.size for meter in p4info.meters}
        self.counters = {counter.preamble.name: counter.size for counter in p4info.counters}
        self.registers = [register.preamble.name for register in p4info.registers]
        self.digests = [digest.preamble.id for digest in p4info.digests]
        self.names = {*self.tables, *self.meters, GROUPS, SESSIONS, DIGESTS}  # that a key may have
        self.initial_defaults = _initial_defaults(program)
        arrays: list[Any] = [*p4info.tables, *p4info.meters, *p4info.counters]
        self.ids: dict[str, int] = {item.preamble.name: item.preamble.id for item in arrays}
        self.name_of = {number: name for name, number in self.ids.items()}
        # finsy refuses a table with two fields that end alike, so it is given the digests only.
        self._digest_types = P4Schema(p4i.P4Info(digests=p4info.digests, type_info=p4info.type_info))
        self.encode = functools.lru_cache(4096)(self._encode)  # the rules along one path are mostly alike

    def _encode(self, key: Key, action: Action | None, exists: bool) -> bytes:
        """A WriteRequest that has this one update."""
        (name, match), request = key, p4r.WriteRequest()
        kind = p4r.Update.DELETE if action is None else p4r.Update.MODIFY if exists else p4r.Update.INSERT
        always_exists = name in self.meters or not match
        entity = request.updates.add(type=p4r.Update.MODIFY if always_exists else kind).entity
        values = action[1] if action else ()
        if name in self.tables:
            self._encode_table_entry(entity.table_entry, key, action, exists)
        elif name in self.meters:
            entity.meter_entry.meter_id, entity.meter_entry.index.index = self.ids[name], match[0]
            _set_rates(entity.meter_entry.config, values or UNMETERED)
        elif name == DIGESTS:
            entity.digest_entry.digest_id = match[0]
            entity.digest_entry.config.max_list_size, entity.digest_entry.config.ack_timeout_ns = 1, DIGEST_ACK_NS
        elif name not in (GROUPS, SESSIONS):
            raise KeyError(f"the program has no table {name!r}")
        else:
            engine = entity.packet_replication_engine_entry
            if name == GROUPS:
                engine.multicast_group_entry.multicast_group_id = match[0]
            else:
                engine.clone_session_entry.session_id = match[0]
            copies = (engine.multicast_group_entry if name == GROUPS else engine.clone_session_entry).replicas
            for port, instance in zip(values[::2], values[1::2], strict=True):
                copies.add(egress_port=port, instance=instance)
        return request.SerializeToString()

    def _encode_table_entry(self, entry: p4r.TableEntry, key: Key, action: Action | None, exists: bool) -> None:
        table, match = self.tables[key[0]], key[1]
        entry.table_id, entry.is_default_action, entry.priority = table.id, not match, table.priority(match)
        pieces = [_field_piece(*each) for each in table.pairs(match)] if match else []
        if action:
            pieces.append(_action_piece(table, action, bool(table.meter and match and exists)))
        entry.MergeFromString(b"".join(pieces))

    def decode(self, entity: p4r.Entity) -> tuple[Key, Action]:
        """A counter's cell comes as a key whose action is empty; `counts` has its figures."""
        if entity.HasField("table_entry"):
            return self._decode_table_entry(entity.table_entry)
        if entity.HasField("meter_entry"):
            meter = entity.meter_entry
            return (self.name_of[meter.meter_id], (meter.index.index,)), ("rates", _rates(meter.config))
        if entity.HasField("counter_entry"):
            return (self.name_of[entity.counter_entry.counter_id], (entity.counter_entry.index.index,)), ("", ())
        engine = entity.packet_replication_engine_entry
        if engine.HasField("multicast_group_entry"):
            key, found = (GROUPS, (engine.multicast_group_entry.multicast_group_id,)), engine.multicast_group_entry
            return key, replicas((int.from_bytes(r.port) or r.egress_port, r.instance) for r in found.replicas)
        copies = ((int.from_bytes(r.port) or r.egress_port, r.instance) for r in engine.clone_session_entry.replicas)
        return (SESSIONS, (engine.clone_session_entry.session_id,)), replicas(copies)

    def decode_key(self, entry: p4r.TableEntry) -> Key:
        table = self.tables[self.name_of[entry.table_id]]
        given = {match.field_id: match for match in entry.match}
        pairs = [field.decode(given.get(field.id)) for field in table.fields.values()]
        return table.name, () if entry.is_default_action else table.match(entry.priority, pairs)

    def _decode_table_entry(self, entry: p4r.TableEntry) -> tuple[Key, Action]:
        key = self.decode_key(entry)
        members = entry.action.action_profile_action_set.action_profile_actions
        call = members[0].action if members else entry.action.action
        if call.action_id not in self._actions:  # a member or a group of an action profile, or no action at all
            return key, ("", ())
        info = self._actions[call.action_id]
        values = {param.param_id: int.from_bytes(param.value) for param in call.params}
        return key, (info.name, (*(values[p.id] for p in info.parameters.values()), *_rates(entry.meter_config)))

    def counts(self, entity: p4r.Entity) -> tuple[int, int] | None:
        """Packets and bytes."""
        if entity.HasField("counter_entry"):
            return entity.counter_entry.data.packet_count, entity.counter_entry.data.byte_count
        data = entity.table_entry.counter_data
        return (data.packet_count, data.byte_count) if entity.table_entry.HasField("counter_data") else None

    def query(self, name: str, default: bool = False, details: bool = False) -> p4r.Entity:
        """Asks for all entries of that name, or for a table's default. `details` are direct counters and meters."""
        entity = p4r.Entity()
        if table := self.tables.get(name):
            entity.table_entry.table_id, entity.table_entry.is_default_action = table.id, default
            if details and table.counted:
                entity.table_entry.counter_data.SetInParent()
            if details and table.meter:
                entity.table_entry.meter_config.SetInParent()
        elif name in self.meters:
            entity.meter_entry.meter_id = self.ids[name]
        elif name in self.counters:
            entity.counter_entry.counter_id = self.ids[name]
        elif name == GROUPS:
            entity.packet_replication_engine_entry.multicast_group_entry.SetInParent()
        else:
            entity.packet_replication_engine_entry.clone_session_entry.SetInParent()
        return entity

    def without_rates(self, key: Key, action: Action) -> Action:
        """A table entry's action as a plain read gives it back."""
        info = self.tables[key[0]].actions.get(action[0])
        return (action[0], action[1][: len(info.parameters)]) if info else action

    def decode_digests(self, message: p4r.StreamMessageResponse) -> tuple[str, list[Any]]:
        digests = P4DigestList.decode(message, self._digest_types)
        return digests.digest_id, digests.data


# Entries differ but their parts recur, so each part is encoded once, as a piece that merges with the others.


@functools.lru_cache(PIECES_KEPT)
def _field_piece(field: KeyField, pair: Pair) -> bytes:
    encoded = field.encode(pair)
    return p4r.TableEntry(match=[encoded]).SerializeToString() if encoded else b""


@functools.lru_cache(PIECES_KEPT)
def _action_piece(table: Table, action: Action, has_rates: bool) -> bytes:
    """An entry that `has_rates` would keep them unless it were told otherwise."""
    entry, info, values = p4r.TableEntry(), table.actions[action[0]], action[1]
    if table.indirect:
        call = entry.action.action_profile_action_set.action_profile_actions.add(weight=1).action
    else:
        call = entry.action.action
    call.action_id = info.id
    for parameter, value in zip(info.parameters.values(), values, strict=False):
        call.params.add(param_id=parameter.id, value=parameter.to_bytes(value))
    if (rates := values[len(info.parameters) :]) or has_rates:
        _set_rates(entry.meter_config, rates or UNMETERED)
    return entry.SerializeToString()


def _set_rates(config: p4r.MeterConfig, rates: tuple[int, ...]) -> None:
    config.cir, config.cburst, config.pir, config.pburst = rates


def _rates(config: p4r.MeterConfig) -> tuple[int, ...]:
    """Nothing for a meter that is not set."""
    rates = config.cir, config.cburst, config.pir, config.pburst
    return rates if max(rates) > 0 else ()


def _initial_defaults(program: Mapping[str, Any]) -> dict[str, Action]:
    names = {action["id"]: action["name"] for action in program.get("actions", ())}
    return {
        table["name"]: (names[default["action_id"]], tuple(int(value, 0) for value in default.get("action_data", ())))
        for pipeline in program["pipelines"]
        for table in pipeline["tables"]
        if (default := table.get("default_entry")) and "action_id" in default
    }
