"""The meaning of node and edge attributes, which GraphML and GML share, as the Topology Zoo writes them."""

from collections.abc import Sequence
from typing import NamedTuple

from topo.errors import InputError
from topo.formats import values
from topo.formats.builder import Builder
from topo.graph import Link, Switch

_LOOSE_RATES = ("bandwidth", "bw", "capacity")


class Item(NamedTuple):
    """A node, which has an "id", or an edge, which has a "source" and a "target". Keys are in lower case."""

    line: int
    attributes: dict[str, str]

    def first(self, *keys: str) -> str | None:
        return next((self.attributes[key] for key in keys if self.attributes.get(key)), None)


def add_graph(nodes: Sequence[Item], edges: Sequence[tuple[Item, bool]], builder: Builder) -> None:
    """Each edge comes with whether it is directed."""
    labels: dict[str, str] = {}
    for node in nodes:
        where = builder.at(node.line)
        key = values.name(node.first("id"), f"{where}, id")
        if key in labels:
            raise InputError(f"{where}: a second node has the id {key!r}")
        label = node.first("label", "name") or key
        labels[key] = "" if label.strip("?") in ("", "None") else values.name(label, where)
    names = builder.unique_names(labels)
    for node, name in zip(nodes, names.values(), strict=True):
        builder.add_switch(_switch(node, name, builder.at(node.line)))
    for edge, directed in edges:
        where = builder.at(edge.line)
        ends = [values.name(edge.first(end), f"{where}, {end}") for end in ("source", "target")]
        for end in ends:
            if end not in names:
                raise InputError(f"{where}: an edge ends at {end!r}, which is no node's id")
        delay = values.delay(edge.first("delay_ms", "delay", "latency"), f"{where}, delay")
        builder.add_link(Link(names[ends[0]], names[ends[1]], _mbps(edge, builder), delay), directed=directed)


def _switch(node: Item, name: str, where: str) -> Switch:
    lat = values.number(node.first("latitude", "lat"), f"{where}, latitude")
    lon = values.number(node.first("longitude", "lon", "lng"), f"{where}, longitude")
    return Switch(name) if lat is None or lon is None else Switch(name, lat, lon)


def _mbps(edge: Item, builder: Builder) -> float | None:
    where = f"{builder.at(edge.line)}, capacity"
    if bits := edge.first("linkspeedraw"):
        return values.rate(bits, where, scale=1e-6) or None
    loose = edge.first(*_LOOSE_RATES)
    if loose and loose[-1].isdigit() and not edge.first("mbps"):
        builder.note("took capacities without a unit as Mbit/s")
    return values.rate(edge.first("mbps") or loose, where) or None
