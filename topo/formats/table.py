"""Tables as spreadsheets save them: any separator, either decimal mark, titles above and blank rows between."""

import csv
import io
import re
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from topo.errors import InputError
from topo.formats import titles, values
from topo.formats.builder import Builder

SEPARATORS = (",", ";", "\t", "|", " ")
_TITLE_ROWS = 30
_TOP_LINES = 1000
_COMMENT = re.compile(r"#(?!\d)")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


class Column(NamedTuple):
    position: int
    unit: str = ""


@dataclass(slots=True)
class Table:
    head: Row
    rows: list[Row]
    mark: values.Mark
    headings: list[Row]  # the lines above the head, and the comments, each as one cell

    def unit(self, field: str, builder: Builder, *more: Row) -> str:
        """The unit that the headings give a field, as in "Traffic (Gbit/s)", or ""."""
        unit_of = values.rate_unit if field == "mbps" else values.time_unit
        found = ""
        for line, (text,) in (*more, *self.headings):
            for suits, unit, after_number in titles.units_in(text):
                if suits != field:
                    continue
                if after_number and line <= self.head.line:
                    builder.note(f"took no unit from {values.show(text)} in line {line}")
                elif not after_number and not found:
                    found = unit
                    if unit_of(unit) != 1:
                        builder.note(f"took the unit {unit} from line {line}")
                elif not after_number and unit_of(unit) != unit_of(found):
                    raise InputError(f"{builder.at(line)}: the unit could be {found} or {unit}; name only one")
        return found


def find_head(text: str, is_head: Callable[[Row], bool]) -> tuple[Row, str] | None:
    """The first row that `is_head` under any separator, and that separator. Spaces come last: titles have them."""
    top = "\n".join(text[:2_000_000].split("\n", _TOP_LINES)[:_TOP_LINES])
    starts: list[tuple[Row, str]] = []
    for separator in SEPARATORS:
        with suppress(InputError):  # under the wrong separator, quotes may not pair up
            rows = islice(_rows(top, separator, "", strict=False), _TITLE_ROWS)
            starts += [(row, separator) for row in islice(filter(is_head, rows), 1)]
    return min(starts, key=lambda start: (start[1] == " ", start[0].line), default=None)


def find_table(
    text: str, builder: Builder, is_head: Callable[[Row], bool], check: Callable[[int], None] = lambda rows: None
) -> Table | None:
    """`check` may refuse the number of rows before they have all been read."""
    start = find_head(text, is_head)
    if start is None:
        return None
    line, separator = start[0].line, start[1]
    *above, body = text.split("\n", line - 1)
    found, rest = _rows(body, separator, builder.source, first_line=line), []
    head = next(found)
    for row in found:
        rest.append(row)
        check(len(rest))
    rows, comments = _without_comments(head, rest, builder)
    headings = [Row(number, [title.strip()]) for number, title in enumerate(above, 1)]
    headings += [Row(row.line, [" ".join(row.cells)]) for row in comments]
    return Table(head, rows, _decimal_mark([head, *rows], separator), headings)


def _without_comments(head: Row, rows: list[Row], builder: Builder) -> tuple[list[Row], list[Row]]:
    """A row that starts with # is a comment, unless its first cell is a name that the table also has elsewhere."""
    marked = [row for row in rows if _COMMENT.match(row.cells[0])]
    if not marked:
        return rows, []
    names = set(head.cells[1:]).union(*(row.cells[1:] for row in rows))
    comments = {row.line: row for row in marked if row.cells[0] == "#" or row.cells[0] not in names}
    for line, cells in comments.values():
        if 1 < len(cells) <= len(head.cells) and not re.match(r"#+(\s|$)", cells[0]):
            builder.note_once("comment", f"took rows that start with # as comments, such as line {line}")
    return [row for row in rows if row.line not in comments], list(comments.values())


def refuse_partial_header(
    text: str, known: Mapping[str, Collection[str]], needed: Collection[str], builder: Builder
) -> None:
    """Names the missing column, if there is a header that has only some of those needed."""
    start = find_head(text, lambda row: len(columns(row, known)) > 1 and not any(map(values.is_figure, row.cells)))
    usual = [name for name in known if name in (*needed, "mbps", "delay_ms")]
    if start and start[1] != " " and (missing := [name for name in needed if name not in columns(start[0], known)]):
        raise InputError(
            f"{builder.at(start[0].line)}: the header has no column {missing[0]}; expected {','.join(usual)}"
        )


def columns(head: Row, known: Mapping[str, Collection[str]]) -> dict[str, list[Column]]:
    """The columns that go by each known name, or by one of its other names. A unit may follow, as in "Delay (us)"."""
    found: dict[str, list[Column]] = {}
    for position, cell in enumerate(head.cells[:200]):
        if meaning := titles.field_of(cell, known):
            found.setdefault(meaning[0], []).append(Column(position, meaning[1]))
    return found


def read_columns(table: Table, known: Mapping[str, Collection[str]], builder: Builder) -> dict[str, Column]:
    """One column for each name in the header. Drops repeated headers, and refuses rows that overrun it."""
    head = table.head
    found = {}
    for name, rivals in columns(head, known).items():
        first, *others = [column for column in rivals if head.cells[column.position].lower() == name] or rivals
        if others:
            both = f"{head.cells[first.position]!r} and {head.cells[others[0].position]!r}"
            raise InputError(f"{builder.at(head.line)}: the columns {both} could both be {name}; rename one")
        found[name] = first
    used = {column.position for column in found.values()}
    ignored = [values.show(cell) for position, cell in enumerate(head.cells) if cell and position not in used]
    if ignored:
        builder.note(
            f"ignored the column{'s' * (len(ignored) > 1)} {', '.join(ignored[:8])}; known are {', '.join(known)}"
        )
    if len(head.cells) > 2:  # under the header a,b the row a,b is a link
        table.rows = [row for row in table.rows if row.cells != head.cells]
    _take_units(table, found)
    for name, unit_of in (("mbps", values.rate_unit), ("delay_ms", values.time_unit)):
        if name in found:
            if not found[name].unit:
                _apply_headings(table, found, name, unit_of, builder)
            values.scale(found[name].unit, unit_of, builder.at(head.line))
    check_width(table.rows, len(head.cells), builder)
    return found


def _apply_headings(
    table: Table, found: dict[str, Column], name: str, unit_of: Callable[[str], float | None], builder: Builder
) -> None:
    """The headings' unit is that of a whole column, or of the rows for which a column of units gives none."""
    at = found["unit"].position if "unit" in found else None
    if at is None or not any(unit_of(row.cell(at)) for row in table.rows):
        found[name] = Column(found[name].position, table.unit(name, builder))
    elif (bare := [row for row in table.rows if values.is_blank(row.cell(at))]) and (unit := table.unit(name, builder)):
        for row in bare:
            row.cells.extend([""] * (at + 1 - len(row.cells)))
            row.cells[at] = unit


def _take_units(table: Table, found: dict[str, Column]) -> None:
    """A row of nothing but units belongs to the header above it."""
    cells = [cell.strip("()[]") for cell in table.rows[0].cells] if table.rows else []
    units = {position: cell for position, cell in enumerate(cells) if not values.is_blank(cell)}
    if units and all(values.rate_unit(unit) or values.time_unit(unit) for unit in units.values()):
        named = {column.position for name, column in found.items() if name not in ("mbps", "delay_ms", "jitter_ms")}
        if named.isdisjoint(units):
            found |= {name: Column(position, units.get(position, unit)) for name, (position, unit) in found.items()}
            del table.rows[0]


def check_width(rows: list[Row], width: int, builder: Builder) -> None:
    for row in rows:
        if len(row.cells) > width:
            cause = f"{len(row.cells)} values for {width} columns; put quotes round a value that holds the separator"
            raise InputError(f"{builder.at(row.line)}: {cause}")


def is_total(cell: str) -> bool:
    return cell.casefold().rstrip(":") in ("total", "totals", "grand total", "sum")


def _rows(text: str, separator: str, source: str, first_line: int = 1, strict: bool = True) -> Iterator[Row]:
    """The rows that hold anything, without their empty cells at the end."""
    spaced = text.replace("\t", " ") if separator == " " else text
    reader = csv.reader(io.StringIO(spaced), delimiter=separator, skipinitialspace=True)
    line = first_line
    unpaired = strict and text.count('"') % 2 == 1
    wrapped = '="' in text
    try:
        for raw in reader:
            # A large matrix is mostly the same few cells, which are then kept only once.
            cells = list(map(sys.intern, map(str.strip, raw)))
            if wrapped:
                cells = list(map(_unwrap, cells))
            while cells and not cells[-1]:
                cells.pop()
            if unpaired and raw and "\n" in raw[-1]:
                raise InputError(f"{source}, line {line}: a quotation mark is never closed")
            if cells:
                yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}") from None


def _unwrap(cell: str) -> str:
    """Spreadsheets keep a value as text by writing ="value"."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _decimal_mark(rows: list[Row], separator: str) -> values.Mark:
    """One number that can be read only one way, such as 0,5, settles those that cannot, such as 1,500."""
    shown = set()
    commas = False
    for cell in set[str]().union(*(row.cells for row in rows)):
        if ("," in cell or "." in cell) and (figure := values.FIGURE.fullmatch(cell)):
            digits = figure[1].strip()
            commas |= "," in digits
            last = max(".,", key=digits.rfind)
            if not values.is_ambiguous(digits) and digits.count(last) == 1:
                shown.add(last)
    if shown == {","}:
        return ","
    return "." if shown == {"."} or (separator != ";" and not commas) else None
