"""Paths come to be, and go away."""

import asyncio
from dataclasses import replace

import pytest

from controller.api import reports
from controller.cli import trials
from controller.network import frames
from controller.settings import MODES
from tests.live.support import (
    FAST,
    SLOW,
    assert_clean,
    connect,
    count,
    diamond,
    flowing,
    key,
    lab,
    move,
    network,
    path_of,
    spy_on_packet_ins,
    until,
)
from tests.overload import LOSS_OR_TIME, assert_unharmed
from tests.sim.lab import simulated, virtual


@pytest.mark.parametrize("topology", ["ring:6", "torus:3x3", "zoo:Abilene"])
async def test_pingall_drops_nothing(backend, topology):
    async with lab(topology, backend) as (net, controller):
        assert await net.pingall() == []
        hosts = len(net.topology.hosts)
        await until(lambda: len(controller.state.flows) == hosts * (hosts - 1) and not controller.installer.running)
        relayed = count(controller, "packets_relayed")
        assert await net.pingall() == []
        assert count(controller, "packets_relayed") == relayed
        if backend != "memory":
            await trials.start_afresh(net, controller)
            assert await net.tcp("h1", "h4", 300_000)
        await assert_clean(net, controller)


async def test_every_mode_connects_hosts_round_loops(switch):
    async with lab("torus:3x3", switch) as (net, controller):
        packet_ins = spy_on_packet_ins(controller)
        for mode in MODES:
            for known in (True, False):
                packet_ins.clear()
                await trials.first_ping(net, controller, "h1", "h9", mode, known)
                await asyncio.sleep(0.05)
                of_hosts = [frame for *_, frame in packet_ins if not isinstance(frames.parse(frame), frames.Signal)]
                assert 0 < len(of_hosts) < 60, f"{mode} floods without end"
                there, back = path_of(controller, "h1", "h9"), path_of(controller, "h9", "h1")
                assert len(there) == len(back) == 3, LOSS_OR_TIME  # paths go by the links' measured delays
                await connect(net, controller, ("h2", "h9"))
                await assert_clean(net, controller)


async def test_delays_are_measured_and_the_quicker_path_is_taken(switch):
    topology = network([("a-d", None, 40), "a-b", "b-c", ("c-d", None, 10)], "ad")
    async with lab(topology, switch) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        assert path_of(controller, "h1", "h2") == ("a", "b", "c", "d")
        delays = {row["a"] + row["b"]: row["delay_ms"] for row in reports.links(controller)}
        assert delays["ad"] > delays["dc"] + 20 > delays["ab"] + 25, LOSS_OR_TIME


@virtual
async def test_a_new_flow_prefers_the_path_on_which_its_reverse_has_rules():
    async with simulated(diamond(0)) as (net, controller):
        for link in controller.state.all_links():
            controller.state.save_link(link._replace(delay_ms=0.0))
        for path in (SLOW, FAST):
            await trials.start_afresh(net, controller)
            await move(controller, "h2", "h1", path[::-1])
            await connect(net, controller, ("h1", "h2"))
            assert path_of(controller, "h1", "h2") == path


async def test_idle_flows_expire_and_busy_ones_stay(switch):
    async with lab("ring:3", switch, idle_timeout=1, poll_interval=0.25) as (net, controller):
        await connect(net, controller, ("h1", "h2"), ("h1", "h3"))
        async with flowing(net, [("h1", "h2", 100)]) as tallies:
            await until(lambda: list(controller.state.flows) == [key("h1", "h2")])
            await assert_clean(net, controller)
            assert 50 < controller.stats.usage(key("h1", "h2")).pps < 150, LOSS_OR_TIME
        assert_unharmed(*tallies)
        await connect(net, controller, ("h3", "h1"))


async def test_a_quiet_host_is_asked_and_a_silent_one_forgotten():
    async with lab("ring:3", "memory", host_age=0.4) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        await net.set_link("h2", "s2", up=False)
        await until(lambda: not controller.state.flows)
        assert [row["name"] for row in reports.hosts(controller)] == ["h1", "h3"]
        await assert_clean(net, controller)
        await net.set_link("h2", "s2", up=True)
        await connect(net, controller, ("h1", "h2"))


async def test_the_inventorys_table_size_is_kept(caplog):
    topology = diamond(20, hosts="adad")
    topology.switches["c"] = replace(topology.switches["c"], table_size=2)
    async with lab(topology, "memory") as (net, controller):
        await connect(net, controller, ("h1", "h2"), ("h3", "h4"))
        assert (path_of(controller, "h1", "h2"), path_of(controller, "h3", "h4")) == (FAST, SLOW)
        assert "c: table routes is full" in caplog.text
        assert (await move(controller, "h3", "h4", FAST)).state == "refused"
        await assert_clean(net, controller)


@virtual
async def test_a_flow_that_comes_back_is_not_idle_yet():
    async with simulated(diamond(0), idle_timeout=0.6, poll_interval=0.25) as (_, controller):
        await move(controller, "h1", "h2", SLOW)
        await until(lambda: not controller.state.flows)
        await move(controller, "h1", "h2", SLOW)
        assert controller.stats.idle(0.6) == []


async def test_numbered_traffic_that_has_to_wait_for_arp_starts_in_order(backend):
    async with lab("linear:2", backend) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        for _ in range(10):
            await net.forget_neighbours("h1", "h2")
            async with flowing(net, [("h1", "h2", 2000)], 0.02) as tallies:
                pass
            assert tallies[0].received and not tallies[0].reordered
