"""Wiring, distances, domains and drawings."""

import itertools
import json
import math
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from xml.etree import ElementTree

import networkx as nx
import pytest

from tests.formats import samples
from topo.domains import partition
from topo.draw import draw
from topo.errors import InputError
from topo.formats import load_topology
from topo.graph import Host, Link, Switch, Topology
from topo.hops import farthest_pair, neighbours
from topo.layout import positions
from topo.wiring import wire


def network(graph):
    links = [Link(str(a), str(b)) for a, b in graph.edges]
    return Topology("test", {str(node): Switch(str(node)) for node in graph}, links)


def random_graphs():
    for seed in range(25):
        yield nx.gnm_random_graph(5 + seed, 2 + seed * 7 % 45, seed)
        yield nx.random_regular_graph(3, 10 + 4 * seed, seed)


def test_wiring_numbers_hosts_and_ports():
    topology = load_topology("ring:300")
    wired = wire(topology)
    assert wired.hosts[256] == Host("h257", "s257", "10.0.1.1", 16, "02:00:00:00:01:01", 1)
    assert wired.links[:2] == [Link("s1", "s2", a_port=2, b_port=2), Link("s2", "s3", a_port=3, b_port=2)]
    assert wire(wired) == wired
    assert topology == load_topology("ring:300")


def test_hosts_at_the_ends():
    hosts = wire(load_topology("linear:100"), "ends").hosts
    assert [(host.name, host.switch, host.ip) for host in hosts] == [
        ("h1", "s1", "10.0.0.1"),
        ("h2", "s100", "10.0.0.2"),
    ]


def test_wiring_keeps_what_is_given():
    topology = load_topology("linear:2")
    topology.links = [Link("s1", "s2", a_port=1)]
    topology.hosts = [Host("x", "s1", "10.9.0.1"), Host("y", "s2", "10.9.0.2", mac="02:00:00:00:00:01", port=1)]
    wired = wire(topology, "ends")
    assert wired.hosts == [replace(topology.hosts[0], port=2, mac="02:00:00:00:00:02"), topology.hosts[1]]
    assert wired.links == [Link("s1", "s2", a_port=1, b_port=2)]


def test_a_switch_may_not_have_the_name_of_a_host():
    with pytest.raises(InputError, match="a switch is named h1"):
        wire(network(nx.path_graph(["h1", "s1", "h2"])))


def test_the_cpu_port_is_never_used():
    assert wire(network(nx.star_graph(253))).links[-1].a_port == 254
    with pytest.raises(InputError, match="switch '0' needs more than the 254"):
        wire(network(nx.star_graph(254)))


def test_farthest_pair_agrees_with_networkx():
    for graph in random_graphs():
        a, b, hops = farthest_pair(neighbours(network(graph)))
        assert hops == max(max(row.values()) for _, row in nx.all_pairs_shortest_path_length(graph))
        assert nx.shortest_path_length(graph, int(a), int(b)) == hops


@pytest.mark.parametrize("spec", ["torus:2x7", "torus:5x7", "torus:6x8", "torus,3,5", "ring:9", "fattree:4", "tree:5"])
def test_shortcuts_to_the_diameter_are_exact(spec):
    topology = load_topology(spec)
    around = neighbours(topology)
    assert farthest_pair(around, topology.symmetric)[2] == farthest_pair(around)[2] == nx.diameter(nx.Graph(around))


def test_domains_are_all_used_and_connected_where_possible():
    for graph in [*random_graphs(), nx.star_graph(9), nx.empty_graph(9)]:
        for n in (1, 2, 5):
            owner = partition(network(graph), n)
            assert set(owner.values()) == {f"d{number + 1}" for number in range(n)}
            inside = nx.subgraph_view(graph, filter_edge=lambda a, b, owner=owner: owner[str(a)] == owner[str(b)])
            if nx.is_connected(graph):
                assert nx.number_connected_components(inside) == n


@pytest.mark.parametrize(("spec", "n", "most_cut"), [("ring:60", 4, 4), ("tree:7", 4, 3), ("torus:12x12", 4, 60)])
def test_domains_are_balanced_with_few_links_cut(spec, n, most_cut):
    topology = load_topology(spec)
    owner = partition(topology, n)
    assert all(size == pytest.approx(len(owner) / n, rel=0.1) for size in Counter(owner.values()).values())
    assert sum(owner[link.a] != owner[link.b] for link in topology.links) <= most_cut


def test_more_domains_than_switches():
    with pytest.raises(InputError, match="4 domains of 3"):
        partition(load_topology("ring:3"), 4)


def test_domains_and_places_are_the_same_in_every_process():
    code = "from topo import domains, formats, layout; t = formats.load_topology('sndlib:zib54')"
    command = [sys.executable, "-c", code + "; print(domains.partition(t, 5), layout.positions(t))"]
    assert len({subprocess.check_output(command, env={"PYTHONHASHSEED": seed}) for seed in "12"}) == 1


def test_places_are_apart_and_in_the_unit_square():
    specs = [
        "linear:2",
        "linear:40",
        "ring:5",
        "tree:3",
        "tree:6",
        "torus:3x3",
        "torus:5x6",
        "fattree:4",
        "zoo:Belnet2006",
    ]
    for topology in [*map(load_topology, specs), *map(network, itertools.islice(random_graphs(), 20))]:
        places = positions(topology)
        assert list(places) == list(topology.switches)
        assert all(0 <= value <= 1 for place in places.values() for value in place)
        assert min(math.dist(*pair) for pair in itertools.combinations(places.values(), 2)) > 0.015


def test_the_map_keeps_directions_and_places_the_unknown_among_neighbours():
    topology = load_topology("zoo:Abilene")
    topology.switches["Denver"] = Switch("Denver")
    places = positions(topology)
    assert places["Seattle"][0] < places["Denver"][0] < places["Kansas City"][0] < places["New York"][0]
    assert places["Seattle"][1] > places["Denver"][1] > places["Houston"][1]


def test_drawings_keep_names_as_text(tmp_path):
    names = ["<b>&", r"$\frac$", "北京"]
    topology = network(nx.path_graph(names))
    topology.switches = {name: Switch(name, domain="$d_$") for name in names}
    draw(topology, tmp_path / "map.svg", {(names[1], names[0]): 1.0}, "$title_$")
    texts = {element.text for element in ElementTree.parse(tmp_path / "map.svg").iter()}
    assert {*names, "$d_$", "$title_$"} <= texts
    assert "stroke: #b3122b" in (tmp_path / "map.svg").read_text(encoding="utf-8")  # the full link is red
    with pytest.raises(InputError, match="must end in"):
        draw(topology, tmp_path / "map.doc")


@pytest.mark.filterwarnings("error")
def test_letters_that_the_font_lacks_draw_one_warning(tmp_path, caplog):
    topology = network(nx.path_graph(["東京", "大阪"]))
    draw(topology, tmp_path / "map.svg")
    assert not caplog.records
    draw(topology, tmp_path / "map.png")
    assert ["draw to an .svg" in record.message for record in caplog.records] == [True]


def test_the_command(tmp_path):
    def run(*arguments, given=""):
        command = [sys.executable, "-m", "hitless", "topo", *arguments]
        return subprocess.run(command, input=given, capture_output=True, encoding="utf-8")

    done = run("-", "--json", "--plot", str(tmp_path / "map.png"), given=samples.SNDLIB_NATIVE)
    report = json.loads(done.stdout)
    assert (report["switches"], report["links"], report["diameter"]) == (3, 2, 2)
    assert done.stderr.count("largest module") == 1
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "diameter  3" in run("ring:6").stdout
    refused = run("ring:x")
    assert (refused.returncode, refused.stdout) == (2, "")
