"""Traces of what any program may do, on the embedded switch and on BMv2."""

import shutil
from pathlib import Path

import pytest
from scapy.layers.l2 import Ether

import hitless
from controller.p4rt.compiler import P4C
from tests.conftest import available
from topo.softswitch.translate import translate

SOURCE = Path(__file__).with_name("wayward.p4")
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
    return next(f"wayward.p4:{n}" for n, line in enumerate(SOURCE.read_text().splitlines(), 1) if f"{kind:#x}:" in line)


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
    text = (Path(__file__).parents[2] / "examples/mistakes/build/router.json").read_bytes()
    assert "note" not in translate(text).ingress.__code__.co_names


async def test_an_embedded_lab_logs_each_step(tmp_path):
    async with forwarding(line({}), available("embedded"), logs=tmp_path, trace=True) as net:
        assert await net.ping("h1", "h2")
    assert re.search(
        r"ingress from port \d+: 98 bytes.*\n  parser.*\n(.*\n)*?.* hit .*\n +egress_spec = ",
        (tmp_path / "s1.log").read_text(),
    )
