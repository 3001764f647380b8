"""Graphs whose nodes and edges have attributes: what GraphML, GML, DOT and node-link JSON share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from topo.errors import InputError
from topo.formats import labfile, linkfields, titles, values
from topo.formats.builder import Builder
from topo.graph import Switch


class Item(NamedTuple):
    """A node, which has an "id"; an edge, which has a "source" and a "target"; or the graph itself."""

    where: str
    attributes: dict[str, object]
    directed: bool = False

    def first(self, *keys: str) -> object:
        """The value of the first of these keys that has one, in any letter case."""
        given = {key.lower(): value for key, value in self.attributes.items() if value is not None and value != ""}
        return next((given[key] for key in keys if key in given), None)


def add_graph(graph: Item, nodes: Sequence[Item], edges: Sequence[Item], builder: Builder) -> None:
    builder.check_links(len(edges))
    names = _names(nodes, builder)
    named = dict(zip(names.values(), nodes, strict=True))
    pairs = [(_end(edge, "source", names), _end(edge, "target", names)) for edge in edges]
    hosts: labfile.Entries = {name: {} for name, node in named.items() if _is_host(node)}
    hosts = hosts or labfile.hosts_among(pairs, builder)
    for name, node in named.items():
        linkfields.note_unread(node.attributes, "nodes", builder)
        if name in hosts:
            hosts[name] = {key: value for key in ("ip", "mac", "defaultroute") if (value := node.first(key))}
        else:
            builder.add_switch(_switch(node, name))
    units = _units(graph, builder)
    reader = linkfields.LinkReader(builder, hosts=hosts)
    lab = labfile.Lab(hosts, builder)
    for edge, (a, b) in zip(edges, pairs, strict=True):
        attributes = _link_attributes(edge, units)
        # p4-utils numbers its keys by "node1" and "node2", which need not be the source and the target.
        if (attributes.get("node1"), attributes.get("node2")) == (b, a):
            a, b = b, a
        lab.take_addresses(a, b, attributes, edge.where)
        lab.connect(reader.from_attributes(a, b, attributes, edge.where), edge.where, directed=edge.directed)
    lab.add_hosts_by_number()


def _names(nodes: Sequence[Item], builder: Builder) -> dict[str, str]:
    labels: dict[str, str] = {}
    for node in nodes:
        key = values.name(node.first("id"), f"{node.where}, id")
        if key in labels:
            raise InputError(f"{node.where}: a second node has the id {key!r}")
        label = node.first("label", "name")
        label = key if label is None else str(label)
        labels[key] = "" if label.strip("? ") in ("", "None") else values.name(label, node.where)
    return builder.unique_names(labels)


def _end(edge: Item, side: str, names: Mapping[str, str]) -> str:
    key = values.name(edge.first(side), f"{edge.where}, {side}")
    if key not in names:
        raise InputError(f"{edge.where}: an edge ends at {key!r}, which is no node's id")
    return names[key]


def _is_host(node: Item) -> bool:
    return str(node.first("ishost")).lower() in ("true", "1") or str(node.first("type", "kind", "role")) == "host"


def _switch(node: Item, name: str) -> Switch:
    lat = values.number(node.first("latitude", "lat"), f"{node.where}, latitude")
    lon = values.number(node.first("longitude", "lon", "lng"), f"{node.where}, longitude")
    return Switch(name) if lat is None or lon is None else Switch(name, lat, lon)


def _units(graph: Item, builder: Builder) -> dict[str, object]:
    """The units that the graph gives all its edges, in a key such as `capacity_unit` or in its label."""
    cells, _ = linkfields.cells_of(graph.attributes)
    units: dict[str, object] = {field: cells[field].value for field in ("unit", "delay_unit") if field in cells}
    rest = {key: value for key, value in graph.attributes.items() if value not in units.values()}
    linkfields.note_unread(rest, "the graph", builder)
    for field, unit, after_number in titles.units_in(str(graph.first("label", "name") or "")):
        if not after_number:
            units.setdefault("unit" if field == "mbps" else "delay_unit", unit)
    return units


def _link_attributes(edge: Item, units: Mapping[str, object]) -> dict[str, object]:
    attributes = edge.attributes
    if edge.first("linkspeedraw"):  # the Topology Zoo says the same again in two more keys
        return {key: value for key, value in attributes.items() if key.lower() not in ("linkspeed", "linkspeedunits")}
    own = linkfields.cells_of(attributes)[0] if units else {}
    return {field: unit for field, unit in units.items() if field not in own} | attributes
