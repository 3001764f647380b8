"""What the switches do about a dead link by themselves, and what the controller makes of that. Times are virtual."""

import asyncio
import contextlib
from dataclasses import replace

import pytest

from controller.api import reports
from controller.cli.trials import ended
from controller.network.state import drain_name
from controller.update.intent import Options
from tests.live.groups import datagram, host, report
from tests.live.support import FAST, SLOW, connect, count, diamond, flowing, move, network, path_of, wired
from tests.sim.lab import Lab, until, virtual
from tests.sim.rpc import Fate
from topo.domains import with_domains
from topo.lab import Stream

MS = 1000  # a stream of this rate loses a packet for each millisecond


def link_row(controller, a, b):
    return next(row for row in reports.links(controller) if {row["a"], row["b"]} == {a, b})


def failovers(controller):
    return sum(row["failovers"] for row in reports.links(controller))


@contextlib.asynccontextmanager
async def protected(topology, *pairs, via=None, **settings):
    """A lab whose links have their bypasses, with flows between these hosts."""
    async with Lab(topology, **settings) as lab:
        if via:
            await move(lab.controller, *pairs[0], via)
        await connect(lab.net, lab.controller, *pairs)
        await asyncio.sleep(1.5)
        yield lab, lab.net, lab.controller


@pytest.mark.parametrize("one_way", [False, True])
@virtual
async def test_a_switch_turns_with_no_controller_and_one_that_comes_back_takes_over(one_way):
    async with protected("ring:6", ("h1", "h3")) as (lab, net, controller):
        assert link_row(controller, "s2", "s3")["bypass"] == ("s2", "s1", "s6", "s5", "s4", "s3")
        lab.machines[""].crash()
        async with flowing(net, [("h1", "h3", MS), ("h3", "h1", MS)], 0.05) as tallies:
            await (net.set_direction if one_way else net.set_link)("s2", "s3", up=False)
            await asyncio.sleep(0.2)
            lab.machines[""].start()
            assert await until(lambda: lab.controller and "s2" not in path_of(lab.controller, "h1", "h3"), 1)
        there, back = tallies
        assert 10 < there.lost == there.harmed <= 35
        assert back.harmed == 0 if one_way else back.lost == back.harmed <= 35
        assert failovers(lab.controller) == 1


@virtual
async def test_a_controller_that_dies_just_after_writing_a_link_monitor_has_stored_it():
    async with Lab(diamond(0)) as lab:
        port = lab.controller.state.port("a", "c")
        await move(lab.controller, "h1", "h2", FAST)
        assert await until(
            lambda: ("guards", (port,)) in lab.controller.state.switches["a"].reconciler.installed, 1, 1e-4
        )
        before = lab.controller.failover.catalogue.armed["a", port]
        lab.machines[""].crash()
        await asyncio.sleep(0.1)
        lab.machines[""].start()
        assert await until(lambda: lab.ready, 2)
        assert lab.controller.failover.catalogue.armed.get(("a", port)) == before


@pytest.mark.parametrize("domains", [None, 3])
@virtual
async def test_from_failure_through_repair_and_return_only_the_gap_is_lost(domains):
    ring = with_domains(wired("ring:6"), domains)
    ring.links = [replace(link, delay_ms=0 if {link.a, link.b} == {"s2", "s3"} else 1) for link in ring.links]
    async with protected(ring, ("h1", "h4"), via=["s2", "s3"]) as (_, net, controller):
        home = path_of(controller, "h1", "h4")
        traffic = await net.start_traffic([Stream("h1", "h4", 400, (32, 1472))])
        await asyncio.sleep(0.1)
        await net.set_link("s2", "s3", up=False)
        await asyncio.sleep(0.3)
        assert path_of(controller, "h1", "h4") == ("s1", "s6", "s5", "s4")
        assert link_row(controller, "s2", "s3")["state"] == "down"
        await net.set_link("s2", "s3", up=True)
        assert await until(lambda: path_of(controller, "h1", "h4") == home, 10)
        (tally,) = await traffic.stop()
        assert 0 < tally.lost == tally.harmed <= 0.4 * (35 + 4 * 10)
        assert [job["message"] for job in controller.history.all() if job["kind"] == "repair"] == [""]
        assert await until(lambda: link_row(controller, "s2", "s3")["bypass"], 1)
        assert failovers(controller) == 1


@pytest.mark.parametrize("link_ms, bypass_ms", [(20, 0), (0, 20), (20, 20)])
@virtual
async def test_on_links_with_delay_the_gap_keeps_its_bound(link_ms, bypass_ms):
    triangle = network([("a-b", None, link_ms), ("a-c", None, bypass_ms), "b-c"], "ab")
    async with protected(triangle, ("h1", "h2"), via=["a", "b"]) as (lab, net, _):
        lab.machines[""].crash()
        async with flowing(net, [("h1", "h2", MS)], 0.1) as tallies:
            await net.set_link("a", "b", up=False)
            await asyncio.sleep(0.6)
        assert 0 < tallies[0].lost == tallies[0].harmed <= 35 + (300 + 5 * link_ms if link_ms else 0) + 8 * bypass_ms


@virtual
async def test_a_full_link_a_burst_and_a_neighbour_that_stalls_are_no_failure():
    async with protected(diamond(5, mbps=2), ("h1", "h2"), via=SLOW) as (_, net, controller):
        for streams in ([("h1", "h2", 700)], [("h1", "h2", 700), ("h2", "h1", 700)]):
            async with flowing(net, streams, 0.4) as tallies:
                pass
            assert tallies[0].lost > 100
            await asyncio.sleep(1)
        for stalled in "abd":
            async with flowing(net, [("h1", "h2", 150)]) as tallies:
                await net.pause_switch(stalled)
                await asyncio.sleep(0.2)
                await net.resume_switch(stalled)
            assert tallies[0].harmed == 0
        assert (failovers(controller), path_of(controller, "h1", "h2")) == (0, SLOW)


@virtual
async def test_an_update_says_that_it_met_a_failover():
    """The packets on their way to b turn it, and the end marker follows them round the bypass."""
    kite = network([("a-b", None, 100), "b-d", "b-e", "e-d", "a-c", "c-d"], "ad")
    async with protected(kite, ("h1", "h2"), via=SLOW) as (_, net, controller):
        async with flowing(net, [("h1", "h2", MS)]) as tallies:
            await net.set_link("b", "d", up=False)
            job = await move(controller, "h1", "h2", FAST)
        assert job.state == "done" and "link b-d failed meanwhile" in job.message and job.guarantees == ["loop-free"]
        assert tallies[0].lost == tallies[0].harmed <= 35
        assert count(controller, "failovers", a="b", b="d") == 1


@virtual
async def test_a_link_that_carries_only_multicast_fails_over():
    async with Lab("ring:4") as lab:
        net, group = lab.net, "239.0.0.1"
        await net.send("h2", report(host(net, "h2"), group))
        await asyncio.sleep(1.5)
        lab.machines[""].crash()
        first = datagram(host(net, "h1"), group, (), 1400)
        sent = [first[:-1] + bytes([number]) for number in range(100)]
        await net.set_link("s1", "s2", up=False)
        async with net.capture("h2") as member, net.capture("h3") as on_the_bypass:
            for frame in sent:
                await net.send("h1", frame)
                await asyncio.sleep(1 / MS)
        assert 65 <= len(member) < 100 and member == sent[-len(member) :]
        assert not on_the_bypass


@virtual
async def test_two_failures_drop_packets_and_loop_none():
    async with protected("ring:4", ("h1", "h2"), ("h3", "h4")) as (lab, net, _):
        lab.machines[""].crash()
        frames = []
        async with flowing(net, [("h1", "h2", MS), ("h3", "h4", MS)], 0.05):
            for a, b in (("s1", "s2"), ("s3", "s4")):
                await net.set_link(a, b, up=False)
                await asyncio.sleep(0.06)
                await net.set_link(a, b, up=True)
            for a, b in (("s1", "s2"), ("s3", "s4")):
                await net.set_link(a, b, up=False)
        for wire in lab.rig.wires.values():
            wire.watch = frames.append
        await asyncio.sleep(0.1)
        assert not frames
        assert await net.ping("h1", "h2") is None
        assert len(frames) <= 4  # from the host, and along the bypass into the second dead link


@virtual
async def test_a_bypass_keeps_off_drains_and_dead_links():
    fan = network(["a-b", "a-c", "c-b", "a-d", "d-e", "e-b"], "ab")
    async with protected(fan, ("h1", "h2")) as (_, net, controller):

        async def becomes(path):
            return await until(lambda: link_row(controller, "a", "b")["bypass"] == (path and tuple(path)), 3)

        async with flowing(net, [("h1", "h2", 100)]) as tallies:
            assert await becomes("acb")
            controller.commands.drain(("c",), Options())
            assert await becomes("adeb")
            await net.set_link("d", "e", up=False)
            assert await becomes(None)
            controller.commands.undrain(("c",), Options())
            assert await becomes("acb")
        assert tallies[0].harmed == 0
        await asyncio.sleep(2)
        assert not any(
            key[0] == "bypasses" for at in "de" for key in controller.state.switches[at].reconciler.installed
        )


@virtual
async def test_with_failover_off_the_heartbeat_finds_the_link():
    async with protected("ring:4", ("h1", "h2"), failover=None) as (_, net, controller):
        async with flowing(net, [("h1", "h2", 200)]) as tallies:
            await net.set_link("s1", "s2", up=False)
            await asyncio.sleep(1)
        assert 20 < tallies[0].lost < 200
        assert (failovers(controller), link_row(controller, "s2", "s3")["bypass"]) == (0, None)


@virtual
async def test_a_switch_that_hangs_is_gone_round_without_a_heartbeat():
    async with protected(diamond(0), ("h1", "h2"), via=SLOW, heartbeat_interval=60) as (_, net, controller):
        async with flowing(net, [("h1", "h2", 100)]):
            await net.pause_switch("b")
            assert await until(lambda: path_of(controller, "h1", "h2") == FAST, 6)
        assert failovers(controller) == 0


@virtual
async def test_a_flow_with_no_other_path_stays_on_the_bypass_until_its_link_works_again():
    async with protected("ring:4", ("h1", "h3"), via=["s2"]) as (_, net, controller):
        await ended(controller, controller.commands.move("h1", "h3", None, Options(), keep=True, through=["s2"]))
        async with flowing(net, [("h1", "h3", 30)]) as tallies:
            await net.set_link("s1", "s2", up=False)
            await asyncio.sleep(8)
            assert path_of(controller, "h1", "h3") == ("s1", "s2", "s3")
            await net.set_link("s1", "s2", up=True)
            assert await until(lambda: link_row(controller, "s1", "s2")["state"] == "up", 4)
        assert failovers(controller) == 1 and tallies[0].lost < 15


@virtual
async def test_a_flow_whose_repair_is_only_late_is_not_turned_back():
    triangle = network(["a-b", ("a-c", None, 20), "b-c"], "ab")
    async with protected(triangle, ("h1", "h2"), via=["a", "b"]) as (_, net, controller):
        async with controller.state.store.exclusive():  # no repair can start
            async with flowing(net, [("h1", "h2", MS)]):
                await net.set_link("a", "b", up=False)
                assert await until(lambda: failovers(controller), 1)
                await net.set_link("a", "b", up=True)
            async with flowing(net, [("h1", "h2", 100)]) as tallies:
                await asyncio.sleep(8)
        assert tallies[0].harmed == 0


@virtual
async def test_a_link_monitor_that_turned_while_its_controller_was_away_is_heard_before_it_goes():
    """The controller returns to a drain on the bypass, between two of the link monitor's reports."""
    async with protected(network(["a-b", "a-c", "b-c"], "ab"), ("h1", "h2")) as (lab, net, controller):
        controller.state.store.put(drain_name(("c",)), {})
        await controller.state.store.flush()
        lab.machines[""].crash()
        async with flowing(net, [("h1", "h2", MS)]):
            await net.set_link("a", "b", up=False)
            await asyncio.sleep(0.1)
        lab.machines[""].start()
        await asyncio.sleep(0.15)
        async with flowing(net, [("h1", "h2", MS)], 0.5) as tallies:
            pass
        assert (tallies[0].harmed, failovers(lab.controller)) == (0, 1)


@virtual
async def test_a_bypass_in_use_outlasts_a_connection_that_breaks_for_a_moment():
    triangle = network(["a-b", ("a-c", None, 20), "b-c"], "ab")
    async with protected(triangle, ("h1", "h2"), via=["a", "b"]) as (lab, net, controller):
        async with flowing(net, [("h1", "h2", MS)]):
            await net.set_link("a", "b", up=False)
            lab.control.fate = lambda address: Fate(before=0.5)  # so the flow is not repaired yet
            assert await until(lambda: failovers(controller), 1)
            await net.set_link("a", "b", up=True)
        async with flowing(net, [("h1", "h2", MS)], 0.02) as tallies:
            lab.control.fate = lambda address: Fate()
            client = controller.state.switches["a"]
            client._break(client._broken, RuntimeError("a blip"))
            await asyncio.sleep(1)
        assert tallies[0].harmed == 0


@virtual
async def test_a_bypass_in_use_outlasts_a_replacement_that_does_not_work():
    """A drain calls for the replacement, and the link fails while that is being tried."""
    topology = network(["a-d", "a-b", "b-d", ("a-c", None, 5), ("c-d", None, 5)], "ad")
    async with protected(topology, ("h1", "h2")) as (_, net, controller):
        catalogue = controller.failover.catalogue
        old = catalogue.armed["a", controller.state.port("a", "d")]
        async with controller.state.store.exclusive(), flowing(net, [("h1", "h2", MS)]):  # no repair can start
            await net.set_link("a", "c", up=False)
            controller.state.save(drain_name(("b",)), {})
            assert await until(lambda: len(catalogue.all) > 1, 0.2)
            await net.set_link("a", "d", up=False)
            await asyncio.sleep(1.5)
            assert catalogue.armed.get(old.ends[0]) == old


@virtual
async def test_noise_in_a_measured_delay_leaves_paths_and_bypasses_alone():
    async with protected("ring:4", ("h1", "h2")) as (_, _, controller):
        state, graph = controller.state, controller.paths.graph
        link = state.neighbours["s1"]["s2"]
        state.save_link(link._replace(delay_ms=1.5))
        assert controller.paths.graph is graph and link_row(controller, "s1", "s2")["delay_ms"] == 1.5
        state.save_link(link._replace(delay_ms=5))
        assert controller.paths.shortest("s1", "s2") == ("s1", "s4", "s3", "s2")


@virtual
async def test_a_link_that_comes_back_gets_new_link_monitors():
    """The heartbeat finds this idle link dead, and it is back before its bypass would be given up."""
    async with protected("ring:4", ("h1", "h2")) as (_, net, controller):
        armed, end = controller.failover.catalogue.armed, ("s1", controller.state.port("s1", "s2"))
        epoch = armed[end].epoch
        await net.set_link("s1", "s2", up=False)
        assert await until(lambda: link_row(controller, "s1", "s2")["state"] == "down", 2)
        await net.set_link("s1", "s2", up=True)
        await asyncio.sleep(2)
        assert failovers(controller) == 0 and armed[end].epoch != epoch


@virtual
async def test_a_switch_that_has_turned_stays_on_the_bypass_though_the_link_answers_again():
    triangle = network(["a-b", ("a-c", None, 5), "b-c"], "ab")
    async with protected(triangle, ("h1", "h2"), via=["a", "b"]) as (lab, net, _):
        lab.machines[""].crash()
        async with flowing(net, [("h1", "h2", 500)]) as tallies:
            await net.set_link("a", "b", up=False)
            await asyncio.sleep(0.2)
            await net.set_link("a", "b", up=True)
            await asyncio.sleep(0.5)
        assert 0 < tallies[0].lost == tallies[0].harmed


@pytest.mark.parametrize("mbps", [None, 10])
@pytest.mark.parametrize("phase", [0, 0.03, 0.06, 0.099])
@virtual
async def test_a_flow_of_ten_packets_a_second_loses_two_with_no_controller(mbps, phase):
    triangle = network([(link, mbps, None) for link in ("a-b", "a-c", "b-c")], "ab")
    async with protected(triangle, ("h1", "h2"), via=["a", "b"]) as (lab, net, _):
        lab.machines[""].crash()
        async with flowing(net, [("h1", "h2", 10)], 1) as tallies:
            await asyncio.sleep(phase)
            await net.set_link("a", "b", up=False)
        assert 0 < tallies[0].lost == tallies[0].harmed <= 2


@pytest.mark.parametrize(("link_ms", "most_hellos", "most_lost"), [(0, 0.55, 6), (2, 0.7, 12)])
@virtual
async def test_a_quiet_link_carries_few_hellos_and_still_turns(link_ms, most_hellos, most_lost):
    triangle = network([("a-b", None, link_ms), ("a-c", None, link_ms), ("b-c", None, link_ms)], "ab")
    async with protected(triangle, ("h1", "h2"), via=["a", "b"]) as (lab, net, _):
        lab.machines[""].crash()
        frames = []
        for wire in lab.rig.wires.values():
            wire.watch = frames.append
        async with flowing(net, [("h1", "h2", 50)], 4) as tallies:
            hellos = sum(frame[2:6] == bytes.fromhex("4cff0002") for frame in frames)
            await net.set_link("a", "b", up=False)
            await asyncio.sleep(2)
        assert 0 < hellos <= most_hellos * 200
        assert 0 < tallies[0].lost == tallies[0].harmed <= most_lost


@virtual
async def test_a_repair_ends_before_every_switch_is_given_a_new_tree():
    async with protected("torus:4x4", ("h1", "h2"), control_delay=10) as (lab, net, controller):
        far, paths = lab.inventory.switches["s11"].address, []

        def on_call(address, method, request):
            if address == far and method.endswith("Write"):
                paths.append(path_of(controller, "h1", "h2"))

        async with flowing(net, [("h1", "h2", MS)], 0.05):
            lab.control.on_call = on_call
            await net.set_link("s1", "s2", up=False)
            await asyncio.sleep(0.6)
        assert paths and ("s1", "s2") not in paths


@pytest.mark.parametrize("size", [6, 7])
@virtual
async def test_a_way_round_that_is_too_long_is_no_bypass_and_is_named_once(size, monkeypatch, caplog):
    monkeypatch.setattr("controller.failover.protection.LONGEST", 5)
    async with protected(f"ring:{size}", ("h1", "h3")) as (_, net, controller):
        assert sum(bool(row["bypass"]) for row in reports.links(controller)) == (2 if size == 6 else 0)
        assert caplog.text.count("way round has over 5 links") == (size == 7)
        await net.set_link("s2", "s3", up=False)
        assert await until(lambda: "s2" not in path_of(controller, "h1", "h3"), 2)
