"""Settings as P4Runtime entities, for a switch with no Thrift port. The embedded switch takes all of them, and BMv2
only those for counters."""

import json
from collections.abc import Sequence

from finsy.proto import p4d, p4r

from controller.p4rt.schema import Schema, Setting
from controller.p4rt.switch import QUEUE_DEPTHS, QUEUE_RATES
from topo.p4runtime import EXTERN_TYPE, FINE_METER, FINE_SECONDS, QUEUE_DEPTH, QUEUE_RATE

_QUEUES = {QUEUE_RATES: QUEUE_RATE, QUEUE_DEPTHS: QUEUE_DEPTH}


def queries(schema: Schema, setting: Setting) -> list[p4r.Entity]:
    """What must be read first: BMv2 resets a counter only cell by cell."""
    name, where, _ = setting
    if name in schema.direct_counters:
        return [schema.query(schema.direct_counters[name], details=True)]
    return [schema.query(name)] if name in schema.counters and not where else []


def entities(schema: Schema, setting: Setting, found: Sequence[p4r.Entity]) -> list[p4r.Entity]:
    """`found` is the answer to its `queries`."""
    (name, where, values), entity = setting, p4r.Entity()
    index = p4r.Index(index=where[0]) if where and name not in schema.tables else None
    if name in _QUEUES:
        return [_extern(_QUEUES[name], json.dumps([*values, *where]).encode())]
    if register := schema.registers.get(name):
        value = values[0] if values else 0
        data = p4d.P4Data(bitstring=value.to_bytes((register.bits + 7) // 8, signed=register.signed))
        return [p4r.Entity(register_entry=p4r.RegisterEntry(register_id=register.id, index=index, data=data))]
    if name in schema.counters and where:
        counts = p4r.CounterData(packet_count=values[0], byte_count=values[1])
        return [p4r.Entity(counter_entry=p4r.CounterEntry(counter_id=schema.ids[name], index=index, data=counts))]
    if name in schema.counters or name in schema.direct_counters:
        return [_zeroed(each) for each in found if any(schema.counts(each) or ())]
    cir, cburst, pir, pburst = values
    rates = p4r.MeterConfig(cir=round(cir * FINE_SECONDS), cburst=cburst, pir=round(pir * FINE_SECONDS), pburst=pburst)
    if name in schema.meters:
        entity.meter_entry.CopyFrom(p4r.MeterEntry(meter_id=schema.ids[name], index=index, config=rates))
    else:
        schema.encode_table_entry(entity.direct_meter_entry.table_entry, (name, where), None, True)
        entity.direct_meter_entry.config.CopyFrom(rates)
    return [_extern(FINE_METER, entity.SerializeToString())]


def _extern(extern_id: int, value: bytes) -> p4r.Entity:
    entity = p4r.Entity(extern_entry=p4r.ExternEntry(extern_type_id=EXTERN_TYPE, extern_id=extern_id))
    entity.extern_entry.entry.value = value
    return entity


def _zeroed(found: p4r.Entity) -> p4r.Entity:
    if found.HasField("counter_entry"):
        cell = p4r.CounterEntry(
            counter_id=found.counter_entry.counter_id, index=found.counter_entry.index, data=p4r.CounterData()
        )
        return p4r.Entity(counter_entry=cell)
    entry = found.table_entry
    key = p4r.TableEntry(table_id=entry.table_id, match=entry.match, priority=entry.priority)
    return p4r.Entity(direct_counter_entry=p4r.DirectCounterEntry(table_entry=key, data=p4r.CounterData()))
