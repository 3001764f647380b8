"""REPETITA's .graph and .demands files. They count nodes from 0 and rates in kbit/s."""

import re

from topo.errors import InputError
from topo.formats import values
from topo.formats.builder import Builder
from topo.formats.linkfields import Cell, LinkReader
from topo.formats.text import content_lines
from topo.graph import Demand, Switch

LONGEST_MS = 200  # round the earth in fibre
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
    edges = sections.get("EDGES", [])
    reader, unit = LinkReader(builder), _delay_unit(edges, builder)
    for where, row in edges:
        cells = {"mbps": Cell("bw", row[4], "kbps"), "delay_ms": Cell("delay", row[5], unit)}
        builder.add_link(reader.from_cells(*_ends(row, names, where), cells, where), directed=True)


def _delay_unit(edges: Rows, builder: Builder) -> str:
    """The file does not say: REPETITA's graphs from the Topology Zoo hold microseconds, and its others milliseconds.

    Those from the Zoo have names like 0_Paris, and most have coordinates.
    """
    switches = builder.switches.values()
    on_a_map = all(abs(switch.lat or 0) <= 90 for switch in switches) and any(switch.lat for switch in switches)
    bare = [values.delay(row[5], where) or 0 for where, row in edges if row[5][-1].isdigit()]
    if (
        on_a_map
        or all(re.match(r"\d+_", name) for name in builder.switches)
        or not 0 < max(bare, default=0) < LONGEST_MS
    ):
        return "us"
    builder.note(
        "took the delays as ms, as in REPETITA's Rocketfuel graphs; if they are microseconds, write 26us for 26"
    )
    return "ms"


def read_demands(text: str, names: list[str], builder: Builder) -> None:
    sections = _sections(text, builder)
    if "DEMANDS" not in sections:
        raise InputError(f"{builder.source} has no DEMANDS; traffic is the .demands file, not the .graph file")
    if all(map(str.isdigit, names)) and names != sorted(names, key=lambda name: (len(name), name)):
        builder.note(f"took node numbers as places among the switches, not as their names: {', '.join(names[:6])}")
    for where, row in sections["DEMANDS"]:
        mbps = values.rate(values.stated(row[3], where), where, scale=1e-3)
        builder.add_demand(Demand(*_ends(row, names, where), mbps or 0, where))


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
            if section != "DEMANDS":
                (builder.check_nodes if section == "NODES" else builder.check_links)(int(heading[2]))
        elif section and content.lower().split()[:2] == _COLUMNS[section].split()[:2]:
            if content.lower().split() != _COLUMNS[section].split():
                builder.note(
                    f"ignored the header in line {line}; took the columns as {_COLUMNS[section]}, bw in kbit/s"
                )
        elif section:
            if len(cells) < len(_COLUMNS[section].split()):
                raise InputError(
                    f"{builder.at(line)}: expected {_COLUMNS[section]!r}, but found {values.show(content)}"
                )
            if (number := len(sections[section])) == promised[-1][2]:
                raise InputError(f"{builder.at(promised[-1][0])}: {section} says {number}, but more follow")
            sections[section].append((builder.at(line), cells))
    for line, section, number in promised:
        if len(sections[section]) != number:
            raise InputError(f"{builder.at(line)}: {section} says {number}, but {len(sections[section])} follow")
    return sections
