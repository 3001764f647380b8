"""Labs from the files of p4lang/tutorials and p4-utils, under a program that is not built on Hitless's."""

import json
import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from controller.cli import lab_session
from controller.cli.lab_control import prepare_lab, run_options
from controller.p4rt.compiler import P4C, build_of
from controller.p4rt.program import Program
from tests.conftest import available
from tests.lab.static import frame_to, line, pipeline_for, program
from tests.lab.watching import until
from topo.conventions import Task
from topo.errors import InputError
from topo.formats import load_topology
from topo.graph import Link, Switch, Topology
from topo.lab import best_backend, open_network
from topo.lab.bmv2 import inspect_build
from topo.lab.linux import tasks
from topo.lab.options import Options
from topo.wiring import wire

CPU_HOST = "10.0.0.9"  # the program sends its packets to port 3
P4APP = {
    "p4_src": "mine.json",
    "pcap_dump": True,
    "exec_scripts": [{"cmd": "cp topology.json seen.json"}, {"cmd": "echo no luck; false"}],
    "tasks_file": "tasks.txt",
    "topology": {
        "assignment_strategy": "l2",
        "links": [["h1", "s1"], ["h2", "s1"]],
        "hosts": {"h1": {}, "h2": {}},
        "switches": {"s1": {"cpu_port": True, "priority_queues_num": 4}},
    },
}
EXERCISE = {
    "hosts": {f"h{n}": {"ip": f"10.0.0.{n}/24", "mac": f"08:00:00:00:00:0{n}"} for n in (1, 2)},
    "switches": {"s1": {"program": "mine.json", "cpu_port": 510}},
    "links": [["h1", "s1-p1"], ["h2", "s1-p2"]],
}
REACH = "bash -c ': < /dev/tcp/{}/{}'"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.json").write_text(json.dumps(pipeline_for({1: 1, 2: 2, 9: 3})))
    (tmp_path / "mine.p4info.txtpb").write_text('pkg_info { arch: "v1model" }')
    (tmp_path / "p4app.json").write_text(json.dumps(P4APP))
    (tmp_path / "tasks.txt").write_text('h2 0 0 "ip -o address > h2.part; mv h2.part h2.txt"\n')
    (tmp_path / "exercise.json").write_text(json.dumps(EXERCISE))
    return tmp_path


def lab(folder, file, commands, before=":"):
    """On a machine of its own, as far as ports and interfaces go, on which it must leave nothing."""
    available("embedded")
    alone = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child", "sh", "-c"]
    start = f'mount -t sysfs sysfs /sys; ip link set lo up; {before}; "$@" && ! ip -o link | grep -vw lo >&2'
    command = [*alone, start, "sh", sys.executable, "-P", "-m", "hitless", "lab", file]
    (folder / "tmp").mkdir(exist_ok=True)
    env = {**os.environ, "TMPDIR": str(folder / "tmp")}
    done = subprocess.run(command, input=textwrap.dedent(commands), cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_a_p4utils_lab_is_as_its_controllers_expect(folder):
    arrived = "[ -e h2.txt ] && grep -qx 1 /sys/class/net/s1-cpu-eth1/statistics/rx_packets"
    commands = f"""
        h1 ip neigh
        pingall
        h1 arp -s {CPU_HOST} 02:00:00:00:00:09; echo > /dev/udp/{CPU_HOST}/9
        sh timeout 30 sh -c 'until {arrived}; do sleep .02; done'
        sh {REACH.format("127.0.0.1", 9559)} && cp "$HITLESS_INVENTORY" .
    """
    thrift = best_backend() == "bmv2" and inspect_build().thrift
    if thrift:
        commands += f"""
        sh ip address add 192.0.2.1/32 dev s1-cpu-eth1
        sh {REACH.format("127.0.0.1", 9090)} && ! {REACH.format("192.0.2.1", 9090)}
        """
    done = lab(folder, "p4app.json", f"{commands}\nsh ip link set s1-eth2 down\nlinks")
    assert done.stdout.count("s1-eth2 is down, and") == (best_backend() == "bmv2")
    assert "10.0.0.2 dev h1-eth0 lladdr 00:00:0a:00:00:02 PERMANENT" in done.stdout
    assert "`echo no luck; false` failed: no luck" in done.stderr
    assert "h2-eth0    inet 10.0.0.2/16" in (folder / "h2.txt").read_text()
    device = json.loads((folder / "inventory.json").read_text())["switches"]["s1"]
    assert (device["device_id"], device["priority_queues"]) == (1, 4)
    assert device.get("thrift") == ("127.0.0.1:9090" if thrift else None)
    assert json.loads((folder / "seen.json").read_text())["nodes"][-1]["json_path"] == str(folder / "mine.json")
    sizes = {way: (folder / f"pcap/s1-cpu-eth0_{way}.pcap").stat().st_size for way in ("in", "out")}
    assert sizes == {"in": 24, "out": 24 + 16 + 43}  # the headers, and one datagram


def test_a_thrift_controller_gets_digests_by_nanomsg(folder):
    available("bmv2")
    if not inspect_build().thrift:
        pytest.skip("this BMv2 has no Thrift")
    tests = Path(__file__).parent.parent
    for file in (tests / "softswitch/tour").glob("tour.*"):
        shutil.copy(file, folder)
    (folder / "p4app.json").write_text(json.dumps({"p4_src": "tour.json", "topology": P4APP["topology"]}))
    done = lab(folder, "p4app.json", f"sh timeout 60 {sys.executable} {tests / 'lab/digest_subscriber.py'}")
    # Each is a number of 32 bits and a port of 9. The first comes again only after it has been acknowledged.
    assert "device 1: 000000070003 000000080003 000000070003" in done.stdout
    assert "the switch itself has the register" in done.stdout


async def test_a_script_that_outlasts_the_wait_is_named(monkeypatch):
    monkeypatch.setattr(tasks, "SCRIPT_TIMEOUT", 0)
    warnings = []
    runner = tasks.Tasks(lambda node: None, Options(), warnings.append)
    await runner.start([Task("sleep 60", start=60), Task("sleep 61 &", start=60)], {})
    assert warnings == ["`sleep 60` is still running, so the switches may not have all of its entries yet"]


@pytest.mark.parametrize(("tcp", "reads", "warned"), [("bbr", True, 1), ("bbr", False, 0), ("cubic", True, 0)])
def test_a_program_that_watches_queues_is_warned_of_bbr(folder, monkeypatch, caplog, tcp, reads, warned):
    (folder / "tcp").write_text(f"{tcp}\n")
    monkeypatch.setattr(lab_session, "CONGESTION_CONTROL", folder / "tcp")
    if not reads:
        pipeline = pipeline_for({1: 1})
        pipeline["actions"] = [action for action in pipeline["actions"] if action["name"] != "depth"]
        (folder / "mine.json").write_text(json.dumps(pipeline))
    lab_session.warn_of_bbr([Program(folder / "mine.json")])
    assert caplog.text.count("TCP is BBR") == warned


def test_an_exercise_keeps_its_addresses_inside_the_lab_if_one_is_taken(folder):
    take = "import os, socket, time; s = socket.create_server(('', 50051)); os.fork() or time.sleep(999)"
    commands = f"""
        sh cp "$HITLESS_INVENTORY" . && ! ip link show s1-eth1
        sh hitless exec s1 {REACH.format("127.0.0.1", 50051)}
    """
    done = lab(folder, "exercise.json", commands, before=f'{sys.executable} -c "{take}" > /dev/null 2>&1')
    assert "port 50051 is in use" in done.stderr and "hitless exec s1" in done.stderr
    device = json.loads((folder / "inventory.json").read_text())["switches"]["s1"]
    assert (device["device_id"], device["cpu_port"]) == (0, 510)
    assert device["address"].startswith("127.77.") and device["address"].endswith(":50051")
    assert {"mine.json", "mine.p4.p4info.txtpb"} == set(os.listdir(folder / "build"))
    assert (folder / "logs/s1.log").exists()


def test_a_file_of_another_kind_is_not_replaced(folder, caplog):
    (folder / "topology.json").write_text(json.dumps(EXERCISE))
    assert prepare_lab(load_topology(str(folder / "p4app.json")), run_options(None, (), None, ())[1], None)
    assert json.loads((folder / "topology.json").read_text()) == EXERCISE and "topology.json alone" in caplog.text


async def test_hosts_in_memory_have_the_static_arp_entries(folder):
    async with open_network(wire(load_topology(str(folder / "p4app.json"))), "memory", foreign=True) as net:
        await program(net)
        async with net.capture("h2") as frames:
            assert await net.ping("h1", "h2")
        assert [frame[12:14].hex() for frame in frames] == ["0800"]


async def test_pingall_keeps_mininets_order_under_a_foreign_program():
    async with open_network(line({}, {}), "memory", foreign=True) as net:
        await program(net)
        async with net.capture("h3") as frames:
            assert await net.pingall(30) == []
        # The last byte of each IP packet's source, and its ICMP type.
        assert [(frame[29], frame[34]) for frame in frames if frame[13] == 0] == [(1, 8), (2, 8), (1, 0), (2, 0)]


async def test_a_frame_of_only_fourteen_bytes_crosses_a_link():
    """Programs send such notes to their CPU ports."""
    async with open_network(line({}), available("embedded")) as net:
        frames = []
        async with net.tap_link("s1", "h1", lambda frame, _: frames.append(frame)):
            await net.send("h1", bytes(range(14)))
            await until(lambda: frames)
        assert frames == [bytes(range(14))]


async def test_a_slow_link_fills_the_queue_of_a_foreign_program(backend):
    async with open_network(line({}), backend, foreign=True) as net:
        await net.change_link("s2", "h2", bw=4)
        await program(net, depths=True)
        async with net.capture("h2") as frames, net.flood("h1", [frame_to(2, 1400)], 1000):
            await until(lambda: any(frame[41] >= 30 for frame in frames))


@pytest.mark.parametrize("backend", ["memory", "embedded"])
async def test_one_of_several_cables_is_named_by_its_port(backend):
    cables = [Link("s1", "s2", a_port=port, b_port=port) for port in (2, 3)]
    topology = wire(Topology("two", {name: Switch(name) for name in ("s1", "s2")}, cables[:1], parallel=cables[1:]))
    async with open_network(topology, available(backend)) as net:
        await program(net)
        await net.change_link("s2", "s1:3", bw=5)
        assert [link.mbps for link in net.inventory.links] == [None, 5]
        await net.set_link("s1:3", "s2", up=False)
        assert await net.ping("h1", "h2", 30)
        with pytest.raises(InputError, match="no link between s1:1 and s2"):
            await net.set_link("s1:1", "s2", up=False)


@pytest.mark.skipif(not shutil.which(P4C), reason=f"needs {P4C}")
def test_p4_14_gets_a_hint(tmp_path):
    (tmp_path / "old.p4").write_text("header_type a_t { fields { b : 8; } }\nparser start { return ingress; }\n")
    with pytest.raises(InputError, match=r"looks like P4-14.*--std p4-14"):
        build_of(tmp_path / "old.p4")


@pytest.mark.skipif(not shutil.which(P4C), reason=f"needs {P4C}")
def test_p4cs_warnings_are_repeated_for_a_kept_build(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    router = Path(__file__).parents[2] / "examples/mistakes/router.p4"
    text, builds = router.read_text().replace("table acl", "table idle { actions = { NoAction; } } table acl"), set()
    for folder in tmp_path / "first", tmp_path / "second":
        folder.mkdir()
        (folder / "odd.p4").write_text(text)
        caplog.clear()
        builds |= {build_of(folder / "odd.p4") for _ in range(2)}
        assert caplog.text.count("p4c says of") == 1 and "idle" in caplog.text
    assert len(builds) == 1
