"""Tables as spreadsheets save them: any separator, either decimal mark, titles above and blank rows between."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from topo.errors import InputError
from topo.formats import values
from topo.formats.builder import Builder

SEPARATORS = (",", ";", "\t", "|", " ")
_TITLE_ROWS = 30
_TOP_LINES = 1000
_FIGURE = re.compile(r"([+-]?\d[\d.,' ]*+)(?:[eE][+-]?\d+)?\s*+[A-Za-zµμ/]*")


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


def find_head(text: str, is_head: Callable[[Row], bool]) -> tuple[Row, str] | None:
    """The first row that `is_head` under any separator, and that separator. Spaces come last: titles have them."""
    top = "\n".join(text[:2_000_000].split("\n", _TOP_LINES)[:_TOP_LINES])
    starts: list[tuple[Row, str]] = []
    for separator in SEPARATORS:
        with suppress(InputError):  # under the wrong separator, quotes may not pair up
            rows = islice(_rows(top, separator, "", strict=False), _TITLE_ROWS)
            starts += [(row, separator) for row in islice(filter(is_head, rows), 1)]
    return min(starts, key=lambda start: (start[1] == " ", start[0].line), default=None)


def find_table(text: str, builder: Builder, is_head: Callable[[Row], bool]) -> Table | None:
    start = find_head(text, is_head)
    if start is None:
        return None
    line, separator = start[0].line, start[1]
    head, *rest = _rows(text.split("\n", line - 1)[-1], separator, builder.source, first_line=line)
    return Table(head, rest, _decimal_mark([head, *rest], separator))


def refuse_partial_header(
    text: str, known: Mapping[str, Collection[str]], needed: Collection[str], builder: Builder
) -> None:
    """Names the missing column, if there is a header that has only some of those needed."""
    start = find_head(text, lambda row: len(columns(row, known)) > 1 and not any(map(is_figure, row.cells)))
    if start and start[1] != " " and (missing := [name for name in needed if name not in columns(start[0], known)]):
        raise InputError(
            f"{builder.at(start[0].line)}: the header has no column {missing[0]}; expected {','.join(known)}"
        )


def columns(head: Row, known: Mapping[str, Collection[str]]) -> dict[str, list[Column]]:
    """The columns that go by each known name, or by one of its other names. A unit may follow, as in "Delay (us)"."""
    found: dict[str, list[Column]] = {}
    for position, cell in enumerate(head.cells[:200]):
        title = unicodedata.normalize("NFKC", cell[:80])
        words = [word for word in re.findall(r"[^\W_]+(?:/s\b)?", title) if word.casefold() != "in"]
        readings = [("".join(words), ""), ("".join(words[:-1]), words[-1])] if words else []
        for name, others in known.items():
            for stem, unit in readings:
                bracketed = re.search(rf"[(\[]\s*(in )?{re.escape(unit)}\s*[)\]]", title)
                is_unit = not unit or bracketed or values.rate_unit(unit) or values.time_unit(unit)
                if stem.casefold() in others and is_unit:
                    found.setdefault(name, []).append(Column(position, unit or _unit_in(stem)))
                    break
    return found


def read_columns(table: Table, known: Mapping[str, Collection[str]], builder: Builder) -> dict[str, Column]:
    """One column for each name in the header. Drops repeated headers, and refuses rows that overrun it."""
    head = table.head
    found = {}
    for name, (first, *others) in columns(head, known).items():
        if others:
            titles = f"{head.cells[first.position]!r} and {head.cells[others[0].position]!r}"
            raise InputError(f"{builder.at(head.line)}: the columns {titles} could both be {name}; rename one")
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
    check_width(table.rows, len(head.cells), builder)
    return found


def _take_units(table: Table, found: dict[str, Column]) -> None:
    """A row of nothing but units belongs to the header above it."""
    cells = [cell.strip("()[]") for cell in table.rows[0].cells] if table.rows else []
    units = {position: cell for position, cell in enumerate(cells) if not values.is_blank(cell)}
    if units and all(values.rate_unit(unit) or values.time_unit(unit) for unit in units.values()):
        named = {column.position for name, column in found.items() if name not in ("mbps", "delay_ms")}
        if named.isdisjoint(units):
            found |= {name: Column(position, units.get(position, unit)) for name, (position, unit) in found.items()}
            del table.rows[0]


def check_width(rows: list[Row], width: int, builder: Builder) -> None:
    for row in rows:
        if len(row.cells) > width:
            cause = f"{len(row.cells)} values for {width} columns; put quotes round a value that holds the separator"
            raise InputError(f"{builder.at(row.line)}: {cause}")


def scale(column: Column | None, unit_of: Callable[[str], float | None], where: str) -> float:
    """What the unit in a column's title makes of a bare number."""
    factor = unit_of(column.unit) if column and column.unit else 1.0
    if factor is None:
        raise InputError(f"{where}: {column.unit if column else ''!r} is not a unit for that column")
    return factor


def is_figure(cell: str) -> bool:
    return _FIGURE.fullmatch(cell) is not None


def is_total(cell: str) -> bool:
    return cell.casefold().rstrip(":") in ("total", "totals", "grand total", "sum")


def _unit_in(title: str) -> str:
    """The unit of a column whose title is nothing else, such as "Gbps"."""
    return title.lower() if title.lower().endswith(("bps", "bit/s")) else ""


def _rows(text: str, separator: str, source: str, first_line: int = 1, strict: bool = True) -> Iterator[Row]:
    """The rows that hold anything, without their empty cells at the end."""
    spaced = text.replace("\t", " ") if separator == " " else text
    reader = csv.reader(io.StringIO(spaced), delimiter=separator, skipinitialspace=True)
    line = first_line
    unpaired = strict and text.count('"') % 2 == 1
    try:
        for raw in reader:
            cells = [_unwrap(cell.strip()) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if unpaired and raw and "\n" in raw[-1]:
                raise InputError(f"{source}, line {line}: a quotation mark is never closed")
            # A commented line is kept only where it may be the header.
            if cells and not (strict and line > first_line and re.match(r"#(?!\d)", cells[0])):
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
    for cell in {cell for row in rows for cell in row.cells if "," in cell or "." in cell}:
        if figure := _FIGURE.fullmatch(cell):
            digits = figure[1].strip()
            commas |= "," in digits
            last = max(".,", key=digits.rfind)
            if not values.is_ambiguous(digits) and digits.count(last) == 1:
                shown.add(last)
    if shown == {","}:
        return ","
    return "." if shown == {"."} or (separator != ";" and not commas) else None
