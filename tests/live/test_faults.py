"""Links, switches and hosts fail under numbered traffic."""

import asyncio
import itertools
import json
import sqlite3

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import ARP, Ether

from controller.api import reports
from controller.cli import trials
from controller.core import Controller
from controller.network import rules
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.program import default_build
from controller.p4rt.switch import SESSIONS
from controller.setup import flooder
from controller.store.sqlite import SqliteStore
from tests.live.support import (
    FAST,
    SLOW,
    assert_clean,
    connect,
    count,
    diamond,
    drops,
    flowing,
    key,
    lab,
    move,
    network,
    path_of,
    until,
    wired,
)
from tests.overload import LOSS_OR_TIME, assert_unharmed
from tests.sim.lab import simulated, virtual
from topo.lab import open_network
from topo.lab.cables import Lane

STREAM = ("h1", "h2", 300)


async def assert_delivers(net, *streams):
    async with flowing(net, streams or [STREAM], settle=0.15) as tallies:
        pass
    assert sum(tallies).sent
    assert_unharmed(*tallies)


async def test_a_failed_link_is_routed_round_and_comes_back(switch):
    async with lab(diamond(20, hosts="adac"), switch) as (net, controller):
        await connect(net, controller, ("h1", "h2"), ("h3", "h4"))
        async with flowing(net, [STREAM, ("h3", "h4", 300)]) as tallies:
            await net.set_link("c", "d", up=False)
            await until(lambda: controller.history.all())
            await until(lambda: controller.history.all()[-1]["state"] == "done")
        assert tallies[0].lost > 0 and (tallies[0].reordered, tallies[0].doubled) == (0, 0)
        assert_unharmed(tallies[1])
        assert path_of(controller, "h1", "h2") == SLOW
        await assert_delivers(net)
        await net.set_link("c", "d", up=True)
        await until(lambda: controller.ready)
        await assert_clean(net, controller)


def fail_at_the_flip(net, controller, link):
    """The link fails as the next update turns its flow, while the old path still has packets."""

    async def turn(*arguments):
        del controller.turns.markers.turn
        await net.set_link(*link, up=False)
        return await controller.turns.markers.turn(*arguments)

    controller.turns.markers.turn = turn


async def test_a_link_that_fails_in_the_middle_of_an_update(switch):
    topology = network([("a-b", None, 300), "b-d", "a-c", "c-d", ("a-d", None, 20)], "ad")
    async with lab(topology, switch) as (net, controller):
        for failing, ends_on in [(("b", "d"), FAST), (("c", "d"), ("a", "d"))]:
            await move(controller, "h1", "h2", SLOW)
            async with flowing(net, [STREAM]) as tallies:
                fail_at_the_flip(net, controller, failing)
                await move(controller, "h1", "h2", FAST)
                await until(lambda: path_of(controller, "h1", "h2") == ends_on)  # noqa: B023
                await assert_clean(net, controller)
            assert (tallies[0].doubled, tallies[0].changed) == (0, 0)
            await assert_delivers(net)
            await net.set_link(*failing, up=True)
            await until(lambda: controller.ready)


@virtual
async def test_a_flapping_link_stays_out_ever_longer(caplog):
    async with simulated(diamond(0), heartbeat_interval=0.03) as (net, controller):
        for flap in range(4):
            await net.set_link("a", "c", up=False)
            await until(lambda: not controller.state.working("a", "c"))
            await net.set_link("a", "c", up=True)
            if flap < 3:
                await until(lambda: controller.state.working("a", "c"))
        await asyncio.sleep(1.5)
        assert not controller.state.working("a", "c") and "it flaps, so it stays out for 4 s" in caplog.text


async def test_an_overloaded_link_does_not_look_dead(switch, caplog):
    async with lab(network([("a-b", 0.5, None)], "ab"), switch) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        async with flowing(net, [("h1", "h2", 1000)], settle=0.8) as tallies:
            pass
        assert tallies[0].lost > tallies[0].received and "is down" not in caplog.text


async def test_flows_cut_by_a_partition_come_back(switch):
    async with lab(diamond(20), switch) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        for end in "bc":
            await net.set_link(end, "d", up=False)
        await until(lambda: not controller.paths.connected("a", "d"))
        assert await net.ping("h1", "h2", timeout=0.2) is None
        assert {row["state"] for row in reports.flows(controller)} == {"cut"}
        await net.set_link("b", "d", up=True)
        await until(lambda: path_of(controller, "h1", "h2") == SLOW and controller.state.intact(SLOW))
        await assert_clean(net, controller)
        await assert_delivers(net)


@pytest.mark.parametrize("fault", ["restarts", "hangs"])
async def test_a_switch_is_gone_round_and_gets_its_rules_back(switch, fault):
    async with lab(diamond(20, hosts="adc"), switch, audit_interval=1) as (net, controller):
        fail, recover = (
            (net.stop_switch, net.start_switch) if fault == "restarts" else (net.pause_switch, net.resume_switch)
        )
        await connect(net, controller, ("h1", "h2"), ("h1", "h3"))
        async with flowing(net, [STREAM]) as tallies:
            await fail("c")
            await until(lambda: path_of(controller, "h1", "h2") == SLOW)
        assert 0 < tallies[0].lost < tallies[0].sent and tallies[0].doubled == 0
        await assert_delivers(net)
        await recover("c")
        await until(lambda: controller.ready)
        await assert_clean(net, controller)
        await assert_delivers(net, ("h1", "h3", 300))


async def test_the_others_are_served_while_a_switch_is_absent_at_start(switch, caplog):
    async with open_network(wired(diamond(20, hosts="adc")), switch) as net:
        await net.stop_switch("c")
        async with Controller(net.inventory) as controller:
            await until(lambda: controller.state.intact(SLOW))
            await connect(net, controller, ("h1", "h2"))
            await assert_delivers(net)
            assert "switch c is down: nothing listens at" in caplog.text and not controller.ready
            await net.start_switch("c")
            await until(lambda: controller.ready)
            assert await net.pingall() == []


async def test_rules_that_someone_else_changed_are_repaired(switch, caplog):
    async with lab(diamond(0), switch, audit_interval=0.4) as (net, controller):
        await move(controller, "h1", "h2", FAST)
        behind_its_back = controller.state.switches["c"].session
        async with flowing(net, [STREAM]) as tallies:
            await behind_its_back.write(
                behind_its_back.batch(
                    [
                        (rules.route_key(key("h1", "h2"), 0), ("forward", (9, 0)), True),
                        (rules.route_key((1, 2), 3), ("forward", (1, 0)), False),
                        ((SESSIONS, (2,)), None, True),
                    ]
                )
            )
            await until(lambda: count(controller, "entries_repaired") == 3)
        assert 0 < tallies[0].lost < tallies[0].sent and "c: repaired 3 entries" in caplog.text
        await assert_clean(net, controller)
        await assert_delivers(net)


def small_pipeline(folder):
    """With room for four routes."""
    program = json.loads(default_build().read_text())
    routes = next(t for t in program["pipelines"][0]["tables"] if t["name"].endswith(".routes"))
    routes["max_size"] = 4
    (folder / "small.json").write_text(json.dumps(program))
    p4info = default_build().with_name("fabric.p4info.txtpb").read_text()
    (folder / "small.p4info.txtpb").write_text(p4info.replace("size: 65536", "size: 4"))
    return Pipeline(folder)


async def test_a_repair_goes_round_a_full_table(tmp_path):
    topology = wired(network(["a-d", ("a-b", None, 20), "b-d", "a-c", "c-d", "c-e", "c-f"], "adefef"))
    pipeline = small_pipeline(tmp_path)
    async with open_network(topology, "memory") as net, Controller(net.inventory, pipeline=pipeline) as controller:
        await until(lambda: controller.ready)
        await connect(net, controller, ("h3", "h4"), ("h5", "h6"), ("h1", "h2"))
        await net.set_link("a", "d", up=False)
        await until(lambda: path_of(controller, "h1", "h2") == SLOW)
        await assert_delivers(net)


async def test_a_full_table_is_reported_and_gone_round(switch, tmp_path, caplog):
    topology = network([("a-b", None, 20), "b-d", "a-c", "c-d", "c-e", "c-f"], "adefef")
    async with open_network(wired(topology), switch) as net:  # noqa: SIM117
        async with Controller(net.inventory, pipeline=small_pipeline(tmp_path)) as controller:
            await until(lambda: controller.ready)
            await connect(net, controller, ("h3", "h4"), ("h5", "h6"))
            async with flowing(net, [STREAM]) as tallies:
                await until(lambda: path_of(controller, "h1", "h2") == SLOW and not controller.installer.running)
                job = await move(controller, "h1", "h2", FAST)
            assert "c: table routes is full; new flows go round it" in caplog.text
            assert tallies[0].lost == 0, LOSS_OR_TIME
            assert (job.state, job.message) == ("failed", "c: table routes is full; its flows are where they were")
            await assert_clean(net, controller)


async def test_a_host_that_moves_or_changes_its_mac_is_followed(switch):
    async with lab(diamond(0, hosts="adb"), switch) as (net, controller):
        await move(controller, "h1", "h2", SLOW)  # so h1 will turn up on its own path, where rules match it
        async with flowing(net, [STREAM, ("h2", "h1", 300), ("h3", "h2", 50)]) as tallies:
            await net.swap_hosts("h1", "h3")
            await until(lambda: path_of(controller, "h2", "h1") == ("d", "b"))
            await net.set_mac("h1", "02:aa:00:00:00:01")
            await until(lambda: reports.hosts(controller)[0]["mac"] == "02:aa:00:00:00:01")
            await asyncio.sleep(0.2)
        assert (sum(tallies).doubled, sum(tallies).changed) == (0, 0)
        await assert_delivers(net, STREAM, ("h2", "h1", 300))
        await assert_clean(net, controller)


async def test_two_hosts_with_one_address_are_reported_and_the_first_keeps_it(switch, caplog):
    async with lab(diamond(0, hosts="adb"), switch) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        async with flowing(net, [STREAM]) as tallies:
            await net.set_ip("h3", "10.0.0.2")
            await net.ping("h3", "h1", timeout=0.1)
            conflict = await until(lambda: reports.hosts(controller)[1]["conflict"])
        assert conflict["switch"] == "b" and "two hosts have the address of h2" in caplog.text
        assert_unharmed(*tallies)


async def test_an_arp_storm_is_limited_and_others_are_still_served(switch):
    async with lab("ring:4", switch) as (net, controller):
        mac = net.topology.hosts[0].mac
        request = bytes(Ether(src=mac, dst="ff:ff:ff:ff:ff:ff") / ARP(hwsrc=mac, psrc="10.0.0.1", pdst="10.0.9.0"))
        storm = [request[:40] + (2000 + n).to_bytes(2) for n in range(4000)]
        async with net.capture("h3") as at_h3, net.flood("h1", storm, 2000):
            await until(lambda: drops(controller, "s1"), lambda counts: counts["punt_limit"] > 1000)
            await trials.start_afresh(net, controller, "h2", "h4")
            await connect(net, controller, ("h2", "h4"))
            await assert_delivers(net, ("h2", "h4", 300))
        assert flooder.BURST_BROADCASTS <= len(at_h3) < count(controller, "packet_ins") / 2


@virtual
async def test_one_port_cannot_fill_the_table_of_hosts():
    async with simulated("ring:3") as (net, controller):
        mac, addresses = net.topology.hosts[0].mac, itertools.product(range(1, 3), range(200))
        claims = [Ether(src=mac) / ARP(hwsrc=mac, psrc=f"10.0.{a}.{b}", pdst="10.0.0.2") for a, b in addresses]
        for claim in claims:
            claim.dst = "ff:ff:ff:ff:ff:ff"
            await net.send("h1", bytes(claim))
            await asyncio.sleep(0)
        await until(lambda: count(controller, "packets_discarded", reason="refused_host") > 100)
        assert len(controller.state.hosts) == 256 + 2


@virtual
async def test_one_port_cannot_fill_the_table_of_flows(monkeypatch):
    monkeypatch.setattr("controller.setup.install.MAX_FLOWS_A_PORT", 20)
    async with simulated(network(["a-b"], "aab")) as (net, controller):
        for n in range(40):
            packet = Ether(src=f"02:00:00:00:09:{n:02}", dst=net.topology.hosts[2].mac) / IP(src=f"10.0.9.{n}")
            await net.send("h1", bytes(packet))
            await until(lambda: count(controller, "packets_relayed") > n and not controller.installer.running)  # noqa: B023
        assert len(controller.state.flows) == 2 * 20


async def test_a_packet_that_misses_its_rule_has_it_restored():
    async with lab(diamond(0), "memory") as (net, controller):
        await move(controller, "h1", "h2", FAST)
        session = controller.state.switches["c"].session
        await session.write(session.batch([(rules.route_key(key("h1", "h2"), 0), None, True)]))
        async with flowing(net, [STREAM]):
            await until(lambda: count(controller, "entries_repaired") == 1)
        await assert_delivers(net)


async def test_a_parallel_link_takes_over():
    async with lab(network(["a-b", "a-b"], "ab"), "memory") as (net, controller):
        await until(lambda: len(controller.state.all_links()) == 2)
        await connect(net, controller, ("h1", "h2"))
        first, second = sorted(controller.state.all_links())
        controller.discovery._hold_down = lambda failures: 60
        controller.discovery.fail(first)
        route = rules.route_key(key("h1", "h2"), 0)
        await until(
            controller.state.switches["a"].session.read_entries, lambda found: found[route][1][0] == second.a_port
        )
        await assert_delivers(net)


async def test_a_full_disk_does_not_stop_a_repair(tmp_path):
    def full(records):
        raise sqlite3.OperationalError("database or disk is full")

    store = SqliteStore(tmp_path / "state.db")
    async with open_network(wired(diamond(20)), "memory") as net, trials.controlled(net, store=store) as controller:
        await connect(net, controller, ("h1", "h2"))
        store._write = full
        await net.set_link("c", "d", up=False)
        await until(lambda: path_of(controller, "h1", "h2") == SLOW)
        await assert_delivers(net)


@virtual
async def test_links_that_all_stall_together_do_not_look_dead(caplog, monkeypatch):
    async with simulated("torus:3x3", heartbeat_interval=0.1) as (_, controller):
        end, suspects = asyncio.get_running_loop().time() + 1, []
        monkeypatch.setattr(Lane, "admit", lambda lane, frame, now: not lane.flight.append((max(now, end), frame)))
        on_silence = controller.dispatch._liveness.on_silence
        controller.dispatch._liveness.on_silence = lambda *report: (suspects.append(report), on_silence(*report))
        await asyncio.sleep(1.5)
        assert len(suspects) >= 9 and "is down" not in caplog.text
