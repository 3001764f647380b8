"""Reads and writes indirect counters and meters, and converts the values that direct ones share with them."""

from collections.abc import Iterator

from finsy.proto import p4i, p4r

from topo.softswitch.meters import Counter, Meter
from topo.softswitch.p4runtime.pipeline import Indirect, Pipeline
from topo.softswitch.p4runtime.status import failed, invalid, unimplemented
from topo.softswitch.program import State

_LARGEST_BURST = 2**32 - 1


def decode_counter(kind: int, data: p4r.CounterData, unit: int) -> Counter:
    if kind == p4r.Update.INSERT:
        raise invalid("a counter cannot be inserted")
    if kind == p4r.Update.DELETE:
        return Counter()
    return Counter(
        0 if unit == p4i.CounterSpec.BYTES else data.packet_count,
        0 if unit == p4i.CounterSpec.PACKETS else data.byte_count,
    )


def encode_counter(counter: Counter) -> p4r.CounterData:
    return p4r.CounterData(packet_count=counter.packets, byte_count=counter.octets)


def decode_meter(kind: int, config: p4r.MeterConfig | None, seconds: int = 1) -> Meter | None:
    """The rates are for so many seconds. None stands for a meter that is not set, and marks everything green."""
    if kind != p4r.Update.MODIFY:
        raise invalid("a meter can only be modified")
    if config is None:
        return None
    values = config.cir, config.cburst, config.pir, config.pburst
    if min(values) < -1:
        raise invalid("a meter's rates and bursts cannot be negative")
    if max(config.cburst, config.pburst) > _LARGEST_BURST:
        raise unimplemented(f"a meter's burst can be at most {_LARGEST_BURST}")
    if max(values) == -1:
        return None
    # BMv2 reads -1 as the largest unsigned number.
    meter = Meter(config.cir % 2**64, config.cburst % 2**32, config.pir % 2**64, config.pburst % 2**32)
    if meter.cir > meter.pir:
        raise failed("a meter's committed rate cannot exceed its peak rate")
    if seconds != 1:
        meter.cir, meter.pir = meter.cir / seconds, meter.pir / seconds
    return meter


def encode_meter(meter: Meter | None) -> p4r.MeterConfig | None:
    if meter is None:
        return None
    cir, pir = (-1 if rate >= 2**63 else _as_stored(rate) for rate in (meter.cir, meter.pir))
    cburst, pburst = (-1 if burst == _LARGEST_BURST else burst for burst in (meter.cburst, meter.pburst))
    return p4r.MeterConfig(cir=cir, cburst=cburst, pir=pir, pburst=pburst)


def _as_stored(rate: float) -> int:
    """BMv2 keeps a rate as a float per microsecond, so some read back one lower than they were written."""
    return min(int(rate / 1e6 * 1e6), 2**63 - 1)


class Arrays:
    def __init__(self, pipeline: Pipeline, state: State) -> None:
        self._pipeline = pipeline
        self._state = state

    def write_counter(self, kind: int, entry: p4r.CounterEntry) -> None:
        array, unit = _written(self._pipeline.counters, entry.counter_id, entry)
        counter = decode_counter(kind, entry.data, unit)
        self._state.counters[array.place][_index(entry, array.size)] = counter

    def write_meter(self, kind: int, entry: p4r.MeterEntry, seconds: int = 1) -> None:
        array, _ = _written(self._pipeline.meters, entry.meter_id, entry)
        meter = decode_meter(kind, entry.config if entry.HasField("config") else None, seconds)
        cells, index = self._state.meters[array.place], _index(entry, array.size)
        if meter is None:
            cells.pop(index, None)
        else:
            cells[index] = meter

    def read_counters(self, wanted: p4r.CounterEntry) -> Iterator[p4r.Entity]:
        for counter_id, place, index in _cells(self._pipeline.counters, wanted.counter_id, wanted):
            data = encode_counter(self._state.counters[place].get(index) or Counter())
            entry = p4r.CounterEntry(counter_id=counter_id, index=p4r.Index(index=index), data=data)
            yield p4r.Entity(counter_entry=entry)

    def read_meters(self, wanted: p4r.MeterEntry) -> Iterator[p4r.Entity]:
        for meter_id, place, index in _cells(self._pipeline.meters, wanted.meter_id, wanted):
            config = encode_meter(self._state.meters[place].get(index))
            yield p4r.Entity(meter_entry=p4r.MeterEntry(meter_id=meter_id, index=p4r.Index(index=index), config=config))


def _find(arrays: dict[int, Indirect], array_id: int) -> Indirect:
    if array_id not in arrays:
        raise invalid(f"no indirect counter or meter of that kind has id {array_id}")
    return arrays[array_id]


def _written(arrays: dict[int, Indirect], array_id: int, entry: p4r.CounterEntry | p4r.MeterEntry) -> Indirect:
    found = _find(arrays, array_id)
    if not entry.HasField("index"):
        raise unimplemented("as on BMv2, a write to a counter or meter needs an index")
    return found


def _index(entry: p4r.CounterEntry | p4r.MeterEntry, size: int) -> int:
    index = entry.index.index
    if index < 0:
        raise invalid("an index cannot be negative")
    if index >= size:
        raise failed(f"index {index} is outside an array of {size}")
    return index


def _cells(
    arrays: dict[int, Indirect], wanted_id: int, wanted: p4r.CounterEntry | p4r.MeterEntry
) -> Iterator[tuple[int, int, int]]:
    """(id, place, index) of each cell that a read selects."""
    for array_id in [wanted_id] if wanted_id else arrays:
        place, size = _find(arrays, array_id).array
        for index in [_index(wanted, size)] if wanted.HasField("index") else range(size):
            yield array_id, place, index
