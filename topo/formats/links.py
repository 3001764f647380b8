"""The simple topology table: a link a row, under `a,b,mbps,delay_ms`."""

from topo.errors import InputError
from topo.formats import labfile, table, values
from topo.formats.builder import Builder
from topo.formats.linkfields import FIELDS, Cell, LinkReader
from topo.formats.table import Column, Row, Table
from topo.progress import track


def recognises(text: str) -> bool:
    return table.find_head(text, _is_header) is not None


def read(text: str, builder: Builder) -> None:
    if found := table.find_table(text, builder, _is_header, builder.check_links):
        _add_links(found, table.read_columns(found, FIELDS, builder), builder)


def read_headerless(text: str, builder: Builder) -> bool:
    """Reads rows that have no header, if they leave no doubt that they are links."""
    table.refuse_partial_header(text, FIELDS, ("a", "b"), builder)
    found = table.find_table(text, builder, lambda row: row.line == 1 and 2 <= len(row.cells) <= 4, builder.check_links)
    if not found:
        return False
    found.rows.insert(0, found.head)
    figures = [cell for row in found.rows for cell in row.cells[2:] if not values.is_blank(cell)]
    if not all(2 <= len(row.cells) <= 4 for row in found.rows) or not all(map(values.is_figure, figures)):
        return False
    ends = [cell for row in found.rows for cell in row.cells[:2]]
    if not figures and (len(set(ends)) == len(ends) or ends.count(ends[0]) == ends.count(ends[1]) == 1):
        return False  # more likely prose, or a header that is not understood
    builder.note("there is no header, so took the columns as a,b,mbps,delay_ms")
    mbps, delay = Column(2, found.unit("mbps", builder)), Column(3, found.unit("delay_ms", builder))
    _add_links(found, {"a": Column(0), "b": Column(1), "mbps": mbps, "delay_ms": delay}, builder)
    return True


def _is_header(row: Row) -> bool:
    # Switches are often named a and b, so a row with a number in it is a link.
    return {"a", "b"} <= table.columns(row, FIELDS).keys() and not any(map(values.is_figure, row.cells))


def _add_links(found: Table, columns: dict[str, Column], builder: Builder) -> None:
    rows = _ends(found.rows, columns, builder)
    hosts = labfile.hosts_among([(a, b) for _, a, b in rows], builder)
    lab, reader = labfile.Lab(hosts, builder), LinkReader(builder, own=True, hosts=hosts, mark=found.mark)
    # Only the header's own a_port and b_port must be numbers; other titles often stand over names of interfaces.
    keys = {name: found.head.cell(column.position) if "port" in name else name for name, column in columns.items()}
    for row, a, b in track(rows, "reading links"):
        where = builder.at(row.line)
        cells = {name: Cell(keys[name], row.cell(position), unit) for name, (position, unit) in columns.items()}
        link = reader.from_cells(a, b, cells, where)
        values.capacity(link.mbps, f"{where}, mbps")
        lab.connect(link, where, directed=True)
    lab.add_hosts_by_number()


def _ends(rows: list[Row], columns: dict[str, Column], builder: Builder) -> list[tuple[Row, str, str]]:
    """Each row that is a link, with its two names."""
    found = []
    spellings: dict[str, str] = {}
    for row in rows:
        where = builder.at(row.line)
        cells = {end: row.cell(columns[end].position) for end in "ab"}
        if table.is_total(row.cells[0]) and not all(cells.values()):
            builder.note("ignored the row of totals")
            continue
        a, b = (values.name(cell, f"{where}, {end}") for end, cell in cells.items())
        for name in (a, b):
            if (first := spellings.setdefault(name.casefold(), name)) != name:
                raise InputError(
                    f"{where}: {name!r} and {first!r} differ only in case; spell them alike, or rename one"
                )
        found.append((row, a, b))
    return found
