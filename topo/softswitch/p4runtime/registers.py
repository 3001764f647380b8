"""Reads and writes registers, as the specification has it. BMv2 offers them through Thrift alone."""

from collections.abc import Iterator

from finsy.proto import p4r
from grpc import StatusCode

from topo.softswitch.p4runtime.bytestrings import encode
from topo.softswitch.p4runtime.pipeline import Pipeline, RegisterInfo
from topo.softswitch.p4runtime.status import Refusal, invalid
from topo.softswitch.program import State


class Registers:
    """An entry with no index stands for all cells."""

    def __init__(self, pipeline: Pipeline, state: State) -> None:
        self._pipeline = pipeline
        self._state = state

    def write(self, kind: int, entry: p4r.RegisterEntry) -> None:
        info = self._find(entry.register_id)
        if kind != p4r.Update.MODIFY:
            raise invalid("a register can only be modified")
        if not entry.data.HasField("bitstring"):
            raise invalid("a register's data must be a bitstring")
        if not entry.data.bitstring:
            raise Refusal(StatusCode.OUT_OF_RANGE, "a bitstring cannot be empty")
        value = int.from_bytes(entry.data.bitstring, signed=info.signed)
        if _meaning(bits := value % 2**info.width, info) != value:
            raise Refusal(StatusCode.OUT_OF_RANGE, f"{value} does not fit in {info.width} bits")
        cells = self._state.registers[info.array.place]
        if bits or entry.HasField("index"):
            cells.update(dict.fromkeys(_indexes(entry, info), bits))
        else:
            cells.clear()

    def read(self, wanted: p4r.RegisterEntry) -> Iterator[p4r.Entity]:
        for register_id in [wanted.register_id] if wanted.register_id else self._pipeline.registers:
            info = self._find(register_id)
            cells = self._state.registers[info.array.place]
            for index in _indexes(wanted, info):
                value, entity = _meaning(cells.get(index, 0), info), p4r.Entity()
                entry = entity.register_entry
                entry.register_id, entry.index.index = register_id, index
                size = (max(value, ~value).bit_length() + 8) // 8
                entry.data.bitstring = value.to_bytes(size, signed=True) if info.signed else encode(value)
                yield entity

    def _find(self, register_id: int) -> RegisterInfo:
        if register_id not in self._pipeline.registers:
            raise invalid(f"no register has id {register_id}")
        return self._pipeline.registers[register_id]


def _meaning(bits: int, info: RegisterInfo) -> int:
    return bits - (1 << info.width) if info.signed and bits >> info.width - 1 else bits


def _indexes(entry: p4r.RegisterEntry, info: RegisterInfo) -> range:
    if not entry.HasField("index"):
        return range(info.array.size)
    if (index := entry.index.index) < 0:
        raise invalid("an index cannot be negative")
    if index >= info.array.size:
        raise Refusal(StatusCode.OUT_OF_RANGE, f"index {index} is outside an array of {info.array.size}")
    return range(index, index + 1)
