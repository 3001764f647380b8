"""A switch with no ports and no server, which says what it does with a frame. Traces run on these."""

import asyncio
import functools
from collections.abc import Callable
from typing import NamedTuple

from finsy.proto import p4i, p4r

from topo.p4runtime import bmv2_json
from topo.softswitch import clock
from topo.softswitch.datapath import Datapath
from topo.softswitch.p4runtime.device import Device
from topo.softswitch.p4runtime.pipeline import Pipeline, TableInfo
from topo.softswitch.packet import Abort
from topo.softswitch.queues import Queues
from topo.softswitch.steps import Pass
from topo.softswitch.tables import Entry, Table
from topo.softswitch.translate import translate

MOST_INGRESS_PASSES = 100  # of one frame, which may be resubmitted or recirculated for ever
MOST_PASSES = 2000

Cell = tuple[str, int]  # a register and an index


class Visit(NamedTuple):
    passes: list[Pass]
    halted: str | None = None  # why the switch's process would end
    endless: bool = False


@functools.lru_cache(maxsize=8)
def traced_pipeline(info: bytes, device_config: bytes) -> Pipeline:
    return Pipeline(p4i.P4Info.FromString(info), device_config, translate(bmv2_json(device_config), traced=True))


class _Waiting:
    """The entries of an exact table. Each is written when a packet first looks it up, since most never are."""

    def __init__(self, info: TableInfo, table: Table, write: Callable[[p4r.Entity], object]) -> None:
        self._places: dict[int, tuple[int, int]] = {}  # by a field's id: its mask, and its shift in the key
        shift = 0
        for field, part in zip(reversed(info.fields), reversed(info.spec.key), strict=True):
            self._places[field.id] = part.mask, shift
            shift += part.width
        self._entities: dict[int, p4r.Entity] = {}
        self._write, self._find, table.lookup = write, table.lookup, self._look_up

    def add(self, entity: p4r.Entity) -> None:
        key = 0
        for field in entity.table_entry.match:
            mask, shift = self._places[field.field_id]
            key |= (int.from_bytes(field.exact.value) & mask) << shift
        self._entities.setdefault(key, entity)

    def _look_up(self, key: int) -> Entry | None:
        if key in self._entities:
            self._write(self._entities.pop(key))
        return self._find(key)


class Copy:
    """Its meters are not set, and so are green. Its registers hold 0 until they are given values."""

    def __init__(self, pipeline: Pipeline, priorities: int) -> None:
        self.pipeline = pipeline
        self.priorities = priorities
        self._queues = Queues(priorities, dict)
        self._device = Device(pipeline, None, lambda message: None, None, self._queues)
        self.state = self._device.state
        self.state.on_pass = self._on_pass
        self._visit = Visit([])
        self._before: list[dict[int, int]] = []
        self._waiting = {
            table.id: _Waiting(table, self.state.tables[table.spec.index], self._write)
            for table in pipeline.tables.values()
            if table.fields and table.spec.exact
        }

    def add(self, entity: p4r.Entity) -> bool:
        """False if it is refused. Of two entries with one key, the first stays."""
        entry = entity.table_entry
        if entry.table_id in self._waiting and not entry.is_default_action:
            self._waiting[entry.table_id].add(entity)
            return True
        return self._write(entity)

    def _write(self, entity: p4r.Entity) -> bool:
        if entity.table_entry.idle_timeout_ns:
            entity.table_entry.idle_timeout_ns = 0  # or a timer would keep the copy for ever
        kind = p4r.Update.MODIFY if entity.table_entry.is_default_action else p4r.Update.INSERT
        return self._device.write(p4r.Update(type=kind, entity=entity)) is None

    async def visit(self, port: int, frame: bytes) -> Visit:
        self._visit, self._before = Visit([]), [dict(cells) for cells in self.state.registers]
        Datapath("a copy", self.state, self, clock.seconds(), self._queues).receive(port, frame)
        seen = -1
        while seen < (seen := len(self._visit.passes)):  # each of the datapath's turns makes at least one
            await asyncio.sleep(0)
        return self._visit

    def undo(self, values: dict[Cell, int]) -> None:
        """Takes back the last visit, and gives these values to the cells that no earlier one has written."""
        self.state.registers[:] = self._before
        for (name, index), value in values.items():
            self.state.registers[self.state.program.registers[name].place].setdefault(index, value)

    def _on_pass(self, done: Pass) -> None:
        passes = self._visit.passes
        passes.append(done)
        if len(passes) > MOST_PASSES or (not done.egress and sum(not p.egress for p in passes) > MOST_INGRESS_PASSES):
            self._visit = Visit(passes, endless=True)
            raise Abort

    # For the datapath

    def emit(self, port: int, frame: bytes) -> None:
        self._visit.passes[-1].frame = frame

    def learn(self, digest: str, sample: tuple[int, ...]) -> None:
        """The pass has a step that tells of it."""

    def abort(self, reason: str) -> None:
        self._visit = self._visit._replace(halted=reason or None)
