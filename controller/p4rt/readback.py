"""Reads a switch's entries for people."""

from collections.abc import Iterable

from controller.p4rt.session import Connection
from controller.p4rt.switch import Action, Key

Row = tuple[Key, Action, tuple[int, int] | None]  # with its packets and bytes, if it is counted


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
