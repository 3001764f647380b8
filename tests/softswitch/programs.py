"""The compiled programs under test, and P4Runtime messages built from their names."""

import functools
import hashlib
import json
from pathlib import Path

from finsy.proto import p4i, p4r
from google.protobuf import text_format

HERE = Path(__file__).parent
STEMS = {
    "tour": HERE / "tour" / "tour",
    "extras": HERE / "tour" / "extras",
    "fabric": HERE.parent.parent / "build" / "fabric",
}
INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE

_ENTITY_FIELDS = {field.message_type.name: field.name for field in p4r.Entity.DESCRIPTOR.fields}


def raw(value):
    return value if isinstance(value, bytes) else value.to_bytes((value.bit_length() + 7) // 8 or 1)


def entity(message):
    if isinstance(message, p4r.MulticastGroupEntry):
        message = p4r.PacketReplicationEngineEntry(multicast_group_entry=message)
    elif isinstance(message, p4r.CloneSessionEntry):
        message = p4r.PacketReplicationEngineEntry(clone_session_entry=message)
    return p4r.Entity(**{_ENTITY_FIELDS[message.DESCRIPTOR.name]: message}) if message is not None else p4r.Entity()


def _replicas(pairs):
    return [p4r.Replica(egress_port=port, instance=instance) for port, instance in pairs]


def group(group_id, *replicas):
    return p4r.MulticastGroupEntry(multicast_group_id=group_id, replicas=_replicas(replicas))


def session(session_id, *replicas, **more):
    return p4r.CloneSessionEntry(session_id=session_id, replicas=_replicas(replicas), **more)


def rates(cir, cburst, pir, pburst):
    return p4r.MeterConfig(cir=cir, cburst=cburst, pir=pir, pburst=pburst)


def _named(items, name):
    (found,) = [item for item in items if f".{item.preamble.name}".endswith(f".{name}")]
    return found


def _field_match(field, value):
    match = p4r.FieldMatch(field_id=field.id)
    if field.match_type == field.LPM:
        match.lpm.value, match.lpm.prefix_len = raw(value[0]), value[1]
    elif field.match_type == field.TERNARY:
        match.ternary.value, match.ternary.mask = map(raw, value)
    elif field.match_type == field.RANGE:
        match.range.low, match.range.high = map(raw, value)
    else:
        (match.optional if field.match_type == field.OPTIONAL else match.exact).value = raw(value)
    return match


class Program:
    def __init__(self, stem):
        self.json = stem.with_suffix(".json").read_bytes()
        self.info = text_format.Parse(stem.with_suffix(".p4info.txtpb").read_text(), p4i.P4Info())

    @functools.cached_property
    def fingerprint(self):
        """Changes with what the program does, but not with a comment in its source."""
        config = json.loads(self.json, object_hook=lambda item: {k: v for k, v in item.items() if k != "source_info"})
        return hashlib.sha256(json.dumps(config | {"program": None}).encode()).hexdigest()[:16]

    def config(self, cookie=None):
        cookie = None if cookie is None else p4r.ForwardingPipelineConfig.Cookie(cookie=cookie)
        return p4r.ForwardingPipelineConfig(p4info=self.info, p4_device_config=self.json, cookie=cookie)

    def id(self, kind, name):
        return _named(getattr(self.info, kind), name).preamble.id

    def entry(self, table, key=(), action=None, *arguments, **more):
        info = _named(self.info.tables, table)
        fields = {field.name: field for field in info.match_fields}
        matches = [_field_match(fields[name], value) for name, value in dict(key).items()]
        entry = p4r.TableEntry(table_id=info.preamble.id, match=matches, **more)
        if action is not None:
            entry.action.action.CopyFrom(self.action(action, *arguments))
        return entry

    def action(self, name, *arguments):
        values = [p4r.Action.Param(param_id=number, value=raw(value)) for number, value in enumerate(arguments, 1)]
        return p4r.Action(action_id=self.id("actions", name), params=values)

    def counter(self, name, index=None, **more):
        return p4r.CounterEntry(counter_id=self.id("counters", name), index=_index(index), **more)

    def meter(self, name, index=None, config=None):
        return p4r.MeterEntry(meter_id=self.id("meters", name), index=_index(index), config=config)


def _index(index):
    return None if index is None else p4r.Index(index=index)


@functools.cache
def program(name):
    return Program(STEMS[name])
