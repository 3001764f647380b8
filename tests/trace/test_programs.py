"""Traces of what any program may do, on the embedded switch and on BMv2."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from scapy.layers.inet import ICMP
from scapy.layers.l2 import Ether

import hitless
from controller.p4rt.compiler import P4C
from tests.conftest import available
from tests.lab.static import forwarding, line
from topo.softswitch.translate import translate

SOURCE, EXAMPLES = Path(__file__).with_name("wayward.p4"), Path(__file__).parents[2] / "examples"
ENTRIES = """
register_write ports 0 3
register_write ports 3 2
mirroring_add 6 2
act_prof_create_member {profile} to 1
act_prof_create_member {profile} to 2
act_prof_create_group {profile}
act_prof_add_member_to_group {profile} 0 0
act_prof_add_member_to_group {profile} 1 0
table_indirect_add_with_group picks 0x900d => 0
"""


@pytest.fixture(scope="module", params=["memory", "bmv2"])
def lab(request, tmp_path_factory):
    if not shutil.which(P4C):
        pytest.skip(f"{P4C} is not installed")
    (entries := tmp_path_factory.mktemp("trace") / "entries.txt").write_text(ENTRIES.format(profile="selector"))
    with hitless.Lab("linear:2", pipeline=SOURCE, entries=f"s1={entries}", backend=available(request.param)) as lab:
        yield lab


def packet(lab, kind):
    return Ether(dst="ff:ff:ff:ff:ff:ff", type=kind) / bytes(50)


def line_of(kind):
    return next(f"wayward.p4:{n}" for n, text in enumerate(SOURCE.read_text().splitlines(), 1) if f"{kind:#x}:" in text)


def test_it_reads_the_cells_that_the_packet_meets_and_writes_none(lab):
    for _ in range(2):
        trace = lab.trace("h1", packet(lab, 0x9001))
        assert [hop["switch"] for hop in trace["hops"]] == ["s1", "s2"] and trace["notes"] == []
    assert lab.register_show("s1", "ports") == [3, 0, 0, 2]


@pytest.mark.parametrize(
    ("kind", "cause"),
    [(0x9002, "a random number"), (0x9003, "the meter In.limit"), (0x9004, "a timestamp"), (0x900D, "action selector")],
)
def test_it_says_what_else_the_answer_rests_on(lab, kind, cause):
    (note,) = lab.trace("h1", packet(lab, kind))["notes"]
    assert note.startswith("At s1, the answer rests on") and cause in note


@pytest.mark.parametrize(("kind", "cause"), [(0x900F, "a hash by crc32_custom"), (0x9010, "value set Parse.senders")])
def test_it_names_what_thrift_may_have_set_unless_the_switch_has_none(lab, kind, cause):
    notes = lab.trace("h1", packet(lab, kind))["notes"]
    assert [cause in note for note in notes] == [True] * bool(lab._net.inventory.switches["s1"].thrift)


def through_thrift(lab, switch, *commands):
    if not ((address := lab._net.inventory.switches[switch].thrift) and (cli := shutil.which("simple_switch_CLI"))):
        pytest.skip("this needs BMv2 with Thrift, and simple_switch_CLI")
    host, port = address.split(":")
    argv = [cli, "--thrift-ip", host, "--thrift-port", port]
    subprocess.run(argv, input="\n".join(commands), capture_output=True, text=True, check=True)


def test_it_follows_groups_and_sessions_that_were_made_through_thrift(lab):
    group = "mc_mgrp_create 9", "mc_node_create 0 1", "mc_node_associate 9 0"
    through_thrift(lab, "s2", *group, "mirroring_add_mc 7 9", "mirroring_add 6 1")
    for kind, copies in (0x9009, 1), (0x9008, 2), (0x900E, 2):
        trace = lab.trace("h2", packet(lab, kind))
        assert [out["to"] for out in trace["hops"][0]["out"]] == ["h2"] * copies and trace["notes"] == []


def test_it_reads_a_hooks_table_that_was_filled_through_thrift(full):
    if not full:
        pytest.skip("needs --full")
    with hitless.Lab("linear:2", pipeline=EXAMPLES / "firewall/firewall.p4", backend=available("bmv2")) as lab:
        through_thrift(lab, "s2", "table_add acl deny 0&&&0 0&&&0 0&&&0 0&&&0 => 1")
        assert lab.ping("h1", "h2", timeout=0.5) is None
        assert lab.trace("h1", "h2")["summary"].startswith("Dropped at s2: the entry")


@pytest.mark.parametrize("backend", ["memory", "embedded"])
def test_a_ping_to_another_subnet_has_the_gateways_mac(backend, tmp_path):
    """The action `bridge` leaves that MAC in place, so the receiver discards the ping."""
    hosts = {
        f"h{n}": {
            "ip": f"10.0.{n}.1/24",
            "mac": f"08:00:00:00:00:0{n}",
            "commands": [f"route add default gw 10.0.{n}.9 dev eth0", f"arp -i eth0 -s 10.0.{n}.9 08:00:00:00:0{n}:09"],
        }
        for n in (1, 2)
    }
    links = [["h1", "s1-p1"], ["h2", "s1-p2"]]
    (file := tmp_path / "topology.json").write_text(
        json.dumps({"hosts": hosts, "switches": {"s1": {}}, "links": links})
    )
    (entries := tmp_path / "entries.txt").write_text("table_add routes bridge 10.0.2.1/32 => 2")
    with hitless.Lab(
        file, pipeline=EXAMPLES / "mistakes/router.p4", entries=entries, backend=available(backend)
    ) as lab:
        assert lab.ping("h1", "h2", timeout=0.1) is None
        assert lab.expect("h2", ICMP).dst == "08:00:00:00:01:09"
        assert "h2 will discard it: its destination MAC is 08:00:00:00:01:09" in lab.trace("h1", "h2")["summary"]


def test_a_random_number_that_decides_nothing_is_not_mentioned(lab):
    assert lab.trace("h1", packet(lab, 0x9005))["notes"] == []


@pytest.mark.parametrize(
    ("kind", "summary"),
    [
        (0x9006, "Loops through s2 and s1 for ever."),
        (0x9007, "Loops in s1: it is still inside after 100 passes."),
        (0x9009, "Dropped at s1: multicast group 9 has no ports; the program ran mcast_grp = 9 ({line})."),
        (0x900A, "Dropped at s1: it has priority 3, for which the switch has no queue (see --priority-queues)."),
        (0x900B, "Sent by s1 to the controller, which is not Hitless's, so the trace ends there."),
        (0x900C, "Stops s1 altogether: an assert or assume of the program failed."),
        (0x900E, "Delivered to h1 and h2."),
    ],
)
def test_each_end_has_its_sentence(lab, kind, summary):
    assert lab.trace("h1", packet(lab, kind))["summary"] == summary.format(line=line_of(kind))


def test_a_clone_with_no_session_is_noted(lab):
    assert lab.trace("h1", packet(lab, 0x9008))["notes"] == ["s1 clones it to session 7, which has no ports."]


def test_a_named_constant_is_assigned_on_its_own_line(lab):
    [hop] = lab.trace("h1", packet(lab, 0x900B))["hops"]
    assert [step["source"] for step in hop["steps"] if step["text"] == "egress_spec = 255 (was 1)"] == [line_of(0x900B)]


def test_a_program_that_is_not_traced_has_no_code_for_it():
    text = (EXAMPLES / "mistakes/build/router.json").read_bytes()
    assert "note" not in translate(text).ingress.__code__.co_names


async def test_an_embedded_lab_logs_each_step(tmp_path):
    async with forwarding(line({}), available("embedded"), logs=tmp_path, trace=True) as net:
        assert await net.ping("h1", "h2")
    assert re.search(
        r"ingress from port 1: 98 bytes.*\n  parser: frame\n  ip has no key -> ip\n    egress_spec = 2\n",
        (tmp_path / "s1.log").read_text(),
    )
