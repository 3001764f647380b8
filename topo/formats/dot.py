"""Graphviz's DOT. pydot would take ten seconds for 60 kB, before anything could be counted."""

import re
import unicodedata
from itertools import pairwise, product

from topo.errors import InputError
from topo.formats import values
from topo.formats.attributed import Item, add_graph
from topo.formats.builder import Builder
from topo.formats.text import MAX_DEPTH, Expansion

_START = re.compile(
    r'(?>(?:\s++|(?://|#).*+|/\*(?s:.*?)\*/)*)(?:strict\s++)?(?:di)?graph\b\s*+(?:"[^"]*+"|[\w.]*+)\s*+\{',
    re.IGNORECASE,
)
_TOKEN = re.compile(r'(?P<gap>\s+|(?://|#).*|/\*(?s:.*?)\*/)|"(?:[^"\\]++|\\(?s:.))*+"|[\w.]+|-[->]|-[\d.][\w.]*|.')
_NAME = re.compile(r'[\w.]|["<].', re.DOTALL)
_ANGLE = re.compile("[<>]")
_COMPASS = ("n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_")

Attributes = dict[str, object]
Defaults = dict[str, Attributes]  # for "graph", "node" and "edge"
Ends = list[tuple[str, str]]  # nodes, each with a port or ""


def recognises(text: str) -> bool:
    return _START.match(text) is not None


def read(text: str, builder: Builder) -> None:
    tokens = _Tokens(unicodedata.normalize("NFC", text), builder)
    graph, others = _Graph(tokens, builder), 0
    while tokens.next:
        _Graph(tokens, builder)
        others += 1
    if others:
        builder.note(f"read only the first of {1 + others} graphs")
    nodes = [Item(f"{builder.source}, node {name}", own | {"id": name}) for name, own in graph.nodes.items()]
    add_graph(Item(builder.source, graph.attributes), nodes, graph.edges(), builder)


class _Tokens:
    def __init__(self, text: str, builder: Builder) -> None:
        self._text, self._builder = text, builder
        self._start = self._end = 0
        self.next = ""  # and that again at the end
        self._advance()

    def _advance(self) -> str:
        while (match := _TOKEN.match(self._text, self._end)) and match["gap"]:
            self._end = match.end()
        self._start, self._end = match.span() if match else (self._end, self._end)
        if match and match[0] == "<":  # an HTML label, which ends where its brackets balance
            depth = 1
            while depth and (angle := _ANGLE.search(self._text, self._end)):
                depth, self._end = depth + (1 if angle[0] == "<" else -1), angle.end()
            if depth:
                raise self.error()
        token, self.next = self.next, self._text[self._start : self._end]
        return token

    def error(self, cause: str = "") -> InputError:
        cause = cause or 'not valid DOT; quote the likes of "s-1" and "1 Gbit/s", and close brackets'
        line = self._text.count("\n", 0, self._start) + 1
        return InputError(f"{self._builder.at(line)}: {cause}")

    def take(self, *words: str) -> str:
        """The next token if it is one of these, in any letter case, and otherwise ""."""
        return self._advance().lower() if self.next.lower() in words else ""

    def need(self, *words: str) -> str:
        if word := self.take(*words):
            return word
        raise self.error()

    def name(self) -> str:
        if not _NAME.match(self.next):
            raise self.error()
        if not self.next.startswith('"'):
            return self._advance()
        pieces = [self._advance()[1:-1]]
        while self.take("+"):
            if not re.match('".', self.next, re.DOTALL):
                raise self.error()
            pieces.append(self._advance()[1:-1])
        text = "".join(pieces).replace("\\\n", "").replace('\\"', '"')
        return text.replace("\\n", " ").replace("\\l", " ").replace("\\r", " ")

    def value(self) -> str:
        return self._advance() if re.match(r"-[\d.]", self.next) else self.name()

    def attributes(self) -> Attributes:
        """Leaves out the label that only says to draw a node's own name."""
        found: Attributes = {}
        while self.take("["):
            while not self.take("]"):
                key = self.name()
                if self.take("=") and (value := self.value()) != r"\N":
                    found[key] = value
                self.take(",", ";")
        return found


class _Graph:
    """Reads one graph. Each node and edge has the defaults that were in force where it was named."""

    def __init__(self, tokens: _Tokens, builder: Builder) -> None:
        self._tokens, self._builder, self._expansion = tokens, builder, Expansion(builder.source)
        self.attributes: Attributes = {}
        self.nodes: dict[str, Attributes] = {}
        self._bundles: list[tuple[Ends, Ends, Attributes]] = []  # `{a b} -- {c d}` is four edges, made at the end
        self._edge_count = 0
        self._strict = bool(tokens.take("strict"))
        self._directed = tokens.need("graph", "digraph") == "digraph"
        self._block({"graph": self.attributes, "node": {}, "edge": {}}, 1)
        tokens.take(";")

    def _block(self, defaults: Defaults, depth: int) -> Ends:
        """The nodes that this graph or subgraph names."""
        tokens = self._tokens
        if depth > MAX_DEPTH:
            raise tokens.error(f"nested deeper than the limit of {MAX_DEPTH} levels")
        if tokens.next != "{":
            tokens.name()
        tokens.need("{")
        named: dict[str, None] = {}
        while not tokens.take("}"):
            if kind := tokens.take(*defaults):
                defaults[kind] |= tokens.attributes()
            else:
                named.update((name, None) for ends in self._statement(defaults, depth) for name, _ in ends)
            tokens.take(";")
        return [(name, "") for name in named]

    def _statement(self, defaults: Defaults, depth: int) -> list[Ends]:
        tokens = self._tokens
        name = None if tokens.next.lower() in ("subgraph", "{") else tokens.name()
        if name is not None and tokens.take("="):
            defaults["graph"][name] = tokens.value()
            return []
        chain = [self._ends(name, defaults, depth)]
        while tokens.take("--", "->"):
            chain.append(self._ends(None, defaults, depth))
            self._edge_count += len(chain[-2]) * len(chain[-1])
            self._builder.check_links(self._edge_count)
        attributes = tokens.attributes()
        if len(chain) == 1 and name is not None:
            self.nodes[name] |= attributes
        for tails, heads in pairwise(chain):
            self._expansion.add(merged := defaults["edge"] | attributes, len(tails) * len(heads) or 1)
            self._bundles.append((tails, heads, merged))
        return chain

    def _ends(self, name: str | None, defaults: Defaults, depth: int) -> Ends:
        """The node and the port in `s1:2`, or each node of a subgraph. `name` is the node's, if that has been read."""
        tokens = self._tokens
        if name is None and (tokens.take("subgraph") or tokens.next == "{"):
            for own in defaults.values():
                self._expansion.add(own)
            return self._block({kind: dict(own) for kind, own in defaults.items()}, depth + 1)
        name = tokens.name() if name is None else name
        port = tokens.name() if tokens.take(":") else ""
        if tokens.take(":"):
            tokens.name()
        if name not in self.nodes:
            values.name(name, f"{self._builder.source}, node {values.show(name)}, id")  # before each edge repeats it
            self._builder.check_nodes(len(self.nodes) + 1)
            self._expansion.add(defaults["node"])
            self.nodes[name] = dict(defaults["node"])
        return [(name, port)]

    def edges(self) -> list[Item]:
        edges: dict[object, Item] = {}
        for tails, heads, shared in self._bundles:
            for (a, a_port), (b, b_port) in product(tails, heads):
                attributes = dict(shared)
                for key, port in (("tailport", a_port), ("headport", b_port)):
                    if (given := attributes.pop(key, port)) not in _COMPASS:
                        attributes[key] = given
                pair = (a, b) if self._directed else frozenset((a, b))
                edge = Item(f"{self._builder.source}, edge {a} to {b}", {"source": a, "target": b}, self._directed)
                edges.setdefault(pair if self._strict else len(edges), edge).attributes.update(attributes)
        return list(edges.values())
