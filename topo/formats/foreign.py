"""Files that Hitless knows by sight and does not read as a topology, so that it can refuse them by name."""

import re
from contextlib import suppress
from pathlib import Path

from topo.errors import InputError

_CONVERT = "convert it to GraphML, or to a table of links under a,b,mbps,delay_ms"
_KINDS = (  # what gives a file away, its name, and what to do
    (r"^\s*(from|import)\s+(mininet|p4utils)\b", "a Python file", "Hitless runs one only if its name ends in .py"),
    (r"^\s*#include\s*<(core|v1model)\.p4>", "a P4 program", "give it to --pipeline"),
    (r'"header_types"\s*:', "a compiled P4 program", "give it to --pipeline"),
    (r'"table_entries"\s*:', "a switch's runtime JSON", "give the topology.json that names it"),
    (r"^\s*table_(add|set_default)\s", "a file of simple_switch_CLI commands", "give the lab file that names it"),
    (r"^topology:\s*\n(.*\n){0,40}?\s+(nodes|kinds):", "a containerlab topology", _CONVERT),
    (r"\A(\s*#.*\n)*\s*(---\s*\n|[a-z_]+:\s*\n\s*(- |\w+:))", "YAML", "convert it to JSON"),
    (r"<gexf\b", "GEXF", _CONVERT),
    (r"<(mxfile|mxGraphModel)\b", "a draw.io drawing", _CONVERT),
    (r"(?i:^\*vertices\s+\d)", "a Pajek network", _CONVERT),
    (r"^Topology:\s*\(\s*\d+ Nodes", "a BRITE topology", _CONVERT),
    (r"^\d+ @\S+ .*-> ", "a Rocketfuel .cch map", "give the network's latencies.intra"),
    (r"^\d+\|\d+\|-1(\|\w+)?$", "CAIDA's AS relationships", _CONVERT),
    (r"^\w\S* \S+ \{('|\})", "a networkx edge list", "write it with networkx.write_graphml"),
    (r'"adjacency"\s*:\s*\[', "networkx's adjacency JSON", "write it with networkx.node_link_data"),
    (r'"elements"\s*:\s*[\[{]', "Cytoscape JSON", _CONVERT),
    (r'"project_id"\s*:', "a GNS3 project", _CONVERT),
    (r'"devices"\s*:\s*\{\s*"(device|of):', "an ONOS network configuration", _CONVERT),
    (r'"interfaces_to_node"\s*:', "p4-utils' topology.db", "give the p4app.json that it was made from"),
    (r"^\w+\[0\]\s*=", "a Kathará lab.conf", _CONVERT),
    (r"^\s*(network|module)\s+\w+\s*\{", "an OMNeT++ NED file", _CONVERT),
    (r"^set \w+ \[new Simulator\]", "an ns-2 script", _CONVERT),
)


def refuse(text: str, source: str) -> None:
    top = "\n".join(line[:2000] for line in text[:20_000].split("\n") if line.strip())
    for sign, name, advice in _KINDS:
        if re.search(sign, top, re.MULTILINE):
            raise InputError(f"{source} is {name}, which Hitless does not read as a topology; {advice}")


def refuse_p4utils_script(path: str) -> None:
    """Before it runs, since it would begin by ending other labs' processes."""
    with suppress(OSError):
        if re.search(
            rb"^\s*(from|import)\s+p4utils\.mininetlib\b.*\bnetwork_API\b", Path(path).read_bytes(), re.MULTILINE
        ):
            near = sorted(file.name for file in Path(path).parent.glob("*[Aa]pp*.json"))
            advice = f"give {' or '.join(near[:4])} instead" if near else "describe the network in a p4app.json instead"
            raise InputError(f"{path} uses p4-utils' NetworkAPI, which Hitless does not run; {advice}")
