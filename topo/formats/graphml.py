"""GraphML, as the Topology Zoo, networkx and yEd write it."""

from topo.formats.attributed import Item, add_graph
from topo.formats.builder import Builder
from topo.formats.text import Expansion
from topo.formats.xmltree import Element


def read(root: Element, builder: Builder) -> None:
    names, expansion = {}, Expansion(builder.source)
    defaults: dict[str, dict[str, object]] = {"graph": {}, "node": {}, "edge": {}}
    for key in root.find_all("key"):
        key_id = key.attributes.get("id", "")
        name = names[key_id] = key.attributes.get("attr.name", key_id)
        owner = key.attributes.get("for", "all")
        for kind in ("node", "edge") if owner == "all" else (owner,):
            if kind in defaults and (default := key.text_of("default")):
                defaults[kind][name] = default

    def item(element: Element, directed: bool = False) -> Item:
        found = dict(defaults[element.tag])
        for data in (child for child in element.children if child.tag == "data"):
            if drawn := data.text_of(f"{element.tag}label"):
                found.setdefault("label", drawn)
            key = data.attributes.get("key", "")
            if data.text:
                found[names.get(key, key)] = data.text
        return Item(builder.at(element.line), found | element.attributes, directed)

    graphs = [child for child in root.children if child.tag == "graph"]
    if len(graphs) > 1:
        builder.note(f"read only the first of {len(graphs)} graphs")
    for graph in graphs[:1]:
        if next(graph.find_all("hyperedge"), None):
            builder.note("ignored the hyperedges")
        for kind, check in ("node", builder.check_nodes), ("edge", builder.check_links):
            check(number := sum(1 for _ in graph.find_all(kind)))
            expansion.add(defaults[kind], number)
        usual = "true" if graph.attributes.get("edgedefault", "").lower() == "directed" else "false"
        edges = [item(edge, edge.attributes.get("directed", usual) == "true") for edge in graph.find_all("edge")]
        # A node that holds a graph is a box drawn round other nodes.
        nodes = [item(node) for node in graph.find_all("node") if all(inner.tag != "graph" for inner in node.children)]
        add_graph(item(graph), nodes, edges, builder)
