"""What any P4Info offers, and its entries as protobuf. Hitless's own entries and its users' are encoded alike.

| Entry | Key | Action |
|---|---|---|
| Of a table | Its name; the priority if it takes one, then each field | Its name; the parameters, then any rates |
| Default action | The table's name; nothing | Likewise |
| Meter | Its name; the index | "rates"; cir, cburst, pir, pburst |
| Group, session | GROUPS or SESSIONS; the id | "replicas"; a port and an instance for each |
| Digest | DIGESTS; its id | "send"; nothing |
| Member, group | The action profile's name; MEMBER or GROUP, and the id | As a table's; or "members" and their ids |
| Cell | The register's or the counter's name; the index | "value"; that, or packets and bytes |
| Queues | QUEUE_RATES or QUEUE_DEPTHS; nothing | "values"; for each a port, a priority and the value, in order |
| Order | ORDERS; a number that is used once | The `Setting`'s name; the length of its place, that, and its values |

An exact or optional field is one number, which for the latter may be ANY. Any other field is a `Pair`. A rate that is
not whole is a float. The last three kinds, and such rates, become `Setting`s: BMv2's P4Runtime cannot write them.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, cast

from finsy import P4DigestList, P4Schema
from finsy.proto import p4i, p4r

from controller.p4rt.fields import KeyField, Pair, Parameter
from controller.p4rt.switch import (
    ANY,
    DIGESTS,
    GROUP,
    GROUPS,
    MEMBER,
    ORDERS,
    QUEUE_DEPTHS,
    QUEUE_RATES,
    SESSIONS,
    TO_GROUP,
    TO_MEMBER,
    Action,
    Key,
    replicas,
)

Row = tuple[Key, Action, tuple[int, int] | None]  # with its packets and bytes, if it is counted

MAX_PRIORITY = 2**31 - 1  # BMv2's own priorities count down from here
MAX_GROUP = 2**15 - 1  # BMv2 keeps the ids above for itself
LISTED = "listed_entries"  # where Program puts the entries that a table lists, if they are not `const`
PIECES_KEPT = 16384
RATES = ("cir", "cburst", "pir", "pburst")
UNMETERED = (-1, -1, -1, -1)
# The switch repeats no digest until it is acknowledged. BMv2 misses some acknowledgements on a busy stream, and then
# keeps equal digests back for up to twice this time.
DIGEST_ACK_NS = 1_000_000_000


class Setting(NamedTuple):
    """A write to a register, a counter, a meter or queues. A table's name stands for its direct meter."""

    name: str
    where: tuple[int, ...]  # an index, a table's key, or a port and a priority; what is left out means all
    values: tuple[int, ...]  # none for a reset

    @property
    def order(self) -> Action:
        return self.name, (len(self.where), *self.where, *self.values)


class Register(NamedTuple):
    name: str
    id: int
    size: int
    bits: int
    signed: bool

    def meaning(self, bits: int) -> int:
        return bits - 2**self.bits if self.signed and bits >> self.bits - 1 else bits


class Profile(NamedTuple):
    name: str
    id: int
    has_selector: bool
    actions: dict[str, "ActionInfo"]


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
        self.profile = next(
            (p.preamble.name for p in p4info.action_profiles if p.preamble.id == info.implementation_id), None
        )
        self.indirect = bool(info.implementation_id)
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

    def rates(self, action: Action) -> tuple[int, ...]:
        """Those of the direct meter, which follow an action's parameters or a member's id."""
        return action[1][len(self.actions[action[0]].parameters) if action[0] in self.actions else 1 :]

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
        self.registers = _registers(p4info, program)
        self.cells = {*self.registers, *self.counters}  # which packets change too
        self.profiles = {
            name: Profile(name, info.preamble.id, info.with_selector, self._actions_of(name))
            for info in p4info.action_profiles
            if (name := info.preamble.name)
        }
        self.digests = [digest.preamble.id for digest in p4info.digests]
        self.only_settings = {*self.cells, QUEUE_RATES, QUEUE_DEPTHS, ORDERS}
        self.with_settings = {*self.only_settings, *self.meters, *(t.name for t in self.tables.values() if t.meter)}
        self.names = {*self.tables, *self.meters, *self.profiles, *self.cells, GROUPS, SESSIONS, DIGESTS}
        self.initial_defaults = _initial_defaults(program)
        arrays: list[Any] = [*p4info.tables, *p4info.meters, *p4info.counters, *p4info.action_profiles]
        self.ids: dict[str, int] = {item.preamble.name: item.preamble.id for item in arrays}
        self.name_of = {number: name for name, number in self.ids.items()}
        self.direct_counters = {c.preamble.name: self.name_of[c.direct_table_id] for c in p4info.direct_counters}
        self.listed: dict[Key, Action] = {}
        self.sets_priority = _sets_priority(program)
        self._take_listed(program)
        # finsy refuses a table with two fields that end alike, so it is given the digests only.
        self._digest_types = P4Schema(p4i.P4Info(digests=p4info.digests, type_info=p4info.type_info))
        self.encode = functools.lru_cache(4096)(self._encode)  # the rules along one path are mostly alike

    def _actions_of(self, profile: str) -> dict[str, ActionInfo]:
        return {name: info for t in self.tables.values() if t.profile == profile for name, info in t.actions.items()}

    def _take_listed(self, program: Mapping[str, Any]) -> None:
        names = {action["id"]: action["name"] for action in program.get("actions", ())}
        for found in (each for pipeline in program["pipelines"] for each in pipeline["tables"]):
            if (table := self.tables.get(found["name"])) is None:
                continue
            table.const_entries |= bool(found.get("entries"))  # BMv2 lets nobody change those that it has loaded
            for entry in found.get(LISTED, ()):
                pairs = map(KeyField.listed, table.fields.values(), entry["match_key"])
                key = table.name, table.match(MAX_PRIORITY - entry.get("priority", 0), pairs)
                self.listed.setdefault(key, _call_in_json(entry["action_entry"], names))

    def settings(self, key: Key, action: Action | None) -> list[Setting]:
        """What an update needs beside its encoding."""
        if action is None:
            return []
        (name, match), numbers = key, action[1]
        if name == ORDERS:
            return [Setting(action[0], numbers[1 : 1 + numbers[0]], numbers[1 + numbers[0] :])]
        if name in (QUEUE_RATES, QUEUE_DEPTHS):
            triples = zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True)
            return [Setting(name, tuple(n for n in place if n != ANY), (value,)) for *place, value in triples]
        if name in self.cells or _has_fractions(numbers):
            return [Setting(name, match, numbers[-len(RATES) :])]
        return []

    def rank(self, key: Key, action: Action | None) -> int:
        """Deletes come first, as they make room. But a member must be there for as long as anything points at it."""
        if key[0] not in self.profiles:
            return 0 if action is None else 3
        return 5 - key[1][0] if action is None else 1 + key[1][0]

    def _encode(self, key: Key, action: Action | None, exists: bool) -> bytes:
        """A WriteRequest that has this one update, or none if its `settings` do it all."""
        (name, match), request = key, p4r.WriteRequest()
        if name in self.only_settings or (name in self.meters and action and _has_fractions(action[1])):
            return b""
        kind = p4r.Update.DELETE if action is None else p4r.Update.MODIFY if exists else p4r.Update.INSERT
        always_exists = name in self.meters or not match
        entity = request.updates.add(type=p4r.Update.MODIFY if always_exists else kind).entity
        values = action[1] if action else ()
        if name in self.tables:
            self.encode_table_entry(entity.table_entry, key, action, exists)
        elif name in self.meters:
            entity.meter_entry.meter_id, entity.meter_entry.index.index = self.ids[name], match[0]
            _set_rates(entity.meter_entry.config, values or UNMETERED)
        elif name in self.profiles and match[0] == MEMBER:
            member = entity.action_profile_member
            member.action_profile_id, member.member_id = self.ids[name], match[1]
            if action:
                _set_call(member.action, self.profiles[name].actions[action[0]], values)
        elif name in self.profiles:
            group = entity.action_profile_group
            group.action_profile_id, group.group_id = self.ids[name], match[1]
            for number in values:
                group.members.add(member_id=number, weight=1)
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

    def encode_table_entry(self, entry: p4r.TableEntry, key: Key, action: Action | None, exists: bool) -> None:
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
        if entity.HasField("action_profile_member"):
            member = entity.action_profile_member
            return (self.name_of[member.action_profile_id], (MEMBER, member.member_id)), self._call(member.action)
        if entity.HasField("action_profile_group"):
            group = entity.action_profile_group
            members = tuple(sorted(each.member_id for each in group.members))
            return (self.name_of[group.action_profile_id], (GROUP, group.group_id)), ("members", members)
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
        key, given = self.decode_key(entry), entry.action
        if given.HasField("action_profile_member_id"):
            name, numbers = TO_MEMBER, cast(tuple[int, ...], (given.action_profile_member_id,))
        elif given.HasField("action_profile_group_id"):
            name, numbers = TO_GROUP, (given.action_profile_group_id,)
        else:
            members = given.action_profile_action_set.action_profile_actions
            name, numbers = self._call(members[0].action if members else given.action)
        return key, (name, (*numbers, *_rates(entry.meter_config)))

    def _call(self, call: p4r.Action) -> Action:
        if (info := self._actions.get(call.action_id)) is None:
            return "", ()
        values = {param.param_id: int.from_bytes(param.value) for param in call.params}
        return info.name, tuple(values[parameter.id] for parameter in info.parameters.values())

    def counts(self, entity: p4r.Entity) -> tuple[int, int] | None:
        """Packets and bytes."""
        if entity.HasField("counter_entry"):
            return entity.counter_entry.data.packet_count, entity.counter_entry.data.byte_count
        data = entity.table_entry.counter_data
        return (data.packet_count, data.byte_count) if entity.table_entry.HasField("counter_data") else None

    def queries(self, name: str, default: bool = False, details: bool = False) -> list[p4r.Entity]:
        """Like `query`, but also for an action profile."""
        if name not in self.profiles:
            return [self.query(name, default, details)]
        members, groups = p4r.Entity(), p4r.Entity()
        members.action_profile_member.action_profile_id = groups.action_profile_group.action_profile_id = self.ids[name]
        return [members, groups]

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
        return action[0], action[1][: len(action[1]) - len(self.tables[key[0]].rates(action))]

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
    entry, (name, values) = p4r.TableEntry(), action
    if name == TO_MEMBER:
        entry.action.action_profile_member_id = values[0]
    elif name == TO_GROUP:
        entry.action.action_profile_group_id = values[0]
    elif table.indirect:
        _set_call(
            entry.action.action_profile_action_set.action_profile_actions.add(weight=1).action,
            table.actions[name],
            values,
        )
    else:
        _set_call(entry.action.action, table.actions[name], values)
    if (rates := table.rates(action)) or has_rates:
        _set_rates(entry.meter_config, tuple(map(math.ceil, rates)) or UNMETERED)
    return entry.SerializeToString()


def _set_call(call: p4r.Action, info: ActionInfo, values: tuple[int, ...]) -> None:
    call.action_id = info.id
    for parameter, value in zip(info.parameters.values(), values, strict=False):
        call.params.add(param_id=parameter.id, value=parameter.to_bytes(value))


def whole(rate: float) -> int:
    """A rate as an action holds it: to a millionth, and a float only if it has a fraction."""
    rate = round(rate, 6)
    return int(rate) if rate == int(rate) else cast(int, rate)


def _has_fractions(numbers: tuple[int, ...]) -> bool:
    return float in map(type, numbers)


def _set_rates(config: p4r.MeterConfig, rates: tuple[int, ...]) -> None:
    config.cir, config.cburst, config.pir, config.pburst = rates


def _rates(config: p4r.MeterConfig) -> tuple[int, ...]:
    """Nothing for a meter that is not set."""
    rates = config.cir, config.cburst, config.pir, config.pburst
    return rates if max(rates) > 0 else ()


def _initial_defaults(program: Mapping[str, Any]) -> dict[str, Action]:
    names = {action["id"]: action["name"] for action in program.get("actions", ())}
    return {
        table["name"]: _call_in_json(default, names)
        for pipeline in program["pipelines"]
        for table in pipeline["tables"]
        if (default := table.get("default_entry")) and "action_id" in default
    }


def _call_in_json(call: Mapping[str, Any], names: Mapping[int, str]) -> Action:
    return names[call["action_id"]], tuple(int(value, 0) for value in call.get("action_data", ()))


def _registers(p4info: p4i.P4Info, program: Mapping[str, Any]) -> dict[str, Register]:
    widths = {array["name"]: array["bitwidth"] for array in program.get("register_arrays", ())}
    return {
        name: Register(name, info.preamble.id, info.size, widths[name], info.type_spec.bitstring.HasField("int"))
        for info in p4info.registers
        if (name := info.preamble.name) in widths
    }


def _sets_priority(program: Mapping[str, Any]) -> bool:
    """Whatever writes a field has it as its first parameter."""
    targets = (call["parameters"][:1] for action in program.get("actions", ()) for call in action["primitives"])
    return any(first.get("value") == ["standard_metadata", "priority"] for found in targets for first in found)
