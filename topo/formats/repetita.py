"""REPETITA's .graph and .demands files. They count nodes from 0, rates in kbit/s and delays in microseconds."""

import re

from topo.errors import InputError
from topo.formats import values
from topo.formats.builder import Builder
from topo.formats.text import content_lines
from topo.graph import Demand, Link, Switch

_COLUMNS = {"NODES": "label x y", "EDGES": "label src dest weight bw delay", "DEMANDS": "label src dest bw"}
_HEADING = re.compile(r"^[ \t]*+(NODES|EDGES|DEMANDS)[ \t]++(\d{1,9})[ \t]*+$", re.IGNORECASE | re.MULTILINE)

Rows = list[tuple[str, list[str]]]


def recognises(text: str) -> bool:
    return _HEADING.search(text) is not None


def read_graph(text: str, builder: Builder) -> None:
    sections = _sections(text, builder)
    if "NODES" not in sections:
        raise InputError(f"{builder.source} has no NODES; a topology is the .graph file, not the .demands file")
    nodes = sections["NODES"]
    labels = {str(index): values.name(row[0], where) for index, (where, row) in enumerate(nodes)}
    names = list(builder.unique_names(labels).values())
    for name, (where, row) in zip(names, nodes, strict=True):
        lon, lat = values.number(row[1], where), values.number(row[2], where)
        builder.add_switch(Switch(name, lat, lon) if lat or lon else Switch(name))  # 0 0 stands for unknown
    for where, row in sections.get("EDGES", []):
        mbps, delay = values.rate(row[4], where, scale=1e-3), values.delay(row[5], where, scale=1e-3)
        builder.add_link(Link(*_ends(row, names, where), mbps or None, delay), directed=True)


def read_demands(text: str, names: list[str], builder: Builder) -> None:
    sections = _sections(text, builder)
    if "DEMANDS" not in sections:
        raise InputError(f"{builder.source} has no DEMANDS; traffic is the .demands file, not the .graph file")
    for where, row in sections["DEMANDS"]:
        builder.add_demand(Demand(*_ends(row, names, where), values.rate(row[3], where, scale=1e-3) or 0, where))


def _ends(row: list[str], names: list[str], where: str) -> tuple[str, str]:
    a, b = (names[values.integer(cell, f"{where}, node number", 0, len(names) - 1)] for cell in row[1:3])
    return a, b


def _sections(text: str, builder: Builder) -> dict[str, Rows]:
    sections: dict[str, Rows] = {}
    promised = []
    section = ""
    for line, content in content_lines(text):
        cells = content.split()
        if heading := _HEADING.fullmatch(content):
            section = heading[1].upper()
            sections[section] = []
            promised.append((line, section, int(heading[2])))
        elif section and [cell.lower() for cell in cells[:2]] != _COLUMNS[section].split()[:2]:
            if len(cells) < len(_COLUMNS[section].split()):
                raise InputError(
                    f"{builder.at(line)}: expected {_COLUMNS[section]!r}, but found {values.show(content)}"
                )
            sections[section].append((builder.at(line), cells))
    for line, section, number in promised:
        if len(sections[section]) != number:
            raise InputError(f"{builder.at(line)}: {section} says {number}, but {len(sections[section])} follow")
    return sections
