"""GML. networkx's reader refuses most of the Topology Zoo, whose labels and edges repeat."""

import html
import re
from collections.abc import Iterator

from topo.errors import InputError
from topo.formats import values
from topo.formats.attributed import Item, add_graph
from topo.formats.builder import MAX_LINKS, MAX_SWITCHES, Builder
from topo.formats.text import MAX_DEPTH, MAX_VALUES, check_values

_TOKEN = re.compile(r'"[^"]*"?|#.*|[\[\]\n]|[^\s\[\]"]+')
# `(?>(?:x)*)` stands for `(?:x)*+`, which early releases of Python 3.11 match wrongly.
_START = re.compile(
    r'^[ \t]*+(?>(?:\w++[ \t]++(?:"[^"\n]*+"|[\d.]++)[ \t]*+)*)graph\s*+\[', re.IGNORECASE | re.MULTILINE
)
_ENTITY = re.compile(r"&#?\w{1,8};")


def recognises(text: str) -> bool:
    return _START.search(text) is not None


def read(text: str, builder: Builder) -> None:
    check_values(3 * text.count("[") + text.count('"'), builder.source, MAX_VALUES)  # each comes with a key
    graphs: list[Item] = []
    found: dict[str, list[Item]] = {"node": [], "edge": []}
    stack = [("", Item(builder.at(1), {}))]
    key = None
    for line, token in _tokens(text, builder):
        if key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None:
            if not token[0].isalpha() and token[0] != "_":
                raise InputError(f"{builder.at(line)}: expected a key, but found {values.show(token)}")
            key = token
        elif token == "]":
            raise InputError(f"{builder.at(line)}: {values.show(key)} has no value")
        elif token == "[":
            if len(stack) > MAX_DEPTH:
                raise InputError(f"{builder.at(line)}: nested deeper than the limit of {MAX_DEPTH} levels")
            key, item = key.lower(), Item(builder.at(line), {})
            if key == "graph" and len(stack) == 1:
                graphs.append(item)
            elif key in found and len(graphs) == 1 and stack[-1][1] is graphs[0]:
                found[key].append(item)
                if len(found[key]) > (limit := MAX_SWITCHES if key == "node" else MAX_LINKS):
                    raise InputError(f"{builder.at(line)}: more {key}s than the limit of {limit:,}")
            stack.append((key, item))
            key = None
        else:
            stack[-1][1].attributes[key] = _ENTITY.sub(lambda code: html.unescape(code[0]), token.strip('"').strip())
            key = None
    if len(stack) > 1:
        raise InputError(f"{stack[-1][1].where}: this {stack[-1][0]} is never closed; the file is cut short")
    if len(graphs) > 1:
        builder.note(f"read only the first of {len(graphs)} graphs")
    for graph in graphs[:1]:
        directed = graph.first("directed") == "1"
        add_graph(graph, found["node"], [edge._replace(directed=directed) for edge in found["edge"]], builder)


def _tokens(text: str, builder: Builder) -> Iterator[tuple[int, str]]:
    line = 1
    for number, match in enumerate(_TOKEN.finditer(text)):
        check_values(number - line, builder.source, MAX_VALUES)
        token = match[0]
        if token[0] == '"' and token.count('"') < 2:
            raise InputError(f"{builder.at(line)}: a quotation mark is never closed")
        if token[0] not in "#\n":
            yield line, token
        line += token.count("\n")
