"""Reads a switch's entries and registers for people."""

from collections.abc import Iterable

import grpc
from finsy.proto import p4r

from controller.p4rt import errors
from controller.p4rt.errors import Code, SwitchError
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.schema import Register, Row, Schema
from controller.p4rt.session import Connection
from controller.p4rt.switch import GROUPS
from controller.p4rt.thrift import over_thrift


async def read_rows(connection: Connection, names: Iterable[str], by_thrift: set[str] | None = None) -> list[Row]:
    """All that these tables, counters and meters hold. Cells that are unset or have counted nothing are left out.

    BMv2's P4Runtime knows only of entries that came through it. What has others is added to `by_thrift`.
    """
    schema, names, rows = connection.program.schema, list(names), list[Row]()
    # A controller of the user's own may have made groups through Thrift, which P4Runtime would not even mention.
    shared = connection.device.thrift and not isinstance(connection.program, Pipeline)
    singly = [name for name in names if name in schema.profiles or (shared and name == GROUPS)]
    together = [name for name in names if name not in singly]
    try:
        rows += await _read(connection, [query for name in together for query in _queries(schema, name)])
    except grpc.aio.AioRpcError as error:
        if error.code() != Code.INTERNAL:
            raise
        singly = names
    for name in singly:
        rows += await _read_one(connection, name, set() if by_thrift is None else by_thrift)
    defaults = [name for name in names if name in schema.tables and not schema.tables[name].profile]
    rows += await _read(connection, [schema.query(name, default=True) for name in defaults])
    return [
        (key, action, counts)
        for key, action, counts in rows
        if (counts != (0, 0) if key[0] in schema.counters else action[1] or key[0] not in schema.meters)
    ]


def _queries(schema: Schema, name: str) -> list[p4r.Entity]:
    return [] if name in schema.tables and not schema.tables[name].fields else schema.queries(name, details=True)


async def _read(connection: Connection, queries: list[p4r.Entity]) -> list[Row]:
    schema = connection.program.schema
    return [(*schema.decode(each), schema.counts(each)) async for each in connection.read(queries)] if queries else []


async def _read_one(connection: Connection, name: str, by_thrift: set[str]) -> list[Row]:
    schema, device, rows = connection.program.schema, connection.device, None
    try:
        rows = await _read(connection, _queries(schema, name))
    except grpc.aio.AioRpcError as error:
        if name in schema.profiles and error.code() == Code.INVALID_ARGUMENT:
            return []  # the entries of its tables bring their own actions
        if error.code() != Code.INTERNAL or name not in (*schema.tables, *schema.profiles):
            raise
        if not device.thrift:
            raise SwitchError(f"{name} has entries that did not come through P4Runtime; {errors.NO_THRIFT}") from None
    if rows is None or (name == GROUPS and device.thrift):
        found = await over_thrift(device, schema, lambda thrift: thrift.rows(name))
        if rows is None or len(found) != len(rows):
            by_thrift.add(name)
        return found
    return rows


async def read_register(connection: Connection, register: Register, index: int | None = None) -> list[int]:
    """All of its cells, or one."""
    if connection.device.thrift:
        return await over_thrift(connection.device, connection.program.schema, lambda t: t.register(register, index))
    query = p4r.RegisterEntry(register_id=register.id, index=None if index is None else p4r.Index(index=index))
    try:
        found = [each.register_entry async for each in connection.read([p4r.Entity(register_entry=query)])]
    except grpc.aio.AioRpcError as error:
        if error.code() == Code.UNIMPLEMENTED:
            raise SwitchError(errors.NO_THRIFT) from None
        raise
    found.sort(key=lambda cell: cell.index.index)
    return [int.from_bytes(cell.data.bitstring, signed=register.signed) for cell in found]
