"""Reads users' entries from a switch: for read-back, and for people."""

from collections.abc import Iterable, Mapping

from controller.p4rt.schema import DIGESTS, GROUPS, SESSIONS
from controller.p4rt.session import Connection
from controller.p4rt.switch import Action, Changes, Key

Row = tuple[Key, Action, tuple[int, int] | None]  # with its packets and bytes, if it is counted


async def read_managed(connection: Connection, kept: Changes, written: Mapping[Key, Action]) -> dict[Key, Action]:
    """The `kept` entries as the switch has them, and all others of their tables. Nothing else is read.

    Rates read back rounded, so meters count as they were `written`, and so do digests.
    """
    if not kept:
        return {}
    schema = connection.program.schema
    unread = {*schema.meters, DIGESTS}
    asked = {(name, not match): None for name, match in kept if name not in unread}
    found = {key: written[key] for key in kept if key[0] in unread and key in written}
    async for entity in connection.read([schema.query(name, default) for name, default in asked]):
        key, action = schema.decode(entity)
        if key[0] not in (GROUPS, SESSIONS):
            as_written = key in written and schema.without_rates(key, written[key]) == action
            found[key] = written[key] if as_written else action
        elif key in kept:
            found[key] = action
    return found


async def read_rows(connection: Connection, names: Iterable[str]) -> list[Row]:
    """All that these tables, counters and meters hold. Cells that are unset or have counted nothing are left out."""
    schema, queries = connection.program.schema, []
    for name in names:
        table = schema.tables.get(name)
        if table is None or table.fields:
            queries.append(schema.query(name, details=True))
        if table and not table.indirect:
            queries.append(schema.query(name, default=True))
    rows = [(*schema.decode(entity), schema.counts(entity)) async for entity in connection.read(queries)]
    return [
        (key, action, counts)
        for key, action, counts in rows
        if (counts != (0, 0) if key[0] in schema.counters else action[1] or key[0] not in schema.meters)
    ]
