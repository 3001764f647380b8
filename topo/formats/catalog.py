"""The Topology Zoo and SNDlib networks that the topohub package ships."""

import json
from importlib.resources import files

from topo.errors import unknown
from topo.formats.builder import Builder
from topo.formats.text import clean_name
from topo.graph import Demand, Link, Switch, Topology

CATALOGS = {"zoo": ("topozoo", "Topology Zoo network"), "sndlib": ("sndlib", "SNDlib network")}


def load(catalog: str, wanted: str) -> Topology:
    folder, kind = CATALOGS[catalog]
    entries = {entry.name.removesuffix(".json"): entry for entry in (files("topohub") / "data" / folder).iterdir()}
    name = next((name for name in entries if name.casefold() == wanted.casefold()), None)
    if name is None:
        raise unknown(kind, wanted, sorted(entries))
    graph = json.loads(entries[name].read_bytes())  # topohub.get would decode it by the locale

    builder = Builder(f"{catalog}:{name}")
    names = builder.unique_names({str(node["id"]): clean_name(node.get("name", "")) for node in graph["nodes"]})
    for node in graph["nodes"]:
        lon, lat = node["pos"]
        builder.add_switch(Switch(names[str(node["id"])], lat, lon))
    for edge in graph["edges"]:
        builder.add_link(Link(names[str(edge["source"])], names[str(edge["target"])]))
    for src, row in graph["graph"]["demands"].items():
        builder.demands += [
            Demand(names[src], names[dst], float(mbps), builder.source)
            for dst, mbps in row.items()
            if mbps and src != dst
        ]
    return builder.build(builder.source)
