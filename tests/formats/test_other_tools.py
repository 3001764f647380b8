"""The files of other tools and of their older versions."""

import json

import networkx as nx
import pytest

from tests.formats import samples
from topo.errors import InputError
from topo.formats import load_topology
from topo.graph import Host, Link


def test_miniedit(save):
    topology = load_topology(save(samples.MINIEDIT))
    assert topology.links == [Link("s1", "s2", 20, 3, 1, 1, loss=1)]
    assert topology.hosts == [Host("web", "s1", "192.168.0.4", 24, None, 2, "192.168.0.1", ("true",), None, 0.5)]


@pytest.mark.parametrize("wrapping", ["%s", '{"program": "x.p4", "targets": {"multiswitch": %s}}'])
def test_older_tutorials_sort_their_links_and_number_their_hosts(save, wrapping):
    topology = load_topology(save(wrapping % samples.OLD_TUTORIALS))
    assert topology.links == [Link("s2", "s1", 5, 1, 1, 3), Link("s3", "s1", None, None, 1, 4)]
    assert [(host.ip, host.mac, host.port, host.gateway) for host in topology.hosts] == [
        ("10.0.1.1", "00:00:00:00:01:01", 1, "10.0.1.254"),
        ("10.0.1.22", "00:00:00:00:01:16", 2, "10.0.1.254"),
    ]


def test_the_first_tutorials(save):
    topology = load_topology(save(samples.TOPO_TXT))
    assert (topology.links, topology.hosts) == (
        [Link("s1", "s2", a_port=1, b_port=1)],
        [Host("h1", "s2", "10.0.0.1", 8, port=2)],
    )


def test_older_p4utils_keeps_the_order_of_the_file(save):
    links = [["s4", "s1"], ["h2", "s4", {"bw": 1}]]
    inner = {
        "default_bw": 30,
        "default_delay": "4ms",
        "links": links,
        "hosts": {"h2": {}},
        "switches": {"s1": {}, "s4": {}},
    }
    topology = load_topology(save(json.dumps({"topo_module": {}, "topology": inner})))
    assert topology.links == [Link("s4", "s1", 30, 4, 1, 1)]
    assert topology.hosts == [Host("h2", "s4", "10.0.4.2", 24, "00:00:0a:00:04:02", 2, "10.0.4.254", (), 1, 4)]


def test_the_topology_that_p4utils_generates(save):
    graph = nx.Graph()
    graph.add_nodes_from(["s1", "s2"], isSwitch=True, thrift_port=9090)
    graph.add_node("web", isHost=True, defaultRoute="via 10.3.0.1")
    graph.add_edge("s1", "s2", node1="s2", node2="s1", port1=5, port2=6, bw=8, delay="1ms", loss=None, weight=1)
    graph.add_edge("s1", "web", node1="web", node2="s1", port1=0, port2=2, ip1="10.3.0.2/24", addr1="00:00:0a:03:00:02")
    topology = load_topology(save(json.dumps(nx.node_link_data(graph, edges="links"))))
    assert topology.links == [Link("s2", "s1", 8, 1, 5, 6)]
    assert topology.hosts == [Host("web", "s1", "10.3.0.2", 24, "00:00:0a:03:00:02", 2, "10.3.0.1")]


def test_node_link_with_tuples_or_places(save):
    grid = load_topology(save(json.dumps(nx.node_link_data(nx.grid_2d_graph(1, 2), edges="edges"))))
    assert grid.links == [Link("0-0", "0-1")]
    placed = {"nodes": [{"name": "x"}, {"name": "y"}], "links": [{"source": 1, "target": 0}]}
    assert load_topology(save(json.dumps(placed))).links == [Link("y", "x")]


def test_dot_scopes_defaults_and_joins_groups(save):
    text = 'strict graph { a -- b; { edge [bw=5]; a -- {c "d:1"} } b:n -- c:2; b -- a [delay=1] }'
    assert load_topology(save(text)).links == [
        Link("a", "b", None, 1),
        Link("a", "c", 5),
        Link("a", "d:1", 5),
        Link("b", "c", b_port=2),
    ]
    assert load_topology(save("digraph { a -> b [bw=5]; b -> a [bw=5] }")).links == [Link("a", "b", 5)]


@pytest.mark.parametrize(("names", "place", "delay"), [("", "0 0", 30), ("0_", "0 0", 0.03), ("", "7 50", 0.03)])
def test_repetita_s_two_units_of_delay(save, names, place, delay):
    topology = load_topology(save(f"NODES 2\n{names}x {place}\n{names}y {place}\nEDGES 1\ne 0 1 1 1000 30\n"))
    assert topology.links[0].delay_ms == delay
    assert bool(topology.notes) == (delay == 30)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("\n".join(nx.generate_gexf(nx.path_graph(2))), "GEXF"),
        ("\n".join(nx.generate_pajek(nx.path_graph(2))), "Pajek"),
        ("\n".join(nx.generate_edgelist(nx.cycle_graph(3))), "networkx edge list"),
        (json.dumps(nx.adjacency_data(nx.path_graph(2))), "adjacency JSON"),
        (json.dumps(nx.cytoscape_data(nx.path_graph(2))), "Cytoscape"),
        ("name: lab\ntopology:\n  nodes:\n    s1: {}\n", "containerlab"),
        ("links:\n  - a: s1\n    b: s2\n", "YAML"),
        ("1|2|-1\n2|3|0\n", "CAIDA"),
        ('{"devices": {"device:s1": {}}, "links": {}}', "ONOS"),
        ('{"project_id": "1", "topology": {"nodes": [], "links": []}}', "GNS3"),
        ('{"target": "bmv2", "table_entries": []}', "runtime JSON"),
        ("#include <v1model.p4>\n", "P4 program"),
    ],
    ids=lambda value: value[:12],
)
def test_known_formats_are_refused_by_name(save, text, name):
    with pytest.raises(InputError, match=f"{name}.*does not read"):
        load_topology(save(text))
