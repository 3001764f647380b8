"""Traffic: rows, a square matrix, SNDlib's demands or REPETITA's."""

import logging
import re
from dataclasses import replace
from itertools import compress, count, zip_longest

from topo.errors import InputError, unknown
from topo.formats import repetita, sndlib, table, titles, values, xmltree
from topo.formats.builder import Builder
from topo.formats.labfile import natural
from topo.formats.table import Column, Row, Table
from topo.formats.text import check_rows, clean_name, label, read_text
from topo.graph import Demand, Topology
from topo.progress import track

log = logging.getLogger(__name__)

_COLUMNS = {
    "src": ("src", "source", "from", "origin", "a"),
    "dst": ("dst", "dest", "destination", "target", "to", "b"),
    "mbps": ("demand", "rate", "traffic", "volume", "bandwidth", "bw", "value"),
    "unit": ("unit", "units"),
}
_NEEDED = ("src", "dst", "mbps")


def read_traffic(source: str, topology: Topology) -> list[Demand]:
    text = read_text(source)
    builder = Builder(label(source))
    names = _Names(topology)
    if not (is_xml := text.lstrip().startswith("<")):
        check_rows(text, builder.source)
    if is_xml:
        sndlib.read_xml(xmltree.parse(text, builder.source), builder, only_demands=True)
    elif sndlib.recognises(text):
        sndlib.read_native(text, builder, only_demands=True)
    elif repetita.recognises(text):
        repetita.read_demands(text, list(topology.switches), builder)
    else:
        _read_table(text, names, builder)
    demands, builder.demands = builder.demands, []
    for demand in demands:
        src, dst = names.switch(demand.src, demand.origin), names.switch(demand.dst, demand.origin)
        builder.add_demand(replace(demand, src=src, dst=dst))
    if not builder.demands:
        raise InputError(f"{builder.source} has no traffic between two switches")
    for note in builder.notes:
        log.warning("%s: %s", builder.source, note)
    return builder.demands


class _Names:
    """Finds the switch that a name means: itself, in any letter case that leaves no doubt, or a host's."""

    def __init__(self, topology: Topology) -> None:
        self.switches = list(topology.switches)
        self._exact = {host.name: host.switch for host in topology.hosts} | {name: name for name in self.switches}
        self._folded: dict[str, str | None] = {}
        for name, switch in self._exact.items():
            self._folded[name.casefold()] = None if name.casefold() in self._folded else switch

    def find(self, name: str) -> str | None:
        return self._exact.get(name) or self._folded.get(clean_name(name).casefold())

    def switch(self, name: str, where: str) -> str:
        if found := self.find(name):
            return found
        raise InputError(f"{where}: {unknown('switch', name, self.switches)}")


def _read_table(text: str, names: _Names, builder: Builder) -> None:
    size = len(names.switches)

    def is_header(row: Row) -> bool:
        return table.columns(row, _COLUMNS).keys() >= {*_NEEDED} and not any(map(values.is_figure, row.cells))

    def starts_rows(row: Row) -> bool:
        return len(row.cells) == 3 and all(map(names.find, row.cells[:2])) and values.is_figure(row.cells[2])

    def starts_matrix(row: Row) -> bool:
        labels = [cell for cell in row.cells if cell]
        return sum(names.find(cell) is not None for cell in labels) >= max(2, len(labels) / 2)

    def starts_numbers(row: Row) -> bool:
        return len(row.cells) == size and all(values.is_figure(cell) or values.is_blank(cell) for cell in row.cells)

    if found := table.find_table(text, builder, is_header):
        _read_rows(found, table.read_columns(found, _COLUMNS, builder), builder)
        return
    found = table.find_table(text, builder, lambda row: starts_matrix(row) or starts_numbers(row) or starts_rows(row))
    if not found:
        table.refuse_partial_header(text, _COLUMNS, _NEEDED, builder)
        raise InputError(
            f"{builder.source} is no traffic that Hitless knows: expected a header src,dst,mbps, a square matrix "
            f"of the {size} switches, or the demands of SNDlib or REPETITA"
        )
    head = found.head
    if starts_numbers(head) and len(found.rows) == size - 1:
        order = _order(names.switches)
        listed = ", ".join(order[:6]) + (", ..." if size > 6 else "")
        builder.note(f"the matrix has no names, so took its rows and columns as {listed}")
        rows = [head, *found.rows]
        table.check_width(rows, size, builder)
        _read_cells(
            found, list(zip(order, rows, strict=True)), dict(enumerate(order)), found.unit("mbps", builder), builder
        )
    elif starts_rows(head) and sorted(head.cells) != sorted(names.switches):
        table.refuse_partial_header(text, _COLUMNS, _NEEDED, builder)
        builder.note("there is no header, so took the columns as src,dst,mbps")
        found.rows.insert(0, head)
        table.check_width(found.rows, 3, builder)
        _read_rows(found, {"src": Column(0), "dst": Column(1), "mbps": Column(2, found.unit("mbps", builder))}, builder)
    elif starts_matrix(head):
        _read_matrix(found, names, builder)
    else:
        raise InputError(f"{builder.at(head.line)}: the matrix has {len(found.rows) + 1} rows for {size} switches")


def _order(switches: list[str]) -> list[str]:
    """Switches that differ only in a number go by that number, whichever the topology happens to name first."""
    stems = {re.sub(r"[0-9]+$", "#", name) for name in switches}
    return sorted(switches, key=natural) if len(stems) == 1 else switches


def _read_rows(found: Table, columns: dict[str, Column], builder: Builder) -> None:
    for row in found.rows:
        where = builder.at(row.line)
        src, dst, amount = (row.cell(columns[name].position) for name in _NEEDED)
        if table.is_total(row.cells[0]) and not (src and dst):
            builder.note("ignored the row of totals")
            continue
        ends = values.name(src, f"{where}, src"), values.name(dst, f"{where}, dst")
        unit = (row.cell(columns["unit"].position) if "unit" in columns else "") or columns["mbps"].unit
        mbps = values.rate(amount, f"{where}, mbps", found.mark, values.scale(unit, values.rate_unit, where))
        if mbps is None:
            raise InputError(f"{where}: mbps is missing; write 0 for no traffic")
        builder.add_demand(Demand(*ends, mbps, where))


def _read_matrix(found: Table, names: _Names, builder: Builder) -> None:
    """Destinations along the top, and sources in any one column. That column, or only its title, may be left out."""
    head, where = found.head, builder.at(found.head.line)
    rows = [row for row in found.rows if names.find(row.cells[0]) or not table.is_total(row.cells[0])]
    if not rows:
        raise InputError(f"{where}: the matrix has no rows")
    side = _side(head, rows, names)
    if side is not None and names.find(head.cell(side)):
        head.cells.insert(side, "")
    table.check_width(rows, max(len(head.cells), (side or 0) + 1), builder)
    targets: dict[int, str] = {}
    for position, title in enumerate(head.cells):
        has_figures = (values.is_figure(row.cell(position)) for row in rows)
        if position != side and (names.find(title) or (any(has_figures) and not table.is_total(title))):
            targets[position] = names.switch(title, where)
        elif position != side and title:
            builder.note(f"ignored the column {values.show(title)}")
    if len({head.cells[position] for position in targets}) < len(targets):
        raise InputError(f"{where}: a destination is listed twice")
    if side is not None:
        sources = [names.switch(row.cell(side), builder.at(row.line)) for row in rows]
    elif len(rows) == len(targets):
        sources = list(targets.values())
    else:
        raise InputError(f"{where}: the matrix has {len(rows)} rows for {len(targets)} columns, and they have no names")
    corner = "" if side is None else head.cell(side)
    named = titles.field_of(corner, {"mbps": _COLUMNS["mbps"]})
    unit = (named and named[1]) or found.unit("mbps", builder, Row(head.line, [corner]))
    _read_cells(found, list(zip(sources, rows, strict=True)), targets, unit, builder)


def _side(head: Row, rows: list[Row], names: _Names) -> int | None:
    """The column that names the sources. Where switches are named by numbers, only its place gives it away."""
    width = max(len(row.cells) for row in rows)
    for position, cells in enumerate(zip_longest(*(row.cells[: len(head.cells) + 1] for row in rows), fillvalue="")):
        apart = not names.find(head.cell(position)) or width > len(head.cells)
        if any(names.find(cell) and (apart or not values.is_figure(cell)) for cell in set(cells)):
            return position
    return None


def _read_cells(
    found: Table, rows: list[tuple[str, Row]], targets: dict[int, str], unit: str, builder: Builder
) -> None:
    to_mbps = values.scale(unit, values.rate_unit, builder.at(found.head.line))
    last = max(targets, default=0)
    zeros: set[str] = set()  # most cells of a large matrix are one of a few spellings of nothing
    for src, row in track(rows, "reading the matrix"):
        cells = row.cells + [""] * (last + 1 - len(row.cells))
        unread = set(cells) - zeros
        for position in compress(count(), map(unread.__contains__, cells)):
            if (dst := targets.get(position)) is None:
                continue
            where = f"{builder.at(row.line)}, column {position + 1}"
            if mbps := values.rate(row.cell(position), where, found.mark, to_mbps):
                builder.add_demand(Demand(src, dst, mbps, where))
            elif mbps is not None or src != dst:
                zeros.add(row.cell(position))
                if mbps is None:
                    builder.note("took cells with no number as no traffic")
