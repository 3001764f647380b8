import json
import subprocess
import sys

import networkx as nx
import pytest

from tests.formats import samples
from topo.errors import InputError
from topo.formats import load_topology
from topo.graph import Demand, Host, Link, Switch
from topo.hops import farthest_pair, neighbours

TRIANGLE = [Link("Köln", "Bonn", 10000, 0.5), Link("Bonn", "Zürich", 2500, 2.25), Link("Zürich", "Köln", 100, 3)]


@pytest.mark.parametrize(
    ("spec", "model"),
    [
        ("linear:1", nx.path_graph(1)),
        ("linear:7", nx.path_graph(7)),
        ("Ring: 6", nx.cycle_graph(6)),
        ("tree:4", nx.balanced_tree(2, 3)),
        ("torus:3x4", nx.grid_2d_graph(3, 4, periodic=True)),
        ("torus:2X5", nx.grid_2d_graph(2, 5, periodic=True)),
    ],
)
def test_generators_make_the_textbook_graphs(spec, model):
    topology = load_topology(spec)
    assert list(topology.switches) == [f"s{number + 1}" for number in range(len(model))]
    assert len(topology.links) == model.number_of_edges()
    assert nx.is_isomorphic(nx.Graph(neighbours(topology)), model)
    assert all(link.mbps is None and link.delay_ms is None for link in topology.links)


def test_fat_tree_has_a_path_through_every_core():
    graph = nx.Graph(neighbours(load_topology("fattree:6")))
    assert (len(graph), graph.number_of_edges()) == (45, 108)
    assert len({path[2] for path in nx.all_shortest_paths(graph, "s1", "s18")}) == 9


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("ring:2", "at least 3"),
        ("torus:4", "torus:AxB"),
        ("fattree:3", "even"),
        ("tree:999999999999", "limit"),
        ("rign:6", "did you mean 'ring'"),
        ("zoo:Abilen", "did you mean 'Abilene'"),
        ("no/such/file", "cannot read"),
    ],
)
def test_bad_specs(spec, message):
    with pytest.raises(InputError, match=message):
        load_topology(spec)


def test_a_generator_loads_no_heavy_library():
    code = "import sys, topo.formats, topo.wiring; topo.wiring.wire(topo.formats.load_topology('ring:5'), 'ends')"
    check = "; assert not {'networkx', 'numpy'} & sys.modules.keys()"
    assert subprocess.run([sys.executable, "-c", code + check]).returncode == 0


def test_published_networks():
    abilene = load_topology("zoo:abilene")
    assert (len(abilene.switches), len(abilene.links), farthest_pair(neighbours(abilene))[2]) == (11, 14, 5)
    assert abilene.links[0].delay_ms == pytest.approx(1146 / 200, rel=0.01)  # New York to Chicago
    assert len(load_topology("sndlib:geant").demands) == 22 * 21
    assert all(link.delay_ms is None for link in load_topology("sndlib:atlanta").links)  # its coordinates are pixels


@pytest.mark.parametrize(
    "name", ["links.csv", "links.json", "zoo.graphml", "zoo.gml", "net.dot", "node-link.json", "repetita.graph"]
)
def test_formats_agree(save, name):
    topology = load_topology(save(samples.TOPOLOGIES[name]))
    assert (list(topology.switches), topology.links, topology.notes) == (["Köln", "Bonn", "Zürich"], TRIANGLE, [])


@pytest.mark.parametrize("text", [samples.SNDLIB_NATIVE, samples.SNDLIB_XML], ids=["native", "xml"])
def test_sndlib(save, text):
    topology = load_topology(save(text))
    assert topology.links == [Link("Köln", "Bonn", 10000, 0.556), Link("Bonn", "Zürich", 2500, 1.668)]
    assert topology.demands[0] == Demand("Köln", "Bonn", 1.5)
    assert "largest module" in topology.notes[0]


def test_rocketfuel_weights_are_not_delays(save):
    latencies = load_topology(save(samples.ROCKETFUEL, "1.latencies.intra"))
    assert latencies.links == [Link("Köln", "Bonn", None, 1), Link("Bonn", "Zürich,+CH", None, 2)]
    assert [link.delay_ms for link in load_topology(save(samples.ROCKETFUEL, "1.weights.intra")).links] == [None, None]


def test_untidy_zoo_file_is_mended_and_says_so_once(save, caplog):
    topology = load_topology(
        save("""graph [
        node [ id 0 label "Hub" Latitude 0 Longitude 0 ] node [ id 1 label "Hub" Latitude 0 Longitude 1 ]
        node [ id 2 label "?" ] node [ id 3 label "Alone" ]
        edge [ source 0 target 1 LinkSpeedRaw 1e9 ] edge [ source 1 target 0 LinkSpeedRaw 1e9 ]
        edge [ source 1 target 1 ] edge [ source 1 target 2 ] ]""")
    )
    assert list(topology.switches) == ["Hub-0", "Hub-1", "node-2", "Alone"]
    assert topology.links == [Link("Hub-0", "Hub-1", 2000, 0.556), Link("Hub-1", "node-2")]
    for words in ("3 repeated", "1 parallel link", "to itself", "no delay is known for 1 of 2", "in 2 parts"):
        assert caplog.text.count(words) == 1


def test_both_directions_are_one_link(save):
    topology = load_topology(save("a,b,mbps\nx,y,10\ny,x,8\n"))
    assert topology.links == [Link("x", "y", 8)]
    assert "differ" in topology.notes[0]


def test_updates_and_inventories_are_topologies(save):
    update = {"switches": {"a": {"table_size": 5}}, "flows": [{"old": ["a", "b", "c"], "new": ["a", "c", "b"]}]}
    topology = load_topology(save(json.dumps(update)))
    assert topology.links == [Link("a", "b"), Link("b", "c"), Link("a", "c")]
    assert topology.switches["a"].table_size == 5
    topology = load_topology(save(samples.INVENTORY))
    assert topology.links == [Link("Köln", "Bonn", 10, None, 2, 40)]
    assert topology.hosts == [Host("h1", "Köln", "10.0.0.1", port=1)]


def test_tutorials(save):
    topology = load_topology(save(samples.TUTORIALS))
    assert list(topology.switches) == ["s2", "s10"]
    assert topology.links == [Link("s2", "s10", 0.5, 5, 3, 4)]
    commands = tuple(json.loads(samples.TUTORIALS)["hosts"]["h1"]["commands"])
    assert topology.hosts == [
        Host("h1", "s2", "10.0.1.1", 24, "08:00:00:00:01:aa", 7, "10.0.1.10", commands),
        Host(
            "h2",
            "s10",
            "10.0.2.2",
            31,
            "08:00:00:00:02:22",
            1,
            "10.0.2.3",
            ("ip route add default via 10.0.2.3",),
            20,
            1,
        ),
    ]


def test_a_lab_file_names_each_switch_s_files_from_the_exercise_s_folder(save, tmp_path):
    (tmp_path / "pod").mkdir()
    save("{}", "pod/s2.json")
    text = samples.TUTORIALS.replace('"s2.json"', '"pod/s2.json", "program": "build/x.json"')
    switches = load_topology(save(text, "pod/topology.json")).switches
    assert switches["s2"] == Switch(
        "s2", program=tmp_path / "build/x.json", runtime_json=tmp_path / "pod/s2.json", workdir=tmp_path
    )
    assert switches["s10"] == Switch("s10")
    text = samples.P4APP.replace('"s2": {}', '"s2": {"p4_src": "own.p4", "cli_input": "s2.txt"}')
    assert [(switch.program, switch.cli_input) for switch in load_topology(save(text)).switches.values()] == [
        (tmp_path / "main.p4", None),
        (tmp_path / "own.p4", tmp_path / "s2.txt"),
    ]


@pytest.mark.parametrize(
    ("strategy", "expected"),
    [
        ("l2", [("10.0.0.1", 16, None), ("10.0.0.3", 16, None), ("10.0.0.2", 16, None)]),
        ("mixed", [("10.0.1.1", 24, "10.0.1.254"), ("10.0.2.3", 24, "10.0.2.254"), ("10.0.2.1", 24, "10.0.2.254")]),
        ("l3", [("10.1.1.2", 24, "10.1.1.1"), ("10.2.3.2", 24, "10.2.3.1"), ("10.2.1.2", 24, "10.2.1.1")]),
        ("manual", [("10.0.0.1", 8, None), ("10.0.0.2", 8, None), ("10.0.0.3", 8, None)]),
    ],
)
def test_p4utils_strategies(save, strategy, expected):
    topology = load_topology(save(samples.P4APP.replace("l2", strategy)))
    assert [(host.ip, host.prefix, host.gateway) for host in topology.hosts] == expected
    assert [(host.name, host.port, host.mbps) for host in topology.hosts] == [
        ("h1", 1, 10),
        ("h3", 1, 10),
        ("web", 2, 10),
    ]
    assert topology.links == [Link("s1", "s2", 50, 2, 2, 9)]


def test_p4utils_addresses_given_by_hand(save):
    text = samples.P4APP.replace('"l2"', "null").replace('"h1": {}', '"h1": {"defaultRoute": "via 1.0.0.1"}')
    text = text.replace('["h1", "s1"]', '["h1", "s1", {"params1": {"ip": "1.0.0.2/24"}, "addr1": "00:00:00:00:00:09"}]')
    assert load_topology(save(text)).hosts[0] == Host(
        "h1", "s1", "1.0.0.2", 24, "00:00:00:00:00:09", 1, "1.0.0.1", (), 10
    )


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("links.csv", "2500", "fast", "line 3, mbps: 'fast' is not a number"),
        ("links.csv", "2500", "-1", "line 3.*negative"),
        ("links.csv", "2500", "5ms", "line 3.*not a rate"),
        ("links.csv", "2.25", "2,25", "line 3: 5 values for 4 columns"),
        ("links.csv", "Bonn,Z", "bonn,Z", "line 3.*differ only in case"),
        ("links.csv", "Bonn,Z", '"Bonn,Z', "line 3.*never closed"),
        ("links.csv", "a,b,", "a,c,", "line 1.*no column b"),
        ("links.json", '"format": 1', '"format": 2', "format 2.*upgrade"),
        ("links.json", "2500", "NaN", "line 13: NaN"),
        ("links.json", "2500", '2500, "mbps": 1', "'mbps' is given twice"),
        ("zoo.graphml", 'target="2"', 'target="9"', "line 11.*'9'"),
        ("zoo.graphml", "</graph>", "", "line 14: not valid XML"),
        ("zoo.gml", "3 ]\n]", "3 ]", "line 2.*cut short"),
        ("zoo.gml", "id 1", "id 0", "line 4.*second node"),
        ("sndlib.txt", "( Bonn Zürich ) 0", "( Bon Zürich ) 0", "line 13.*did you mean 'Bonn'"),
        ("repetita.graph", "e5 0 2 10 100000 3000", "", "EDGES says 6, but 5"),
        ("repetita.graph", "e5 0 2", "e5 0 3", "line 14.*from 0 to 2"),
        ("latencies.intra", "CH Bonn 2", "CH Bonn", "line 4"),
        ("topology.json", "s2-p7", "s2-p3", "port 3 of s2 is used twice"),
        ("topology.json", "s2-p7", "s2-p255", "CPU port"),
        ("topology.json", "s2-p7", "s3-p1", "link 1: no host or switch named 's3'"),
        ("topology.json", "10.0.2.2/31", "10.0.1.1/24", "h1 has the address"),
        ("p4app.json", '"l2"', '"mixd"', "did you mean 'mixed'"),
    ],
)
def test_faults_are_named(save, name, old, new, message):
    with pytest.raises(InputError, match=f"input.*{message}"):
        load_topology(save(samples.TOPOLOGIES[name].replace(old, new)))


@pytest.mark.parametrize("text", ["Dear reader\nthank you\n", "<html/>", '{"name": "x"}'])
def test_other_files_are_refused(save, text):
    with pytest.raises(InputError, match="no topology that Hitless knows"):
        load_topology(save(text))
