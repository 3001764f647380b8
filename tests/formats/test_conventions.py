"""What the files of p4lang/tutorials and p4-utils ask for besides their networks."""

import json
import shlex

import networkx
import pytest

from topo.conventions import SwitchSetup, Task
from topo.errors import InputError
from topo.formats import load_topology
from topo.lab.following import arp_entries, followed

LINKS = [["h1", "s1"], ["h2", "s1"], ["s1", "s2", {"bw": 5, "weight": 7}], ["s3", "s1"], ["h3", "s2"]]
RUNTIME = {"module_name": "p4utils.mininetlib.node", "object_name": "P4RuntimeSwitch"}


@pytest.fixture
def p4app(save):
    def load(switches=None, topology=None, **top):
        described = {
            "hosts": {"h1": {}, "h2": {}, "h3": {}},
            "switches": {"s1": {}, "s2": {}, "s3": {}} | (switches or {}),
        }
        described |= {"assignment_strategy": "mixed", "links": LINKS} | (topology or {})
        return load_topology(save(json.dumps({"p4_src": "src/mine.p4", "topology": described, **top}), "p4app.json"))

    return load


@pytest.fixture
def exercise(save):
    def load(**switches):
        hosts = {"h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:11"}}
        described = {"hosts": hosts, "switches": {"s10": {}, "s2": {}} | switches}
        return load_topology(save(json.dumps(described | {"links": [["h1", "s2-p1"], ["s2-p2", "s10-p1"]]})))

    return load


def test_p4utils_gives_each_switch_its_ports_and_files(p4app, tmp_path):
    given = {"s2": {"thrift_port": 9090, "device_id": 1, "priority_queues_num": 4, "switch_node": RUNTIME}}
    setups = p4app(given | {"s3": {"pcap_dump": False}}, pcap_dump=True, enable_log=True).conventions.switches
    log, captures, builds = tmp_path / "log/p4s.s2.log", tmp_path / "pcap", tmp_path / "src"
    assert setups["s2"] == SwitchSetup(1, 9559, 9090, None, None, 4, False, log, captures, builds)
    assert [(each.device_id, each.thrift_port) for each in setups.values()] == [(2, 9091), (1, 9090), (3, 9092)]
    assert setups["s3"].captures is None


def test_a_cpu_port_takes_its_place_among_the_sorted_links(p4app):
    topology = p4app({"s1": {"cpu_port": True}})
    assert topology.conventions.switches["s1"].cpu_link == 4
    assert [(link.a, link.b_port) for link in topology.links if link.b == "s1"] == [("s3", 5)]


@pytest.mark.parametrize(
    ("topology", "expected"),
    [
        ({}, {"10.0.1.2": "00:00:0a:00:01:02", "10.0.1.254": "00:01:0a:00:01:02"}),
        ({"default": {"auto_arp_tables": False}}, {"10.0.1.254": "00:01:0a:00:01:02"}),
        ({"default": {"auto_gw_arp": False}}, {"10.0.1.2": "00:00:0a:00:01:02"}),
        ({"assignment_strategy": "l3"}, {"10.1.1.1": "00:01:0a:01:01:02"}),
        ({"assignment_strategy": "l2"}, {"10.0.0.2": "00:00:0a:00:00:02", "10.0.0.3": "00:00:0a:00:00:03"}),
    ],
)
def test_static_arp_entries(p4app, topology, expected):
    """Of several ports with the gateway's address, p4-utils takes the last."""
    read = p4app(topology=topology)
    assert arp_entries(read.conventions, read.hosts)["h1"] == expected
    assert [note for note in read.notes if "capacity" not in note] == []


def test_a_gateway_that_is_given_by_hand_has_its_ports_mac(p4app):
    ends = {"params1": {"ip": "10.9.0.2/24"}, "sw_ip2": "10.9.0.1/24", "addr2": "02:00:00:00:09:01", "intfName1": "up0"}
    hosts = {"h1": {"defaultRoute": "via 10.9.0.1"}}
    read = p4app(topology={"assignment_strategy": "manual", "hosts": hosts, "links": [["h1", "s1", ends]]})
    assert arp_entries(read.conventions, read.hosts) == {"h1": {"10.9.0.1": "02:00:00:00:09:01"}}
    assert read.conventions.interfaces["h1", None].name == "up0"


def test_controllers_get_a_graph_that_networkx_reads(p4app):
    graph = networkx.node_link_graph(p4app({"s1": {"cpu_port": True}}).conventions.graph, edges="links")
    assert graph.nodes["h3"].items() >= {"isHost": True, "ip": "10.0.2.3/24", "mac": "00:00:0a:00:02:03"}.items()
    assert graph.nodes["s1"].items() >= {"thrift_port": 9090, "cpu_port_num": 4, "cpu_intf": "s1-cpu-eth0"}.items()
    link = {"node1": "s1", "port1": 3, "intfName2": "s2-eth2", "ip1": "20.1.2.1/24", "bw": 5, "weight": 7}
    assert graph.edges["s1", "s2"].items() >= link.items()
    assert len({graph.edges[edge][f"addr{side}"] for edge in graph.edges for side in "12"}) == 2 * len(LINKS)


def test_scripts_and_tasks(p4app, save):
    save('# a comment\n\nh1 1.5 30 "iperf -s"\ns1 0 0 send_udp_flow --rate 1M\n', "tasks.txt")
    script, command, flow = p4app(exec_scripts=[{"cmd": "./fill.py 7"}], tasks_file="tasks.txt").conventions.tasks
    assert (script, command) == (Task("./fill.py 7"), Task("iperf -s", "h1", 1.5, 30))
    assert shlex.split(flow.command)[2].endswith('import send_udp_flow; send_udp_flow(rate="1M")')


@pytest.mark.parametrize("line", ["h1 0 true", "h9 0 0 true", "h1 soon 0 true", "h1 -1 0 true", "h1 0 0 f --mod"])
def test_a_bad_task_is_refused_by_its_line(p4app, save, line):
    save(f"h1 0 0 true\n{line}", "tasks.txt")
    with pytest.raises(InputError, match=r"tasks\.txt, line 2"):
        p4app(tasks_file="tasks.txt")


def test_what_p4utils_would_do_and_hitless_does_not_is_named(p4app):
    own = {"module_name": "mine", "object_name": "Faster"}
    compiler = {"options": {"opts": "--target bmv2 --arch v1model -DBIG"}}
    notes = "\n".join(p4app({"s1": {"sw_bin": "x"}}, switch_node=own, compiler_module=compiler, tasks_file="no").notes)
    assert all(word in notes for word in ("sw_bin", "Faster", "'-DBIG'", "tasks_file"))


def test_a_network_script_of_p4utils_is_refused_before_it_runs(save):
    save("{}", "p4app.json")
    with pytest.raises(InputError, match=r"NetworkAPI.*give p4app\.json instead"):
        load_topology(save("raise SystemExit\nfrom p4utils.mininetlib.network_API import NetworkAPI\n", "network.py"))


def test_the_tutorials_number_their_switches_from_zero(exercise, tmp_path):
    setup = exercise(s10={"cpu_port": 510, "priority_queues": 2}).conventions.switches["s10"]
    files = tmp_path / "logs/s10.log", tmp_path / "pcaps", tmp_path / "build"
    assert setup == SwitchSetup(1, 50052, 9091, 510, None, 2, False, *files)


def test_an_exercise_that_names_no_program_has_that_of_its_makefile(exercise, save, tmp_path):
    save("", "one.p4")
    assert exercise().switches["s2"].program is None
    save("include ../../utils/Makefile\n", "Makefile")
    assert exercise().switches["s2"].program == tmp_path / "one.p4"
    save("DEFAULT_PROG = two.p4\ninclude ../../utils/Makefile\n", "Makefile")
    assert exercise().switches["s2"].program == tmp_path / "two.p4"


def test_under_hitless_the_switches_stay_the_labs_own(exercise, p4app, caplog):
    kept = followed(exercise(s2={"cpu_port": 510, "priority_queues": 2}), "bmv2", True, None)
    assert kept.switches["s2"] == SwitchSetup(priority_queues=2, builds=kept.folder / "build")
    assert followed(p4app(exec_scripts=[{"cmd": "./fill.py"}]), "bmv2", True, None).tasks == []
    assert "ignored cpu_port, since" in caplog.text and "ignored exec_scripts, since" in caplog.text


def test_links_of_a_lab_file_that_list_no_delay_or_rate_are_not_warned_of(save):
    links = [["h1", "s1-p1"], ["s1-p2", "s2-p1", "1ms", 0.5], ["s2-p2", "s3-p1"]]
    described = {"hosts": {"h1": {"ip": "10.0.1.1/24"}}, "switches": {"s1": {}, "s2": {}, "s3": {}}, "links": links}
    assert load_topology(save(json.dumps(described))).notes == []
