"""What waits for a switch must wait longer for one that is far from the controller."""

import asyncio
from collections import Counter
from dataclasses import replace

import pytest
from scapy.layers.l2 import ARP, Ether

from controller.api import reports
from controller.cli.trials import ended
from controller.network.frames import MarkerReport, ip_number, parse
from controller.network.probes import Prober
from controller.plan.model import Flow, Update
from controller.update.intent import Options
from tests.live.clusters import two_domains
from tests.live.support import FAST, SLOW, connect, diamond, flowing, move, path_of, released_pipeline
from tests.overload import assert_unharmed
from tests.sim.lab import Lab, simulated, until, virtual
from topo.lab.network import inventory_of

DELAYS = pytest.mark.parametrize("delay", [100, 300, {"a": 100, "c": 30}, {"b": 100, "d": 100}], ids=str)


def request(host, target):
    arp = ARP(hwsrc=host.mac, psrc=host.ip, pdst=target)
    return bytes(Ether(src=host.mac, dst="ff:ff:ff:ff:ff:ff") / arp)


def replies(frames):
    """The addresses and MACs that ARP has told of."""
    return [(arp.psrc, arp.hwsrc) for arp in map(Ether, frames) if ARP in arp and arp.psrc != "0.0.0.0"]


@DELAYS
@virtual
async def test_links_measure_their_own_delay_and_none_is_taken_for_dead(delay, caplog):
    async with simulated(diamond(20), control_delay=delay, host_age=2) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        await asyncio.sleep(10)
        delays = {row["a"] + row["b"]: row["delay_ms"] for row in reports.links(controller)}
        assert delays == pytest.approx({"ab": 20, "ac": 0, "bd": 0, "dc": 0}, abs=0.6)
        assert path_of(controller, "h1", "h2") == FAST and len(controller.state.hosts) == 2
    assert not [record for record in caplog.records if record.levelname != "INFO"]


@virtual
async def test_a_delay_that_a_busy_moment_lengthened_is_put_right_before_the_network_is_ready(monkeypatch):
    probe, misjudged = Prober.probe, set()

    async def slow_until_believed(prober, end, *how):
        arrival, link = await probe(prober, end, *how), prober._state.links.get(end)
        if link and link.delay_ms:
            misjudged.add(link.ends)
        slow = arrival and link and link.ends not in misjudged
        return arrival._replace(seconds=arrival.seconds + 0.01) if slow else arrival

    monkeypatch.setattr(Prober, "probe", slow_until_believed)
    async with simulated("ring:12") as (_, controller):
        assert len(misjudged) == 12
        assert [row["delay_ms"] for row in reports.links(controller)] == pytest.approx([0] * 12, abs=0.6)


@virtual
async def test_one_sample_bears_the_inventory_out_and_a_delay_that_it_lacks_is_found(monkeypatch):
    probe, sent = Prober.probe, Counter()

    async def counted(prober, end, *how):
        if (link := prober._state.links.get(end)) and link.up:
            sent[str(link)] += 1
        return await probe(prober, end, *how)

    def without_delays(*arguments):
        inventory = inventory_of(*arguments)
        return replace(inventory, links=[replace(link, delay_ms=None) for link in inventory.links])

    monkeypatch.setattr(Prober, "probe", counted)
    monkeypatch.setattr("tests.sim.lab.inventory_of", without_delays)
    monkeypatch.setattr("controller.network.discovery.PORTS_A_SWEEP", 0)
    async with simulated(diamond(5)) as (_, controller):
        delays = {row["a"] + row["b"]: row["delay_ms"] for row in reports.links(controller)}
        assert delays == pytest.approx({"ab": 5, "ac": 0, "bd": 0, "dc": 0}, abs=0.6)
        assert sent.pop("a-b") > 1 and set(sent.values()) == {1}


@virtual
async def test_a_repair_is_not_held_up_by_writes_to_the_bypasses_of_a_link_that_probes_found_dead():
    async with simulated(diamond(20), control_delay=100) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        await asyncio.sleep(5)
        link, armed = controller.state.neighbours["c"]["d"], set(controller.failover.catalogue.armed)
        await net.set_link("c", "d", up=False)
        controller.discovery.fail(link)
        await asyncio.sleep(2 * controller.state.round_trip())
        assert armed == set(controller.failover.catalogue.armed) and path_of(controller, "h1", "h2") == FAST
        assert await until(lambda: armed != set(controller.failover.catalogue.armed), 3)
        assert path_of(controller, "h1", "h2") == SLOW


@DELAYS
@virtual
async def test_a_link_that_is_silent_for_a_moment_stays_and_a_dead_one_is_gone_round(delay, caplog):
    async with simulated(diamond(20), control_delay=delay) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        for port in controller.state.link_ports["d"]:
            controller.dispatch._liveness.on_silence("d", 1 << port)
        await asyncio.sleep(5)
        assert "is down" not in caplog.text
        await net.set_link("c", "d", up=False)
        assert await until(lambda: path_of(controller, "h1", "h2") == SLOW, 1 + 8 * controller.state.round_trip())
        await asyncio.sleep(2)
        assert await net.ping("h1", "h2") is not None


@DELAYS
@virtual
async def test_a_far_host_keeps_its_address_against_a_claimant(delay):
    async with simulated(diamond(0, hosts="ad"), control_delay=delay) as (net, controller):
        first, second = net.topology.hosts
        for thief, owner in (first, second), (second, first):
            claim = ARP(hwsrc="02:00:00:00:00:99", psrc=owner.ip, pdst=owner.ip)
            await net.send(thief.name, bytes(Ether(src=claim.hwsrc, dst="ff:ff:ff:ff:ff:ff") / claim))
            for _ in range(200):
                await asyncio.sleep(0.01)
                assert controller.state.hosts[ip_number(owner.ip)].switch == owner.switch


@virtual
async def test_a_host_keeps_its_address_while_its_switch_stalls():
    async with simulated(diamond(0, hosts="ad")) as (net, controller):
        thief, owner = net.topology.hosts
        claim = ARP(hwsrc="02:00:00:00:00:99", psrc=owner.ip, pdst=owner.ip)
        await net.pause_switch(owner.switch)
        await net.send(thief.name, bytes(Ether(src=claim.hwsrc, dst="ff:ff:ff:ff:ff:ff") / claim))
        await asyncio.sleep(0.3)
        await net.resume_switch(owner.switch)
        for _ in range(100):
            assert controller.state.hosts[ip_number(owner.ip)].switch == owner.switch
            await asyncio.sleep(0.01)


@DELAYS
@virtual
async def test_a_far_host_that_is_unknown_is_not_taken_for_a_gateway(delay):
    async with simulated(diamond(0), control_delay=delay) as (net, controller), net.capture("h1") as frames:
        asker, target = net.topology.hosts
        controller.state.save_host(ip_number(target.ip), None)
        await net.send("h1", request(asker, target.ip), request(asker, "10.0.0.254"))
        await asyncio.sleep(3)
        assert replies(frames) == [(target.ip, target.mac), ("10.0.0.254", "02:48:4c:ff:00:01")]


@DELAYS
@virtual
async def test_a_move_harms_no_packet_and_repeats_no_marker(delay):
    async with Lab(diamond(50), control_delay=delay) as lab:
        net, controller, markers = lab.net, lab.controller, []
        await move(controller, "h1", "h2", SLOW)
        await connect(net, controller, ("h1", "h2"))
        for wire in (wire for end, wire in lab.rig.wires.items() if end.node == "a"):
            wire.watch = lambda frame: markers.append(isinstance(parse(frame), MarkerReport))
        async with flowing(net, [("h1", "h2", 200)], settle=3) as tallies:
            for path in FAST, SLOW, FAST:
                job = await move(controller, "h1", "h2", path)
                assert (job.state, job.message) == ("done", "") and "in-order" in job.guarantees
        assert_unharmed(*tallies)
        assert sum(markers) == 3


@virtual
async def test_a_paced_release_outruns_its_flow_at_a_far_switch():
    """One burst for each round trip would be 160 packets a second."""
    async with simulated(diamond(50, mbps=4), control_delay=100) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with flowing(net, [("h1", "h2", 300, (1000, 1000))], settle=2) as tallies:
            job = await move(controller, "h1", "h2", FAST)
        assert (job.state, job.message) == ("done", "") and job.seconds < 3
        assert_unharmed(*tallies)


@pytest.mark.parametrize("forks", [False, True])
@virtual
async def test_a_far_switch_makes_a_flow_too_fast_for_its_hold_only_if_it_has_no_forks(forks, tmp_path):
    program = None if forks else released_pipeline(tmp_path, "0.2.0").path
    async with simulated(diamond(0), control_delay=300, program=program) as (_, controller):
        await move(controller, "h1", "h2", SLOW)
        job = await ended(controller, controller.commands.apply(Update((Flow("f", SLOW, FAST, 25),)), Options()))
        assert (job.state, "too fast to move in order" in job.message) == (
            ("done", False) if forks else ("refused", True)
        )


@pytest.mark.parametrize("delay", [None, 100, 300])
@virtual
async def test_controllers_keep_their_leases_and_hand_far_switches_over(delay):
    """An update right after a domain is handed back must find its switches served, with or without a delay."""
    async with Lab(two_domains(), control_delay=delay) as lab:
        east, west = lab.machines["east"].controller, lab.machines["west"]
        await move(east, "h1", "h2", SLOW)
        async with flowing(lab.net, [("h1", "h2", 50)], settle=3) as tallies:
            west.crash()
            assert await until(lambda: east.cluster.owner("a") == "east" and east.ready, 15)
            west.start()
            assert await until(lambda: not east.state.switches["a"].local, 15, pause=0.001)
            job = await move(east, "h1", "h2", FAST)
            assert (job.state, job.message) == ("done", "")
        assert lab.machines["east"].controller is east and lab.ready
        assert_unharmed(*tallies)


@pytest.mark.parametrize(("mode", "trips"), [("relay", 3), ("zhpro", 4)])
@virtual
async def test_the_trips_of_a_first_ping(mode, trips):
    """Under `zhpro` they are the request, the reply, the ping, and the writes."""
    async with simulated("linear:5", control_delay=100, setup=mode) as (net, _), net.capture("h1") as frames:
        assert await net.ping("h1", "h5") == pytest.approx(trips * 0.2, abs=0.04)
        await asyncio.sleep(2)
        assert len(replies(frames)) == 1


@virtual
async def test_an_answer_that_its_host_does_not_bear_out_is_corrected():
    async with simulated("linear:3") as (net, _):
        _, old, new = net.topology.hosts
        await net.set_ip("h2", "10.0.0.22")
        await net.set_ip("h3", old.ip)
        async with net.capture("h1") as frames:
            await net.ping("h1", "h3", timeout=2)
        assert replies(frames) == [(old.ip, old.mac), (old.ip, new.mac)]
        assert await net.ping("h1", "h3") is not None

        await net.set_link("h3", "s3", up=False)
        async with net.capture("h2") as frames:  # h1 has a flow from h3 by now, and so gets no answer by proxy
            for _ in range(6):
                await net.send("h2", request(replace(old, ip="10.0.0.22"), old.ip))
                await asyncio.sleep(1)
        assert len(replies(frames)) == 1
