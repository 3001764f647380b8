"""The simple topology table: a link a row, under `a,b,mbps,delay_ms`."""

from topo.errors import InputError
from topo.formats import table, values
from topo.formats.builder import Builder
from topo.formats.table import Column, Row, Table
from topo.graph import Link

RATES = ("mbps", "gbps", "kbps", "bps", "mbit/s", "gbit/s")
_COLUMNS = {
    "a": ("a", "src", "source", "from", "node1", "nodea", "switch1", "switcha"),
    "b": ("b", "dst", "dest", "destination", "target", "to", "node2", "nodeb", "switch2", "switchb"),
    "mbps": (*RATES, "capacity", "bandwidth", "bw", "speed"),
    "delay_ms": ("delayms", "delay", "latency"),
}


def recognises(text: str) -> bool:
    return table.find_head(text, _is_header) is not None


def read(text: str, builder: Builder) -> None:
    if found := table.find_table(text, builder, _is_header):
        _add_links(found, table.read_columns(found, _COLUMNS, builder), builder)


def read_headerless(text: str, builder: Builder) -> bool:
    """Reads rows that have no header, if they leave no doubt that they are links."""
    table.refuse_partial_header(text, _COLUMNS, ("a", "b"), builder)
    found = table.find_table(text, builder, lambda row: row.line == 1 and 2 <= len(row.cells) <= 4)
    if not found:
        return False
    found.rows.insert(0, found.head)
    figures = [cell for row in found.rows for cell in row.cells[2:] if not values.is_blank(cell)]
    if not all(2 <= len(row.cells) <= 4 for row in found.rows) or not all(map(table.is_figure, figures)):
        return False
    ends = [cell for row in found.rows for cell in row.cells[:2]]
    if not figures and (len(set(ends)) == len(ends) or ends.count(ends[0]) == ends.count(ends[1]) == 1):
        return False  # more likely prose, or a header that is not understood
    builder.note("there is no header, so took the columns as a,b,mbps,delay_ms")
    _add_links(found, {name: Column(position) for position, name in enumerate(_COLUMNS)}, builder)
    return True


def _is_header(row: Row) -> bool:
    # Switches are often named a and b, so a row with a number in it is a link.
    return {"a", "b"} <= table.columns(row, _COLUMNS).keys() and not any(map(table.is_figure, row.cells))


def _add_links(found: Table, columns: dict[str, Column], builder: Builder) -> None:
    builder.check_links(len(found.rows))
    head = builder.at(found.head.line)
    to_mbps = table.scale(columns.get("mbps"), values.rate_unit, head)
    to_ms = table.scale(columns.get("delay_ms"), values.time_unit, head)
    spellings: dict[str, str] = {}
    for row in found.rows:
        where = builder.at(row.line)
        cells = {name: row.cell(column.position) for name, column in columns.items()}
        if table.is_total(row.cells[0]) and not (cells["a"] and cells["b"]):
            builder.note("ignored the row of totals")
            continue
        a, b = (values.name(cells[end], f"{where}, {end}") for end in "ab")
        for name in (a, b):
            if (first := spellings.setdefault(name.casefold(), name)) != name:
                raise InputError(
                    f"{where}: {name!r} and {first!r} differ only in case; spell them alike, or rename one"
                )
        mbps = values.capacity(cells.get("mbps"), f"{where}, mbps", found.mark, to_mbps)
        delay = values.delay(cells.get("delay_ms"), f"{where}, delay_ms", found.mark, to_ms)
        builder.add_link(Link(a, b, mbps, delay), directed=True)
