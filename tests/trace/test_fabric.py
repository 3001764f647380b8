"""Traces under Hitless's own program, and the ways to ask for one."""

import json
from pathlib import Path

import pytest
from scapy.layers.inet import IP, TCP, UDP

import hitless
from controller.api import reports
from controller.cli.trials import ended
from controller.p4rt.compiler import shipped
from controller.p4rt.errors import SwitchError
from controller.trace.fabric import Fabric
from controller.trace.tracer import trace
from controller.update.intent import Options
from tests.live.support import connect, declare, flowing, key, until
from tests.live.support import lab as live_lab
from topo.errors import InputError

FIREWALL = Path(__file__).parents[2] / "examples/firewall"


def switches(found):
    return [hop["switch"] for hop in found["hops"]]


@pytest.fixture(scope="module")
def lab():
    files = {"pipeline": FIREWALL / "firewall.p4", "entries": FIREWALL / "entries.json"}
    with hitless.Lab("linear:3", backend="memory", **files) as lab:
        yield lab


def test_a_first_packet_meets_the_users_tables_and_nothing_changes(lab):
    found = lab.trace("h2", IP(dst=lab.ip("h3")) / TCP(dport=22))
    assert switches(found) == ["s2", "s2"] and found["delivered"] == []
    assert found["summary"].endswith("priority 10 of the table Firewall.acl (firewall.p4:27) ran deny.")
    assert "Fabric" not in str(found) and lab.trace("h2", "h3", "tcp:80")["delivered"] == ["h3"]
    assert lab.path("h2", "h3") is None and not any(row.get("packets") for row in lab.table_show("s2", "acl"))


def test_our_own_tables_have_their_lines_too(lab):
    steps = [step for hop in lab.trace("h1", "h3")["hops"] for step in hop["steps"] if step["own"] and step["source"]]
    tables = [step for step in steps if step["kind"] == "table"]
    assert len(tables) > 10
    for step in tables:
        file, line = step["source"].split(":")
        text = (shipped("p4src").parent / file).read_text().splitlines()[int(line) - 1]
        assert f"table {step['text'].split()[0].rpartition('.')[2]} " in text


def test_a_failed_expect_shows_the_trace_of_what_was_sent_to_that_host(lab):
    lab.send("h1", IP(dst=lab.ip("h3")) / TCP(dport=22), IP(dst=lab.ip("h2")) / UDP())
    with pytest.raises(
        AssertionError, match=r"(?s)If the last packet for h3 were sent now.*Dropped at s2.*ran deny\.$"
    ):
        lab.expect("h3", TCP, timeout=0.05)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (("h1", "h9"), "no host named 'h9'"),
        (("10.9.9.9", "h1"), "the switch and port of 10.9.9.9 are not known"),
        (("h1", "h1"), "both of its ends are h1"),
        (("h1", "h2", "tcp:0"), "must be followed by a number"),
        (("h1", b"short"), "a frame has 14 to"),
        (("h1", bytes(60), "tcp"), "not both"),
        (("h1", IP(dst="10.0.0.2") / TCP(dport=[1, 2])), "this stands for 2"),
    ],
)
def test_bad_questions(lab, question, message):
    with pytest.raises(InputError, match=message):
        lab.trace(*question)


def test_a_packet_for_another_subnet_ends_at_the_host_that_is_the_gateway(tmp_path):
    ips = {"h1": "10.0.1.1/24", "r1": "10.0.1.9/24", "h2": "10.0.2.1/24"}
    hosts = {name: {"switch": "s1", "ip": ip} for name, ip in ips.items()}
    hosts["h1"]["gateway"] = "10.0.1.9"
    (file := tmp_path / "topo.json").write_text(json.dumps({"switches": ["s1"], "hosts": hosts}))
    with hitless.Lab(file, backend="memory") as lab:
        found = lab.trace("h1", "h2")
        assert found["delivered"] == ["r1"] and found["notes"][-1].startswith("r1 is the gateway of h1")
        assert lab.trace("h1", "r1")["notes"] == []


@pytest.mark.parametrize("readable", [True, False])
async def test_it_takes_a_bypass_as_the_switch_does(switch, readable, monkeypatch):
    async def refuse(*_):
        raise SwitchError("no Thrift")

    if not readable:
        monkeypatch.setattr("controller.trace.switches.read_register", refuse)
    async with live_lab("ring:4", switch) as (net, controller):
        # No other path has these waypoints, so the flow stays on the bypass.
        await ended(controller, controller.commands.move("h4", "h3", None, Options(), True, ["s1", "s2"]))
        await until(lambda: reports.links(controller)[0]["bypass"])
        assert switches(await trace(Fabric(controller), "h4", "h3")) == ["s4", "s1", "s2", "s3"]
        async with flowing(net, [("h4", "h3", 200)], settle=0):
            await net.set_link("s1", "s2", up=False)
            await until(controller.state.bypassing)
        found = await trace(Fabric(controller), "h4", "h3", "udp")
        assert switches(found) == ["s4", "s1", "s4", "s3", "s2", "s3"] and found["summary"] == "Delivered to h3."
        assert ["could not be read" in note for note in found["notes"]] == [True] * (not readable)
        async with net.capture("h3") as arrived:
            await net.send("h4", bytes.fromhex(found["frame"]))
            await until(lambda: bytes.fromhex(found["hops"][-1]["out"][0]["frame"]) in arrived)


async def test_it_follows_a_fork_passes_a_hold_and_ends_at_what_is_down():
    async with live_lab("ring:4", "memory", failover=None) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        around, flow = Fabric(controller), key("h1", "h2")
        await declare(controller, "s1", {("routes", (*flow, 0)): ("fork", (2, 0, 3, 0, 5, 77))})
        await declare(controller, "s2", {("holds", (*flow, 2, 0)): ("hold", (1, 78, 10**6, 0, 0))}, owner="a hold")
        found = await trace(around, "h1", "h2", "udp")
        assert (switches(found), found["delivered"]) == (["s1", "s2"], ["h2"]) and "in a hold" in found["notes"][0]

        state = net.switches["s1"].device.state
        state.registers[state.program.registers["FabricIngress.forwarding.forks"].place][5] = 77
        found = await trace(around, "h1", "h2", "udp")
        assert switches(found) == ["s1", "s4"] and "s4 lacks the flow's rule" in found["summary"]

        await net.set_link("s1", "s4", up=False)
        await until(lambda: not controller.state.working("s1", "s4"))
        assert (await trace(around, "h1", "h2"))["summary"] == "Lost on the link from s1 to s4, which is down."
        await net.stop_switch("s1")
        assert "s1, which cannot be read: nothing listens" in (await trace(around, "h1", "h2"))["summary"]


def test_a_ping_whose_reply_is_dropped_says_so_in_its_last_line():
    entry = {"table": "acl", "priority": 1, "action_name": "deny", "match": {"dst": "10.0.0.1"}}
    with hitless.Lab("linear:2", backend="memory", pipeline=FIREWALL / "firewall.p4") as lab:
        lab.table_add("s2", entry)
        found = lab.trace("h1", "h2")
    assert found["delivered"] == ["h2"]
    assert found["summary"].startswith("Delivered to h2, but the reply would not reach h1: dropped at s2: the entry")
