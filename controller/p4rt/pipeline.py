"""A program built on Hitless's: whether it has what the controller needs, and its entries as protobuf."""

import functools
from collections.abc import Iterable, Mapping
from itertools import starmap
from pathlib import Path
from typing import Any

from finsy.proto import p4i, p4r

from controller.p4rt.program import Program, default_build, read_p4info
from controller.p4rt.switch import ANY, Action, Key
from topo.errors import InputError

TABLES = {
    "ports": ("port",),
    "sources": ("src", "dst", "port", "mac"),
    "routes": ("src", "dst", "tag"),
    "deliveries": ("dst",),
    "holds": ("src", "dst", "port", "tag"),
    "src_macs": ("mac",),
    "dst_macs": ("mac",),
    "classes": ("src", "dst", "vlan", "ip_version", "dscp", "protocol", "src_port", "dst_port"),
    "origins": ("src",),
    "group_sources": ("port", "mac"),
    "inlets": ("tree", "port"),
    "outlets": ("tree", "port"),
    "members": ("group",),
    "routers": ("family",),
    "guards": ("port",),
    "bypasses": ("port", "label"),
}
ACTIONS = {
    "link": (),
    "admit": (),
    "throttle": ("kbps",),
    "forward": ("port", "tag"),
    "deliver": ("port", "mac"),
    "hold": ("index", "secret", "timeout_us"),
    "from_host": ("src",),
    "to_host": ("dst",),
    "to_gateway": (),
    "split": ("src",),
    "restore": ("mac",),
    "set_out": ("tree",),
    "on_tree": (),
    "to_link": (),
    "to_edge": (),
    "copy_to": ("ports",),
    "guard": ("label", "epoch", "patience_us", "transit_us", "retry_us"),
    "go_round": ("port",),
    "rejoin": ("port", "epoch"),
}
# Keyed by index; the action is ("rate", (per second, burst)).
METERS = ("packet_meter", "query_meter", "storm_meter", "copy_meter")
REPLICATION = ("groups", "sessions")  # multicast groups and clone sessions; the action is ("replicate", ports)
# What the first release's program has. A build of that may lack all else.
REQUIRED = {
    *("ports", "sources", "routes", "deliveries", "holds"),
    *("link", "admit", "throttle", "forward", "deliver", "hold"),
    *("packet_meter", "query_meter", "drops", "packet_in", "packet_out"),
}
FOR_LABELS = ("src_macs", "dst_macs", "classes", "origins", "from_host", "to_host", "to_gateway", "split", "restore")
FOR_MULTICAST = (
    *("group_sources", "inlets", "outlets", "members", "routers", "storm_meter", "copy_meter"),
    *("set_out", "on_tree", "to_link", "to_edge", "copy_to"),
)
FOR_FAILOVER = ("guards", "bypasses", "guard", "go_round", "rejoin")

THROTTLE_BURST_SECONDS = 0.05
FULL_FRAME = 1514
PIECES_KEPT = 16384


class Pipeline(Program):
    def __init__(self, path: Path | None = None) -> None:
        super().__init__(path or default_build())
        info = self.p4info
        lacking: list[str] = []
        self._tables = _resolve("table", TABLES, info.tables, "match_fields", lacking)
        self._actions = _resolve("action", ACTIONS, info.actions, "params", lacking)
        self._meters = _resolve("meter", dict.fromkeys(METERS, ()), info.meters, None, lacking)
        counters = _resolve("counter", {"drops": ()}, info.counters, None, lacking)
        self.hooks = any(field.name == "to_app" for each in info.controller_packet_metadata for field in each.metadata)
        headers = {"packet_in": ("port", "to_app") if self.hooks else ("port",), "packet_out": ("how", "port")}
        metadata = _resolve("controller header", headers, info.controller_packet_metadata, "metadata", lacking)
        if lacking:
            raise InputError(f"{self.path} is not a build of Hitless's program: it lacks {'; '.join(lacking)}")
        self.multicast = all(map(self.has, FOR_MULTICAST))
        self.lacks_for_labels = [name for name in FOR_LABELS if not self.has(name)]
        self.labels = not self.lacks_for_labels
        self.failover = all(map(self.has, FOR_FAILOVER))
        self.tables = list(self._tables)
        self._with_priority = {
            table.preamble.id
            for table in info.tables
            if any(field.match_type == p4i.MatchField.OPTIONAL for field in table.match_fields)
        }
        self.drops_id = counters["drops"][0]
        self.non_tcp_id = next((c.preamble.id for c in info.counters if c.preamble.name.endswith(".non_tcp_bytes")), 0)
        self.packet_out_ids = metadata["packet_out"][1]
        self._table_names = {ids[0]: name for name, ids in self._tables.items()}
        self._action_names = {ids[0]: name for name, ids in self._actions.items()}
        self._encode_action = functools.lru_cache(PIECES_KEPT)(self._action_piece)

    @functools.cached_property
    def own_names(self) -> set[str]:
        """The full names of the tables, meters and counters that are Hitless's rather than the user's."""
        builtin = read_p4info(default_build())
        items: list[Any] = [*builtin.tables, *builtin.meters, *builtin.counters]
        in_use = (self.schema.name_of[ids[0]] for ids in (*self._tables.values(), *self._meters.values()))
        return {*in_use, *(item.preamble.name for item in items)}

    def has(self, name: str) -> bool:
        """Whether the program has this one of Hitless's tables, actions or meters."""
        return name in self._tables or name in self._actions or name in self._meters

    def table_id(self, table: str) -> int:
        return self._tables[table][0]

    def _encode(self, key: Key, action: Action | None, exists: bool) -> bytes:
        if key[0] in self.schema.names:
            return super()._encode(key, action, exists)
        request = p4r.WriteRequest()
        kind = p4r.Update.DELETE if action is None else p4r.Update.MODIFY if exists else p4r.Update.INSERT
        self._encode_entity(request.updates.add(type=kind).entity, key, action)
        return request.SerializeToString()

    def _encode_entity(self, entity: p4r.Entity, key: Key, action: Action | None) -> None:
        table, match = key
        if table in TABLES:
            self._encode_table_entry(entity.table_entry, key, action)
        elif table in METERS:
            entity.meter_entry.meter_id = self._meters[table][0]
            entity.meter_entry.index.index = match[0]
            if action:
                _set_rate(entity.meter_entry.config, *action[1])
        elif table not in REPLICATION:
            raise KeyError(f"the program has no table {table!r}")
        else:
            engine = entity.packet_replication_engine_entry
            if table == "groups":
                engine.multicast_group_entry.multicast_group_id = match[0]
                replicas = engine.multicast_group_entry.replicas
            else:
                engine.clone_session_entry.session_id = match[0]
                replicas = engine.clone_session_entry.replicas
            for port in action[1] if action else ():
                replicas.add(egress_port=port, instance=1)

    def _encode_table_entry(self, entry: p4r.TableEntry, key: Key, action: Action | None) -> None:
        """Entries differ but their fields recur, so each is encoded once, as a piece that merges with the others."""
        table_id, field_ids = self._tables[key[0]]
        entry.table_id, pieces = table_id, [self._encode_action(action)] if action else []
        if table_id in self._with_priority:
            self._encode_optional_match(entry, key)
        else:
            pieces += starmap(_exact_piece, zip(field_ids, key[1], strict=True))
        entry.MergeFromString(b"".join(pieces))

    def _action_piece(self, action: Action) -> bytes:
        entry = p4r.TableEntry()
        call = entry.action.action
        call.action_id, param_ids = self._actions[action[0]]
        for param_id, value in zip(param_ids, action[1], strict=True):
            call.params.add(param_id=param_id, value=_shortest(value))
        if action[0] == "throttle":
            rate = max(1, action[1][0] * 125)
            _set_rate(entry.meter_config, rate, max(2 * FULL_FRAME, int(rate * THROTTLE_BURST_SECONDS)))
        return entry.SerializeToString()

    def _encode_optional_match(self, entry: p4r.TableEntry, key: Key) -> None:
        entry.priority, *values = key[1]
        table = next(table for table in self.p4info.tables if table.preamble.id == entry.table_id)
        exact = {field.id for field in table.match_fields if field.match_type == p4i.MatchField.EXACT}
        for field_id, value in zip(self._tables[key[0]][1], values, strict=True):
            if value != ANY:
                match = entry.match.add(field_id=field_id)
                (match.exact if field_id in exact else match.optional).value = _shortest(value)

    def decode_key(self, entry: p4r.TableEntry) -> Key:
        table = self._table_names[entry.table_id]
        fields = {field.field_id: int.from_bytes(field.exact.value or field.optional.value) for field in entry.match}
        values = tuple([fields.get(field_id, ANY) for field_id in self._tables[table][1]])
        return table, (entry.priority, *values) if entry.priority else values

    def decode(self, entity: p4r.Entity) -> tuple[Key, Action]:
        """An entry of one of TABLES or REPLICATION. An action that a user added keeps its id for a name."""
        if entity.HasField("table_entry"):
            key, call = self.decode_key(entity.table_entry), entity.table_entry.action.action
            name = self._action_names.get(call.action_id)
            if name is None:
                return key, (str(call.action_id), ())
            params = {param.param_id: int.from_bytes(param.value) for param in call.params}
            return key, (name, tuple(params[param_id] for param_id in self._actions[name][1]))
        engine = entity.packet_replication_engine_entry
        if engine.HasField("multicast_group_entry"):
            key = "groups", (engine.multicast_group_entry.multicast_group_id,)
            replicas = engine.multicast_group_entry.replicas
        else:
            key = "sessions", (engine.clone_session_entry.session_id,)
            replicas = engine.clone_session_entry.replicas
        ports = (int.from_bytes(replica.port) or replica.egress_port for replica in replicas)
        return key, ("replicate", tuple(sorted(ports)))


def load_program(path: Path) -> Program:
    """A Pipeline if it is built on Hitless's. One that merely lacks a part of that is refused."""
    program = Program(path)
    names = {table.preamble.name.rpartition(".")[2] for table in program.p4info.tables}
    return Pipeline(program.path) if len(names & {"sources", "routes", "deliveries", "holds"}) > 2 else program


@functools.lru_cache(PIECES_KEPT)
def _exact_piece(field_id: int, value: int) -> bytes:
    entry = p4r.TableEntry()
    entry.match.add(field_id=field_id).exact.value = _shortest(value)
    return entry.SerializeToString()


def _shortest(value: int) -> bytes:
    return value.to_bytes((value.bit_length() + 7) // 8 or 1)


def _set_rate(config: p4r.MeterConfig, rate: int, burst: int) -> None:
    config.cir = config.pir = rate
    config.cburst = config.pburst = burst


def _resolve(
    kind: str, needed: Mapping[str, tuple[str, ...]], offered: Iterable[Any], parts: str | None, lacking: list[str]
) -> dict[str, tuple[int, tuple[int, ...]]]:
    """For each needed name its id and those of its parts. What is required and amiss goes to `lacking`."""
    ours_last = sorted(offered, key=lambda item: item.preamble.name.startswith("Fabric"))  # a user may have a `forward`
    by_name = {item.preamble.name.rpartition(".")[2]: item for item in ours_last}
    found = {}
    for name, part_names in needed.items():
        item = by_name.get(name)
        ids = {part.name: part.id for part in getattr(item, parts)} if item and parts else {}
        if item and set(ids) == set(part_names):
            found[name] = item.preamble.id, tuple(ids[part] for part in part_names)
        elif name in REQUIRED:
            unlike = f"({', '.join(part_names)}), having {name}({', '.join(ids)})" if item else ""
            lacking.append(f"the {kind} {name}{unlike}")
    return found
