"""networkx's node-link JSON, which is also the topology.json that p4-utils generates."""

from topo.formats import values
from topo.formats.attributed import Item, add_graph
from topo.formats.builder import Builder


def recognises(document: dict[str, object]) -> bool:
    edges = document.get("edges", document.get("links"))
    if not isinstance(document.get("nodes"), list) or not isinstance(edges, list):
        return False
    return all(isinstance(edge, dict) and "source" in map(str.lower, edge) for edge in edges[:1])


def read(document: dict[str, object], builder: Builder) -> None:
    source, directed = builder.source, document.get("directed") is True
    builder.check_nodes(len(values.sequence(document["nodes"], f"{source}, nodes")))
    nodes = _items(document["nodes"], f"{source}, node")
    edges = _items(document.get("edges", document.get("links")), f"{source}, link", directed)
    ids = [node.attributes.setdefault("id", node.attributes.get("name")) for node in nodes]
    if all(isinstance(name, str) and not name.isdigit() for name in ids):
        for edge in edges:  # networkx 1 and D3 give a node's place in the list
            for end in ("source", "target"):
                if type(place := edge.attributes.get(end)) is int and 0 <= place < len(ids):
                    edge.attributes[end] = ids[place]
    graph = document.get("graph")
    add_graph(Item(source, document | (graph if isinstance(graph, dict) else {})), nodes, edges, builder)


def _items(listed: object, kind: str, directed: bool = False) -> list[Item]:
    items = []
    for number, entry in enumerate(values.sequence(listed, kind), 1):
        attributes = dict(values.mapping({"id": entry} if isinstance(entry, str | int) else entry, f"{kind} {number}"))
        for key in ("id", "source", "target"):
            if isinstance(parts := attributes.get(key), list):  # a grid's nodes are tuples
                attributes[key] = "-".join(map(str, parts))
        items.append(Item(f"{kind} {number}", attributes, directed))
    return items
