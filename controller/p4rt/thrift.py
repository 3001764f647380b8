"""What BMv2 offers through Thrift alone: registers, queues, fractional rates, and entries that came by Thrift."""

import asyncio
import contextlib
import functools
import json
import socket
from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from controller import timing
from controller.p4rt.errors import SwitchError
from controller.p4rt.fields import KeyField, Pair
from controller.p4rt.schema import MAX_GROUP, MAX_PRIORITY, Register, Row, Schema, Setting, Table, whole
from controller.p4rt.switch import GROUP, GROUPS, MEMBER, QUEUE_DEPTHS, QUEUE_RATES, TO_GROUP, TO_MEMBER, replicas
from topo.inventory import Device

T = TypeVar("T")

LARGEST = 2**63 - 1  # of a register's cell
_SERVICES = {"Standard": "standard", "Replication": "simple_pre_lag", "SimpleSwitch": "simple_switch"}
_QUEUE_CALLS = ("set_all_egress_queue_{}s", "set_egress_queue_{}", "set_egress_priority_queue_{}")
_MATCH_KINDS = {"exact": 0, "lpm": 1, "ternary": 2, "optional": 2, "range": 4}


@functools.cache
def _idl() -> Any:
    return import_module("thriftpy2").load(str(Path(__file__).with_name("bmv2.thrift")), "bmv2_thrift")


async def over_thrift(device: Device, schema: Schema, work: Callable[["Thrift"], T]) -> T:
    """Does the work in a thread, on a connection of its own. Raises SwitchError."""
    return await asyncio.to_thread(_connected, device, schema, work)


def _connected(device: Device, schema: Schema, work: Callable[["Thrift"], T]) -> T:
    # Most runs never need the library, and it has few types.
    protocols, calls, transports = (import_module(f"thriftpy2.{part}") for part in ("protocol", "thrift", "transport"))
    host, _, port = str(device.thrift).rpartition(":")
    try:
        with contextlib.closing(socket.create_connection((host.strip("[]"), int(port)), timing.BULK)) as stream:
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            protocol = protocols.TBinaryProtocol(
                transports.TBufferedTransport(transports.TSocket(sock=stream)), decode_response=False
            )
            clients = [
                calls.TClient(getattr(_idl(), own), protocols.TMultiplexedProtocol(protocol, name))
                for own, name in _SERVICES.items()
            ]
            if (found := clients[0].bm_mgmt_get_info().device_id % 2**64) != device.device_id:
                raise SwitchError(f"the Thrift port {device.thrift} is that of device {found}, not {device.device_id}")
            return work(Thrift(schema, *clients))
    except ConnectionRefusedError:
        raise SwitchError(f"nothing listens at {device.thrift}; is the switch running, with --thrift-port?") from None
    except _idl().Refusal as refusal:
        raise SwitchError(f"it refuses the request through Thrift, with code {refusal.code}") from None
    except (OSError, calls.TException) as error:
        raise SwitchError(f"Thrift at {device.thrift} failed: {getattr(error, 'message', None) or error}") from None


class Thrift:
    def __init__(self, schema: Schema, standard: Any, replication: Any, switch: Any) -> None:
        self._schema = schema
        self._standard = standard
        self._replication = replication
        self._switch = switch

    def write(self, settings: Iterable[Setting]) -> None:
        schema, standard = self._schema, self._standard
        for name, where, values in settings:
            if name in (QUEUE_RATES, QUEUE_DEPTHS):
                call = _QUEUE_CALLS[len(where)].format("rate" if name == QUEUE_RATES else "depth")
                getattr(self._switch, call)(*where, *values)
            elif name in schema.registers and where:
                standard.bm_register_write(0, name, *where, _as_written(schema.registers[name], values[0]))
            elif name in schema.registers:
                standard.bm_register_reset(0, name)
            elif name in schema.counters and where:
                standard.bm_counter_write(0, name, *where, _idl().Counts(packets=values[0], octets=values[1]))
            elif name in schema.counters:
                standard.bm_counter_reset_all(0, name)
            elif name in schema.direct_counters:
                standard.bm_mt_reset_counters(0, schema.direct_counters[name])
            elif name in schema.meters:
                standard.bm_meter_set_rates(0, name, *where, _rates(values))
            else:
                table = schema.tables[name]
                rank = _idl().Rank(MAX_PRIORITY - where[0] if table.has_priority else None)
                entry = standard.bm_mt_get_entry_from_key(0, name, [_field(*each) for each in table.pairs(where)], rank)
                standard.bm_mt_set_meter_rates(0, name, entry.handle, _rates(values))

    def register(self, register: Register, index: int | None) -> list[int]:
        if index is None:
            found = self._standard.bm_register_read_all(0, register.name)
        else:
            found = [self._standard.bm_register_read(0, register.name, index)]
        if register.bits > 63 and (min(found) < 0 or LARGEST in found):
            raise SwitchError(f"{register.name} has a value of over 63 bits, which BMv2's Thrift cannot carry")
        return [register.meaning(bits) for bits in found]

    def rows(self, name: str) -> list[Row]:
        """Of a table, of an action profile, or of GROUPS. Members and groups have their handles, plus 1."""
        if name == GROUPS:
            return [((name, (n,)), replicas(copies), None) for n, copies in self.groups().items() if n <= MAX_GROUP]
        if name in self._schema.tables:
            return [self._row(self._schema.tables[name], each) for each in self._standard.bm_mt_get_entries(0, name)]
        members = self._standard.bm_mt_act_prof_get_members(0, name)
        groups = self._standard.bm_mt_act_prof_get_groups(0, name)
        return [((name, (MEMBER, each.handle + 1)), _call(each), None) for each in members] + [
            ((name, (GROUP, each.handle + 1)), ("members", tuple(sorted(n + 1 for n in each.members))), None)
            for each in groups
        ]

    def _row(self, table: Table, entry: Any) -> Row:
        pairs = [_pair(field, found) for field, found in zip(table.fields.values(), entry.fields, strict=True)]
        key, target = (table.name, table.match(MAX_PRIORITY - (entry.rank.priority or 0), pairs)), entry.target
        if target.action:
            name, numbers = _call(target)
        else:
            name, numbers = (
                (TO_MEMBER, (target.member + 1,)) if target.group is None else (TO_GROUP, (target.group + 1,))
            )
        for rate in self._standard.bm_mt_get_meter_rates(0, table.name, entry.handle) if table.meter else ():
            numbers += whole(rate.per_microsecond * 1e6), rate.burst % 2**32
        counts = self._standard.bm_mt_read_counter(0, table.name, entry.handle) if table.counted else None
        return key, (name, numbers), counts and (counts.packets, counts.octets)

    def groups(self) -> dict[int, list[tuple[int, int]]]:
        """The port and the instance of each copy, for each multicast group."""
        found = json.loads(self._replication.bm_mc_get_entries(0))
        ports = {each["handle"]: each["ports"] for each in found["l2_handles"]}
        nodes = {each["handle"]: [(p, each["rid"]) for p in ports[each["l2_handle"]]] for each in found["l1_handles"]}
        return {group["id"]: [copy for node in group["l1_handles"] for copy in nodes[node]] for group in found["mgrps"]}

    def session(self, number: int) -> list[tuple[int, int]]:
        """Likewise for one clone session. Thrift cannot list them."""
        try:
            found = self._switch.mirroring_session_get(number)
        except _idl().Refusal:
            return []
        copies = [] if found.group is None else self.groups().get(found.group, [])
        return copies if found.port is None else [*copies, (found.port, 0)]


def _as_written(register: Register, value: int) -> int:
    if (bits := value % 2**register.bits) > LARGEST:
        raise SwitchError(f"{value} has over 63 bits, which BMv2's Thrift cannot carry")
    return int(bits)


def _rates(values: Sequence[int]) -> list[Any]:
    """Thrift has no unsigned numbers."""
    pairs = zip(values[::2], values[1::2], strict=True)
    return [_idl().Rate(rate / 1e6, burst - 2**32 * (burst >= 2**31)) for rate, burst in pairs]


def _call(found: Any) -> tuple[str, tuple[int, ...]]:
    return found.action.decode(), tuple(map(int.from_bytes, found.values or ()))


def _field(field: KeyField, pair: Pair) -> Any:
    idl, size, kind = _idl(), (field.bits + 7) // 8, _MATCH_KINDS[field.kind]
    first, second = pair[0].to_bytes(size), pair[1] * (2**field.bits - 1) if field.kind == "optional" else pair[1]
    if field.kind == "exact":
        return idl.Field(kind, exact=idl.Exact(first))
    if field.kind == "lpm":
        return idl.Field(kind, lpm=idl.Prefix(first, second))
    return idl.Field(
        kind, **{"range" if field.kind == "range" else "ternary": idl.TwoValues(first, second.to_bytes(size))}
    )


def _pair(field: KeyField, found: Any) -> Pair:
    """BMv2 gives back the bits outside a prefix as they were written."""
    if found.exact:
        return int.from_bytes(found.exact.value), 0
    if found.lpm:
        ignored = max(0, 8 * len(found.lpm.value) - found.lpm.length)
        return int.from_bytes(found.lpm.value) >> ignored << ignored, found.lpm.length
    both = found.ternary or found.range
    first, second = int.from_bytes(both.first), int.from_bytes(both.second)
    return (first, min(second, 2**field.bits - 1)) if found.range else (first & second, second % 2**field.bits)
