"""SNDlib's networks and demand matrices, in its XML and its native format."""

import re
from collections.abc import Sequence

from topo.errors import InputError
from topo.formats import values
from topo.formats.builder import Builder
from topo.formats.text import content_lines
from topo.formats.xmltree import Element
from topo.graph import Demand, Link, Switch

_SECTION = re.compile(r"([A-Za-z_]+)\s*\(\s*(\))?")
_PAIR = r"[^\s(]+\s*\(\s*([^\s)]+)\s+([^\s)]+)\s*\)"
_ENTRIES = {
    "META": (re.compile(r"(\w+)\s*=?\s*(.*)"), "unit = MBITPERSEC"),
    "NODES": (re.compile(r"([^\s(]+)(?:\s*\(\s*([^\s)]+)\s+([^\s)]+)\s*\))?"), "name ( longitude latitude )"),
    "LINKS": (re.compile(_PAIR + r"\s*([^\s(]++)[^(]*+(?:\(([^)]*)\))?"), "id ( a b ) capacity 0 0 0 ( modules )"),
    "DEMANDS": (re.compile(_PAIR + r"\s*\S+\s+(\S+)(?:\s+\S+)?"), "id ( source target ) 1 value UNLIMITED"),
}


def recognises(text: str) -> bool:
    return re.search(r"^[ \t]*+(\?SNDlib native|NODES[ \t]*+\()", text, re.IGNORECASE | re.MULTILINE) is not None


def read_native(text: str, builder: Builder, *, only_demands: bool = False) -> None:
    network = _Network(builder, only_demands)
    section, depth, opened = "", 0, 0
    for line, content in content_lines(text):
        content = content.partition(" #")[0].strip()
        if depth == 0:
            if start := _SECTION.fullmatch(content):
                section, depth, opened = start[1].upper(), 0 if start[2] else 1, line
        elif content == ")" or section not in _ENTRIES:
            depth += content.count("(") - content.count(")")
        else:
            pattern, shape = _ENTRIES[section]
            entry = pattern.fullmatch(content)
            if not entry:
                raise InputError(f"{builder.at(line)}: expected {shape!r}, but found {values.show(content)}")
            if section == "NODES":
                network.node(line, entry[1], entry[2], entry[3])
            elif section == "LINKS":
                network.link(line, entry[1], entry[2], entry[3], (entry[4] or "").split()[::2])
            elif section == "DEMANDS":
                network.demand(line, entry[1], entry[2], entry[3])
            elif entry[1].lower() == "unit":
                network.unit(entry[2])
    if depth:
        raise InputError(f"{builder.at(opened)}: {section} is never closed; the file is cut short")


def read_xml(root: Element, builder: Builder, *, only_demands: bool = False) -> None:
    network = _Network(builder, only_demands)
    for meta in root.find_all("meta"):
        network.unit(meta.text_of("unit") or "")
    for nodes in root.find_all("nodes"):
        pixels = nodes.attributes.get("coordinatestype", "").lower() == "pixel"
        if pixels and not only_demands:
            builder.note("ignored the coordinates, which are not degrees of latitude and longitude")
        for node in nodes.find_all("node"):
            x, y = (None, None) if pixels else (node.text_of("x"), node.text_of("y"))
            network.node(node.line, node.attributes.get("id"), x, y)
    for link in root.find_all("link"):
        installed = next((module.text_of("capacity") for module in link.find_all("preinstalledmodule")), None)
        offered = [module.text_of("capacity") for module in link.find_all("addmodule")]
        network.link(link.line, link.text_of("source"), link.text_of("target"), installed, offered)
    for demand in root.find_all("demand"):
        network.demand(demand.line, demand.text_of("source"), demand.text_of("target"), demand.text_of("demandvalue"))


class _Network:
    """What the entries mean, in either syntax."""

    def __init__(self, builder: Builder, only_demands: bool) -> None:
        self._only_demands = only_demands
        self._builder = builder
        self._scale = 1.0

    def unit(self, unit: str) -> None:
        scale = values.rate_unit(unit)
        if scale is None and unit:
            self._builder.note(f"took the unknown unit {values.show(unit)} as Mbit/s")
        self._scale = scale or 1.0

    def node(self, line: int, name: str | None, x: str | None, y: str | None) -> None:
        where = self._builder.at(line)
        switch = Switch(values.name(name, where), values.number(y, where), values.number(x, where))
        if switch.name in self._builder.switches:
            raise InputError(f"{where}: a second node is named {switch.name!r}")
        self._builder.add_switch(switch)

    def link(
        self, line: int, a: str | None, b: str | None, installed: str | None, offered: Sequence[str | None]
    ) -> None:
        if self._only_demands:
            return
        where = self._builder.at(line)
        mbps = values.rate(installed, where, scale=self._scale)
        if not mbps and offered:
            # Most instances are design problems: nothing is installed yet, and modules are for sale.
            mbps = max(values.rate(module, where, scale=self._scale) or 0 for module in offered)
            self._builder.note("gave links with no installed capacity that of their largest module")
        ends = self._builder.known(a, where), self._builder.known(b, where)
        self._builder.add_link(Link(*ends, values.capacity(mbps or None, where)), directed=True)

    def demand(self, line: int, src: str | None, dst: str | None, value: str | None) -> None:
        where = self._builder.at(line)
        mbps = values.rate(value, where, scale=self._scale)
        if mbps is None:
            raise InputError(f"{where}: the demand has no value")
        self._builder.add_demand(Demand(self._builder.known(src, where), self._builder.known(dst, where), mbps, where))
