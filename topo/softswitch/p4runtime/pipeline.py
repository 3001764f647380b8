"""A pushed pipeline: the P4Info joined to the translated program. Switches given the same one share it."""

import functools
import json
from dataclasses import dataclass
from typing import NamedTuple

from finsy.proto import p4i, p4r

from topo.p4runtime import bmv2_json
from topo.softswitch.p4runtime.bytestrings import decode, encode
from topo.softswitch.p4runtime.status import failed, invalid, unimplemented
from topo.softswitch.program import Array, Program
from topo.softswitch.tables import TableSpec
from topo.softswitch.translate import Malformed, Unsupported, translate

_MATCH_KINDS = {
    p4i.MatchField.EXACT: "exact",
    p4i.MatchField.LPM: "lpm",
    p4i.MatchField.TERNARY: "ternary",
    p4i.MatchField.RANGE: "range",
    p4i.MatchField.OPTIONAL: "optional",
}


class MatchField(NamedTuple):
    id: int
    name: str
    kind: str
    width: int


class Action(NamedTuple):
    """An action as one table has it: the JSON holds a copy of an action for each table."""

    id: int
    name: str
    json_id: int
    widths: dict[int, int]  # by parameter id, in order
    scope: int


class Indirect(NamedTuple):
    array: Array
    unit: int


class RegisterInfo(NamedTuple):
    array: Array
    width: int
    signed: bool


@dataclass(frozen=True)
class TableInfo:
    id: int
    name: str
    spec: TableSpec
    fields: tuple[MatchField, ...]
    actions: dict[int, Action]
    actions_by_json_id: dict[int, Action]
    has_priority: bool
    has_const_default: bool
    has_idle_timeout: bool
    counter_unit: int | None  # None without a direct counter
    has_meter: bool
    profile_id: int  # 0 without an action profile


@dataclass(frozen=True)
class ProfileInfo:
    id: int
    name: str
    actions: dict[int, Action]
    actions_by_json_id: dict[int, Action]
    has_selector: bool
    max_group_size: int


class ControllerHeader:
    """The header that carries packet-in or packet-out metadata through the CPU port."""

    def __init__(self, info: p4i.P4Info, name: str) -> None:
        fields = [
            field for each in info.controller_packet_metadata if each.preamble.name == name for field in each.metadata
        ]
        self._size = (sum(field.bitwidth for field in fields) + 7) // 8
        self._places: dict[int, tuple[int, int]] = {}
        shift = 8 * self._size
        for field in fields:
            shift -= field.bitwidth
            self._places[field.id] = shift, field.bitwidth

    def frame(self, packet: p4r.PacketOut) -> bytes:
        header = 0
        for field_id, value in {field.metadata_id: field.value for field in packet.metadata}.items():
            if field_id not in self._places:
                raise invalid(f"no packet-out metadata has id {field_id}")
            shift, width = self._places[field_id]
            header |= decode(value, width) << shift
        return header.to_bytes(self._size) + packet.payload

    def message(self, frame: bytes) -> p4r.StreamMessageResponse | None:
        if len(frame) < self._size:
            return None
        header = int.from_bytes(frame[: self._size])
        message = p4r.StreamMessageResponse()
        message.packet.payload = frame[self._size :]
        for field_id, (shift, width) in self._places.items():
            message.packet.metadata.add(metadata_id=field_id, value=encode(header >> shift & (1 << width) - 1))
        return message


class Pipeline:
    def __init__(self, info: p4i.P4Info, device_config: bytes, program: Program) -> None:
        self.info = info
        self.device_config = device_config
        self.program = program
        # p4c removes a table that only a dead branch applies from the JSON, but not from the P4Info.
        self._removed = {t.preamble.id: t.preamble.name for t in info.tables if t.preamble.name not in program.tables}
        self.tables = {t.preamble.id: self._join(t) for t in info.tables if t.preamble.id not in self._removed}
        self.profiles = {profile.preamble.id: self._join_profile(profile) for profile in info.action_profiles}
        self.counters = {c.preamble.id: Indirect(program.counters[c.preamble.name], c.spec.unit) for c in info.counters}
        self.meters = {m.preamble.id: Indirect(program.meters[m.preamble.name], m.spec.unit) for m in info.meters}
        self.digests = {digest.preamble.id: digest for digest in info.digests}
        self.digest_ids = {digest.preamble.name: digest.preamble.id for digest in info.digests}
        self.packet_in = ControllerHeader(info, "packet_in")
        self.packet_out = ControllerHeader(info, "packet_out")

    @functools.cached_property
    def registers(self) -> dict[int, RegisterInfo]:
        arrays = json.loads(bmv2_json(self.device_config)).get("register_arrays", ())
        widths = {array["name"]: int(array["bitwidth"]) for array in arrays}
        return {
            each.preamble.id: RegisterInfo(
                self.program.registers[name], widths[name], each.type_spec.bitstring.HasField("int")
            )
            for each in self.info.registers
            if (name := each.preamble.name) in widths
        }

    def table(self, table_id: int) -> TableInfo:
        if table_id in self._removed:
            raise failed(f"p4c removed {self._removed[table_id]}, because the program never applies it")
        if table_id not in self.tables:
            raise invalid(f"no table has id {table_id}")
        return self.tables[table_id]

    def _join_profile(self, profile: p4i.ActionProfile) -> ProfileInfo:
        tables = [table for table in self.tables.values() if table.profile_id == profile.preamble.id]
        actions = [action for table in tables for action in table.actions.values()]
        return ProfileInfo(
            id=profile.preamble.id,
            name=profile.preamble.name,
            actions={action.id: action for action in actions},
            actions_by_json_id={action.json_id: action for action in actions},
            has_selector=profile.with_selector,
            max_group_size=profile.max_group_size,
        )

    def _join(self, table: p4i.Table) -> TableInfo:
        table_id, spec = table.preamble.id, self.program.tables[table.preamble.name]
        fields = tuple(MatchField(f.id, f.name, _MATCH_KINDS[f.match_type], f.bitwidth) for f in table.match_fields)
        if len(fields) != len(spec.key):
            raise KeyError(f"the key of {table.preamble.name}")
        declared = {action.preamble.id: action for action in self.info.actions}
        actions = []
        for reference in table.action_refs:
            name = declared[reference.id].preamble.name
            widths = {parameter.id: parameter.bitwidth for parameter in declared[reference.id].params}
            actions.append(Action(reference.id, name, spec.actions[name], widths, reference.scope))
        return TableInfo(
            id=table_id,
            name=table.preamble.name,
            spec=spec,
            fields=fields,
            actions={action.id: action for action in actions},
            actions_by_json_id={action.json_id: action for action in actions},
            has_priority=any(field.kind not in ("exact", "lpm") for field in fields),
            has_const_default=bool(table.const_default_action_id),
            has_idle_timeout=table.idle_timeout_behavior == p4i.Table.NOTIFY_CONTROL,
            counter_unit=next((c.spec.unit for c in self.info.direct_counters if c.direct_table_id == table_id), None),
            has_meter=any(meter.direct_table_id == table_id for meter in self.info.direct_meters),
            profile_id=table.implementation_id,
        )


def load(config: p4r.ForwardingPipelineConfig) -> Pipeline:
    return _load(config.p4info.SerializeToString(deterministic=True), config.p4_device_config)


@functools.lru_cache(maxsize=8)
def _load(info: bytes, device_config: bytes) -> Pipeline:
    try:
        program = translate(bmv2_json(device_config))
    except Unsupported as error:
        raise unimplemented(f"the embedded switch does not support {error}; run this program on BMv2") from error
    except Malformed as error:
        raise failed(f"the device config is not a BMv2 JSON for v1model ({error})") from error
    try:
        return Pipeline(p4i.P4Info.FromString(info), device_config, program)
    except KeyError as error:
        raise failed(f"the P4Info and the BMv2 JSON disagree about {error}") from error
