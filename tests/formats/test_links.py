"""A link's attributes mean the same in every format, and to every command."""

import json

import networkx as nx
import pytest

from controller.plan.files import update_from_json
from topo.errors import InputError
from topo.formats import load_topology
from topo.graph import Host, Link


def node_link(attributes):
    return json.dumps(nx.node_link_data(nx.Graph([("x", "y", attributes)]), edges="edges"))


WRITERS = {
    "table": lambda given: f"a\tb\t{chr(9).join(given)}\nx\ty\t{chr(9).join(map(str, given.values()))}\n",
    "json": lambda given: json.dumps({"links": [{"a": "x", "b": "y", **given}]}),
    "node-link": node_link,
    "graphml": lambda given: "\n".join(nx.generate_graphml(nx.Graph([("x", "y", given)]))),
    "gml": lambda given: " ".join(nx.generate_gml(nx.Graph([("x", "y", given)]))),
    "dot": lambda given: "graph { x -- y [" + " ".join(f'{key}="{value}"' for key, value in given.items()) + "] }",
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "given",
    [
        {"capacity_gbps": 10, "latency_us": 500, "src_port": 3, "dst_port": 4},
        {"linkSpeedKbps": 10_000_000, "delayMs": 0.5, "port1": "eth3", "port2": "y-eth4"},
        {"bandwidth": 10, "unit": "Gbit/s", "delay": 500, "delay_unit": "us", "a_port": 3.0, "b_port": "4"},
        {"speed": "4x2.5G", "propagation_delay_s": 0.0005, "source_port": "p3", "target_port": "p4"},
        {"GBps": 1.25, "ms": 0.5, "sport": 3, "dport": 4},
    ],
)
def test_the_same_keys_in_every_format(save, writer, given):
    topology = load_topology(save(WRITERS[writer](given)))
    assert (topology.links, topology.notes) == ([Link("x", "y", 10000, 0.5, 3, 4)], [])


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"max_bandwidth_up": 5}, "max_bandwidth_up"),
        ({"rtt": 5}, "rtt"),
        ({"remark": "10 Gbps"}, "remark"),
        ({"src_port": "Gi0/1"}, "Gi0/1"),
        ({"mbps": 5, "bandwidth": 7}, "bandwidth"),
        ({"mbps": 5, "unit": "Gbps"}, "Gbps"),
        ({"capacity": 5, "unit": "furlongs"}, "furlongs"),
    ],
)
def test_what_is_not_read_is_named(save, writer, given, named):
    assert named in " ".join(load_topology(save(WRITERS[writer](given))).notes)


@pytest.mark.parametrize(
    ("label", "mbps", "delay"),
    [
        ("34 Mbps E3", 34, None),
        ("OC-48c", 2488.32, None),
        ("OC12/STM4", 622.08, None),
        ("STM-1x2", 311.04, None),
        ("2x1 Gbps + T1", 2001.544, None),
        ("10GE, 250 µs", 10000, 0.25),
        ("GigE", 1000, None),
        ("< 10 Gbps", None, None),
        ("1-2.5 Gb/s", None, None),
        ("GigE/FE", None, None),
        ("10 GB/s", None, None),
        ("40", None, None),
    ],
)
def test_labels(save, label, mbps, delay):
    topology = load_topology(save(node_link({"LinkLabel": label})))
    assert topology.links == [Link("x", "y", mbps, delay)]
    assert label in topology.notes[0]


def test_a_capacity_goes_before_a_rate(save):
    assert load_topology(save(node_link({"rate_mbps": 3, "capacity": 10}))).links == [Link("x", "y", 10)]


def test_ids_and_colours_are_no_speeds(save):
    topology = load_topology(save(node_link({"id": "E1", "label": "e3, blue", "color": "red"})))
    assert (topology.links, topology.notes) == ([Link("x", "y")], [])


def test_units_above_a_table(save):
    topology = load_topology(
        save("The US backbone: capacities in Gbit/s, delays in us\na,b,capacity,delay\nx,y,4,70\n")
    )
    assert topology.links == [Link("x", "y", 4000, 0.07)]
    topology = load_topology(save("Our 10 Gbps core\na,b,capacity\nx,y,400\n"))
    assert topology.links == [Link("x", "y", 400)] and "took no unit" in topology.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "Delays in us\na,b,capacity,unit,delay\nx,y,4,Gbps,70\ny,z,5,Mbps,80\n",
        "Capacities in Gbit/s, delays in us\na,b,capacity,delay,unit\nx,y,4,70\ny,z,5,80,Mbps\n",
        "Each in Gbps or Mbps\na,b,capacity,unit,delay\nx,y,4,Gbps,0.07\ny,z,5,Mbps,0.08\n",
        "x,y,4,70\ny,z,5M,80\n# capacities in Gbit/s, delays in us\n",
    ],
)
def test_a_heading_s_unit_counts_wherever_a_row_names_none(save, text):
    assert load_topology(save(text)).links == [Link("x", "y", 4000, 0.07), Link("y", "z", 5, 0.08)]


def test_a_name_may_start_with_a_hash(save):
    topology = load_topology(save("a,b,mbps\n#hub,x,1\n# a comment\nx,y,2\n#old,y,9\ny,#hub,3\n"))
    assert topology.links == [Link("#hub", "x", 1), Link("x", "y", 2), Link("y", "#hub", 3)]
    assert topology.notes == ["took rows that start with # as comments, such as line 5"]


@pytest.mark.parametrize(
    "text",
    [
        "a,b,mbps,a_port,b_port\nh3,s1,5,0,9\ns1,s2\ns2,host7\n",
        '[{"a": "h3", "b": "s1", "mbps": 5, "b_port": 9}, ["s1", "s2"], ["s2", "host7"]]',
        "graph { h3:eth0 -- s1:eth9 [bw=5]; s1 -- s2 -- host7 }",
    ],
)
def test_links_may_name_hosts(save, text):
    topology = load_topology(save(text))
    assert (list(topology.switches), topology.links, topology.notes) == (["s1", "s2"], [Link("s1", "s2")], [])
    assert topology.hosts == [Host("h3", "s1", "10.0.0.3", port=9, mbps=5), Host("host7", "s2", "10.0.0.7")]


def test_a_node_with_two_links_is_no_host(save):
    topology = load_topology(save("a,b\nh1,s1\nh1,s2\n"))
    assert not topology.hosts and "took h1 as a switch" in topology.notes[0]


def test_plan_and_topo_read_the_same_network(save):
    update = {
        "Links": [
            {"a": "x", "b": "y", "mbps": "1G"},
            {"source": "x", "target": "y", "capacity_gbps": 2},
            {"a": "y", "b": "z", "mbps": 7, "delay": "200us"},
            {"a": "z", "b": "y", "mbps": 5},
        ],
        "switches": [{"name": "y", "table_size": "3"}],
        "flows": [{"name": "f", "mbps": "500k", "old": ["x", "y"], "new": ["x", "y"]}],
    }
    read = update_from_json(update)
    assert list(read.links) == load_topology(save(json.dumps(update))).links
    assert read.links == (Link("x", "y", 3000), Link("y", "z", 5, 0.2))
    assert (read.table_sizes, read.flows[0].mbps) == ({"y": 3}, 0.5)


def test_an_update_may_close_a_link():
    assert update_from_json({"links": [{"a": "x", "b": "y", "mbps": 0}], "flows": []}).links == (Link("x", "y", 0),)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("mbps", ["1e-300", "1e300"])
def test_absurd_capacities_are_refused(save, writer, mbps):
    with pytest.raises(InputError, match=r"at least 1 bit/s|larger than the limit"):
        load_topology(save(WRITERS[writer]({"mbps": mbps})))


def test_an_absurd_capacity_is_refused_in_sndlib_too(save):
    with pytest.raises(InputError, match="line 6: a link's capacity"):
        load_topology(save("NODES (\nx\ny\n)\nLINKS (\nL ( x y ) 1e-300 0 0 0 ( )\n)\n"))


def test_a_default_capacity_fills_only_the_gaps(save):
    topology = load_topology(save("a,b,mbps\nx,y,5\ny,z\n"), "1G")
    assert ([link.mbps for link in topology.links], topology.notes) == ([5, 1000], [])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", "a,b,Loss (%),jitter_ms,queue\ns1,s2,1.5,2,50\n"),
        ("t.csv", "a;b;loss;Jitter (us);max_queue_size\ns1;s2;1,5 %;2000;50\n"),
        ("t.json", '{"links": [{"a": "s1", "b": "s2", "loss": 1.5, "jitter_ms": 2, "queue": 50}]}'),
        ("t.dot", 'graph { s1 -- s2 [loss="1.5%", jitter="2ms", queue=50] }'),
        (
            "p4app.json",
            '{"topology": {"switches": {"s1": {}, "s2": {}}, "default": {"loss": 1.5},'
            ' "links": [["s1", "s2", {"jitter": 2, "queue_length": 50}]]}}',
        ),
    ],
)
def test_loss_jitter_and_queue(save, name, text):
    topology = load_topology(save(text, name))
    assert [(link.loss, link.jitter_ms, link.queue) for link in topology.links] == [(1.5, 2, 50)]
    assert not [note for note in topology.notes if "ignored" in note]


def test_ports_tell_a_further_cable_from_the_way_back(save):
    rows = "s1,2,s2,2,5", "s1,3,s2,3,7", "s2,3,s1,3,6", "s2,2,s1,2,5", "s1,3,s2,4,1"
    topology = load_topology(save("\n".join(["a,a_port,b,b_port,mbps", *rows]), "t.csv"))
    assert (topology.links, topology.parallel) == ([Link("s1", "s2", 5, None, 2, 2)], [Link("s2", "s1", 6, None, 3, 3)])
    assert any("on a port that is in use" in note for note in topology.notes)
