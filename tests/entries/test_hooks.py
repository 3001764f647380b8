"""A user's P4 on Hitless's. The program is hooked.p4."""

import asyncio
from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP, IPOption_NOP
from scapy.layers.l2 import Ether

from controller.p4rt.pipeline import Pipeline
from controller.p4rt.program import Program
from controller.trace.fabric import Fabric
from controller.trace.tracer import trace
from tests.entries.support import counts, exchange, hooked_lab, rule, signature
from tests.live.clusters import two_domains
from tests.live.support import FAST, SLOW, diamond, drops, flowing, move, until
from tests.overload import LOSS_OR_TIME, assert_unharmed
from tests.sim.lab import Lab, virtual
from topo.errors import InputError

SEEN_THRICE = 0x33  # by the ingress and the egress of each of three switches


async def test_no_first_packet_gets_past_a_firewall_in_the_middle(switch, hooked):
    async with hooked_lab("linear:3", switch, hooked) as (net, controller):
        await controller.tables.add(["s2"], [rule("deny", "20->29")])
        got = await exchange(net, "h1", "h3", UDP(dport=22), UDP(dport=30), UDP(dport=29))
        assert [packet.dport for packet in got] == [30]
        assert (await drops(controller, "s2"))["by_your_p4"] == 2
        assert (await controller.tables.read("s2", "acl"))[0]["packets"] == 2
        assert await counts(controller, "s1", "arrivals") == {1: 4}
        assert await counts(controller, "s3", "trails") == {SEEN_THRICE: 2}
        assert await net.pingall() == []


@pytest.mark.parametrize(
    ("src", "dst", "ip"),
    [
        (None, "ff:ff:ff:ff:ff:ff", "255.255.255.255"),
        ("02:00:00:00:07:07", "ff:ff:ff:ff:ff:ff", "255.255.255.255"),
        (None, "03:00:00:00:00:09", "10.0.0.3"),
        (None, "02:00:00:00:09:09", "10.0.9.9"),
    ],
    ids=["broadcast", "new sender", "odd group", "unknown MAC"],
)
@virtual
async def test_nor_does_a_flooded_frame(hooked, monkeypatch, src, dst, ip):
    monkeypatch.setattr("tests.sim.lab.pipeline", lambda _: hooked)
    async with Lab("linear:3") as lab:
        await lab.controller.tables.add(["s2"], [rule("deny", 22)])
        head = Ether(src=src or lab.topology.hosts[0].mac, dst=dst) / IP(src="0.0.0.0", dst=ip)
        frames = [bytes(head / UDP(dport=port) / bytes(1472)) for port in (22, 23)]
        async with lab.net.capture("h3") as captured:
            await lab.net.send("h1", *frames)
            await asyncio.sleep(2)
        assert [frame for frame in captured if len(frame) > 1000] == frames[1:]
        assert await counts(lab.controller, "s1", "arrivals") == {1: 2}
        assert await counts(lab.controller, "s3", "trails") == {SEEN_THRICE: 1}


async def test_hooks_rewrite_mirror_and_talk_to_the_app(switch, hooked):
    async with hooked_lab("linear:3", switch, hooked) as (net, controller):
        tables, packets, digests = controller.tables, [], []
        tables.on_packet.append(lambda at, port, frame: packets.append((at, port, Ether(frame).src, len(frame))))
        tables.on_digest.append(lambda *digest: digests.append(digest))
        for number in (1, 2, 3):
            await tables.add([f"s{number}"], [signature(number)])
        to_app = {"clone_session_id": 5, "replicas": [255]}
        await tables.add(["s1"], [rule("mirror", 1, session=5), to_app])
        await tables.add(["s2"], [rule("set_tos", 2, tos=8), rule("forward", 3, port=255)])
        await tables.add(["s3"], [rule("report", 4)])
        h1, _, h3 = net.topology.hosts
        options = Ether(src=h1.mac, dst=h3.mac) / IP(src=h1.ip, dst=h3.ip, options=[IPOption_NOP()] * 4) / UDP(dport=2)

        got = await exchange(net, "h1", "h3", *(UDP(dport=port) / bytes(58) for port in (1, 2, 3, 4)), options)
        assert sorted((packet.dport, packet.tos) for packet in got) == [(1, 0), (2, 8), (2, 8), (4, 0)]
        for packet in got:
            checksum, packet[IP].chksum = packet[IP].chksum, None
            assert Ether(bytes(packet))[IP].chksum == checksum
        await until(lambda: len(packets) == 2 and digests)
        assert sorted(packets) == [("s1", 0, h1.mac, 100), ("s2", 2, h1.mac, 232)]
        assert digests == [("s3", "seen_t", {"switches": 0x010203, "port": 2})]


@pytest.mark.usefixtures("hooked")
async def test_an_egress_clone_has_its_own_length_on_a_link_with_a_bypass(switch):
    async with hooked_lab("ring:3", switch, Pipeline(Path(__file__).with_name("mirroring.p4"))) as (net, controller):
        await net.ping("h1", "h2")
        await until(lambda: controller.failover.catalogue.armed)
        await asyncio.sleep(0.2)  # the link monitors are told once the bypass is stored
        await controller.tables.add(["s1"], [{"clone_session_id": 5, "replicas": [255]}])
        await exchange(net, "h1", "h2", UDP(dport=1) / bytes(58))
        assert await counts(controller, "s1", "lengths") == {100: 1, 42: 1}


async def test_held_packets_keep_their_order_and_headers_and_are_seen_once(switch, hooked):
    async with hooked_lab(diamond(50), switch, hooked) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with flowing(net, [("h1", "h2", 100), ("h1", "h2", 100, (1472, 1472))]) as tallies:
            job = await move(controller, "h1", "h2", FAST)
        assert_unharmed(*tallies)
        sent = sum(tally.sent for tally in tallies)
        assert job.state == "done"
        assert job.held > 0, LOSS_OR_TIME
        assert await counts(controller, "d", "trails") == {SEEN_THRICE: sent}
        arrivals = await counts(controller, "d", "arrivals")
        assert arrivals.keys() == {2, 3} and sum(arrivals.values()) == sent


@virtual
async def test_several_controllers_show_first_packets_to_every_hook(hooked, monkeypatch):
    monkeypatch.setattr("tests.sim.lab.pipeline", lambda _: hooked)
    async with Lab(two_domains()) as lab:
        await lab.machines["east"].controller.tables.add(None, [rule("deny", 22, "10.0.0.1")])
        assert [packet.dport for packet in await exchange(lab.net, "h2", "h1", UDP(dport=22), UDP(dport=23))] == [23]
        assert await counts(lab.controller, "a", "trails") == {SEEN_THRICE: 2}
        assert await lab.net.pingall() == []


@pytest.mark.usefixtures("hooked")
async def test_exit_ends_only_its_hook_and_every_drop_is_counted(switch, caplog):
    pipeline = Pipeline(Path(__file__).with_name("leaving.p4"))
    async with hooked_lab("linear:3", switch, pipeline) as (net, controller):
        h1, h2, h3 = net.topology.hosts
        frames = [
            Ether(src=h1.mac, dst=h3.mac) / IP(src=h1.ip, dst=h3.ip, id=0, tos=tos) / UDP(dport=tos)
            for tos in (6, 0, 1, 2, 3, 4, 5, 7)
        ]
        frames.append(Ether(src=h1.mac, dst=h2.mac) / IP(src=h1.ip, dst="10.0.0.100", id=0) / UDP(dport=8))
        got = {packet.dport: packet.id for packet in await exchange(net, "h1", "h3", *frames)}
        assert got == {6: 0x13F3, 0: 0x1333, 1: 0x0333, 2: 0x1003, 3: 0x1303, 8: 0x1333}
        counted = await drops(controller, "s1")
        assert (counted["by_your_p4"], counted["no_port"]) == (2, 1)
    assert "p4src" not in caplog.text, "p4c warns of Hitless's own source"


def test_what_p4c_says_is_passed_on(hooked, tmp_path):
    (source := tmp_path / "mine.p4").write_text("#include <hitless/headers.p4>\nconst bit<8> A = missing;\n")
    with pytest.raises(InputError, match=r"(?s)p4c refuses .*mine.p4\(2\).*missing"):
        Program(source)


async def test_a_trace_blames_the_entry_that_sent_a_packet_to_another_switch(hooked):
    async with hooked_lab("linear:2", "memory", hooked) as (net, controller):
        await controller.tables.add(["s1"], [rule("forward", 7000, port=net.topology.links[0].a_port)])
        found = await trace(Fabric(controller), "h1", "h2", "udp:7000")
    assert found["summary"].startswith("Dropped at s2: it lacks Hitless's label, because at s1 the entry")
