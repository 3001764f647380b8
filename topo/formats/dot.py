"""Graphviz's DOT, parsed by pydot."""

import re
import unicodedata
import warnings
from collections.abc import Mapping
from itertools import accumulate, product
from typing import Any

from topo.errors import InputError
from topo.formats.attributed import Item, add_graph
from topo.formats.builder import Builder

MAX_NESTING = 6  # pydot's time triples with each level

_START = re.compile(
    r'(?>(?:\s++|(?://|#).*+|/\*(?s:.*?)\*/)*)(?:strict\s++)?(?:di)?graph\b\s*+(?:"[^"]*+"|[\w.]*+)\s*+\{',
    re.IGNORECASE,
)
_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_COMPASS = ("n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_")

Attributes = dict[str, object]


def recognises(text: str) -> bool:
    return _START.match(text) is not None


def read(text: str, builder: Builder) -> None:
    first, *others = _parse(unicodedata.normalize("NFC", text).replace("\xa0", " "), builder)
    if others:
        builder.note(f"read only the first of {1 + len(others)} graphs")
    graph = _Graph(builder.source, first["type"].lower() == "digraph", first["strict"])
    graph.walk(first, {"graph": graph.attributes, "node": {}, "edge": {}})
    nodes = [Item(f"{builder.source}, node {name}", own | {"id": name}) for name, own in graph.nodes.items()]
    add_graph(Item(builder.source, graph.attributes), nodes, list(graph.edges.values()), builder)


def _parse(text: str, builder: Builder) -> list[Mapping[str, Any]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pydot uses names that pyparsing has deprecated
        from pydot.dot_parser import GraphParser
    from pyparsing import ParseBaseException

    braces = re.findall(r"[{}]", re.sub(_QUOTED, "", text))
    if max(accumulate(1 if brace == "{" else -1 for brace in braces), default=0) > MAX_NESTING:
        raise InputError(f"{builder.source}: nested deeper than the limit of {MAX_NESTING} levels")
    try:
        return [graph.obj_dict for graph in GraphParser.parser.parse_string(text, parse_all=True)]
    except ParseBaseException as error:
        raise InputError(
            f'{builder.at(error.lineno)}: not valid DOT; quote the likes of "s-1" and "1 Gbit/s", and close brackets'
        ) from None


class _Graph:
    """Collects nodes and edges, each with the defaults that were in force where it was named."""

    def __init__(self, source: str, directed: bool, strict: bool) -> None:
        self.source, self.directed, self.strict = source, directed, strict
        self.attributes: Attributes = {}
        self.nodes: dict[str, Attributes] = {}
        self.edges: dict[object, Item] = {}

    def walk(self, graph: Mapping[str, Any], defaults: dict[str, Attributes]) -> list[str]:
        """Returns the nodes that this graph or subgraph names."""
        defaults["graph"] |= _unquoted(graph["attributes"])
        named: list[str] = []
        parts = [part for kind in ("nodes", "edges", "subgraphs") for same in graph[kind].values() for part in same]
        for part in sorted(parts, key=lambda part: part["sequence"]):
            attributes = _unquoted(part["attributes"])
            if "points" in part:
                tails, heads = (self._ends(point, defaults) for point in part["points"])
                for tail, head in product(tails, heads):
                    self._add_edge(tail, head, defaults["edge"] | attributes)
                named += [name for name, _ in tails + heads]
            elif "nodes" in part:
                named += [name for name, _ in self._ends(part, defaults)]
            elif part["name"].lower() in defaults:
                defaults[part["name"].lower()] |= attributes
            else:
                named.append(self._ends(part["name"], defaults)[0][0])
                self.nodes[named[-1]] |= attributes
        return list(dict.fromkeys(named))

    def _ends(self, point: str | Mapping[str, Any], defaults: dict[str, Attributes]) -> list[tuple[str, str]]:
        """The node and the port in `s1:2`, or each node of a subgraph."""
        if not isinstance(point, str):
            return [(name, "") for name in self.walk(point, {kind: dict(own) for kind, own in defaults.items()})]
        name, port, *_ = [*map(_text, re.findall(rf"{_QUOTED}|[^:]+", point)), "", ""]
        self.nodes.setdefault(name, dict(defaults["node"]))
        return [(name, port)]

    def _add_edge(self, tail: tuple[str, str], head: tuple[str, str], attributes: Attributes) -> None:
        (a, a_port), (b, b_port) = tail, head
        for key, port in (("tailport", a_port), ("headport", b_port)):
            if (given := attributes.pop(key, port)) not in _COMPASS:
                attributes[key] = given
        pair = (a, b) if self.directed else frozenset((a, b))
        edge = Item(f"{self.source}, edge {a} to {b}", {"source": a, "target": b}, self.directed)
        self.edges.setdefault(pair if self.strict else len(self.edges), edge).attributes.update(attributes)


def _unquoted(attributes: Mapping[str, object]) -> Attributes:
    """Leaves out the label that only says to draw a node's own name."""
    return {
        _text(key): _text(value) for key, value in attributes.items() if isinstance(value, str) and value != r'"\N"'
    }


def _text(token: str) -> str:
    return re.sub(r"\\[nlr]", " ", token[1:-1].replace('\\"', '"')) if token.startswith('"') else token
