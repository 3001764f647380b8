"""Something that is chosen, and not drawn, goes wrong in the middle of an update. The judge sees every episode."""

import asyncio
import itertools

import pytest

from controller.network import rules
from controller.update.intent import Options
from tests.live import support
from tests.live.support import flowing, key, move
from tests.sim import fabric, worlds
from tests.sim.commands import Command
from tests.sim.fabric import on_bypass
from tests.sim.faults import Fault
from tests.sim.lab import Lab, simulated, until, virtual
from tests.sim.scenario import Scenario, Violation
from tests.sim.worlds import CAPACITY, HEAVY
from topo.lab import Stream

SLOW, FAST = tuple("abd"), tuple("acd")
DIAMOND = {"ab": 20, "bd": None, "ac": None, "cd": None}


def diamond():
    world = worlds.make("diamond", DIAMOND, [(HEAVY, SLOW)])
    return world, world.streams[0]


@pytest.mark.parametrize("victim", ["a", "c", "d"])
@virtual
async def test_a_failed_write_leads_back_without_losing_a_packet(victim):
    world, stream = diamond()
    async with Scenario(world) as scenario:
        episode = await scenario.play(Command("move", {stream: FAST}), [Fault("failed write", victim)])
    state, message = episode.answer["state"], episode.answer["message"]
    assert state == "failed" and message.startswith(f"{victim}: ") and "where they were" in message
    assert episode.after == {stream: SLOW} and all(packet.arrivals for packet in episode.packets)


@virtual
async def test_a_failed_oneshot_harms_packets_but_leaves_no_flow_cut():
    world, stream = diamond()
    async with Scenario(world) as scenario:
        with pytest.raises(Violation, match=r"^lost"):
            await scenario.play(Command("move", {stream: FAST}, scheduler="oneshot"), [Fault("lost write", "c")])
    assert scenario.paths[stream] in (SLOW, FAST)


@virtual
async def test_a_slow_switch_does_not_outlast_other_flows_holds():
    links = DIAMOND | dict.fromkeys(["dw", "wx", "xz", "wy", "yz"])
    world = worlds.make("two diamonds", links, [(HEAVY, SLOW), (HEAVY, "wxz")])
    command = Command("apply", dict(zip(world.streams, [FAST, tuple("wyz")], strict=True)))
    async with Scenario(world) as scenario:
        episode = await scenario.play(command, [Fault("late write", "w", 1.4)])
    assert episode.faults and episode.answer["state"] == "done" and "in-order" in episode.answer["guarantees"]


@virtual
async def test_a_move_onto_a_link_that_fails_says_so():
    world, stream = diamond()
    async with Scenario(world) as scenario:
        faults = [Fault("link", ("c", "d"), 3), Fault("late write", "c", 1.5)]
        episode = await scenario.play(Command("move", {stream: FAST}), faults)
    assert episode.answer["state"] == "failed" and "h1>h2 cannot take" in episode.answer["message"]
    assert episode.after == {stream: SLOW}


@pytest.mark.parametrize("scheduler", ["auto", "two-phase"])
@virtual
async def test_a_crash_at_any_await_of_a_swap_is_recovered_from(scheduler, full):
    """`auto` has to throttle here, and `two-phase` tags. Without --full, only every 23rd await is tried."""
    world = worlds.make("swap", DIAMOND, [(HEAVY, SLOW), (HEAVY, FAST)], CAPACITY if scheduler == "auto" else None)
    recovered = 0
    async with Scenario(world) as scenario:
        for turns in itertools.count(0, 1 if full else 23):
            targets = dict(zip(world.streams, reversed(scenario.paths.values()), strict=True))
            crash = Fault("crash", "", 0.1, turns=turns)
            episode = await scenario.play(Command("apply", targets, scheduler=scheduler), [crash])
            if episode.answer:
                break
            if episode.record:
                assert episode.record["state"] == "done" and episode.after == targets
                recovered += 1
    assert recovered >= 3


def at_the_turn(scenario, fault):
    """Begins the fault just before the next marker is sent to its fork."""
    markers = scenario.lab.controller.turns.markers

    async def turn(*arguments):
        del markers.turn
        scenario.saboteur.begin(fault)
        await asyncio.sleep(0.001)
        return await markers.turn(*arguments)

    fault.write, markers.turn = 1000, turn  # so that no write begins it
    return fault


@virtual
async def test_a_job_claims_nothing_if_a_switch_may_have_turned_its_flow_unseen():
    world, stream = diamond()
    async with Scenario(world) as scenario:
        episode = await scenario.play(Command("move", {stream: FAST}), [at_the_turn(scenario, Fault("hang", "a", 9))])
    assert "a may have carried out a write that it did not answer" in episode.answer["message"]
    assert (episode.answer["state"], episode.answer["guarantees"]) == ("failed", [])


@virtual
async def test_a_switch_that_restarts_after_its_fork_has_turned_is_given_the_new_rule():
    """It has lost the cell, so a fork would lead the flow back onto its old path."""
    async with Lab(support.network([("a-b", None, 900), ("b-d", None, 900), "a-c", "c-d"], "ad"), failover=None) as lab:
        controller, route = lab.controller, rules.route_key(key("h1", "h2"), 0)
        await move(controller, "h1", "h2", SLOW)
        moving, first = asyncio.create_task(move(controller, "h1", "h2", FAST)), controller.state.switches["a"]
        await asyncio.sleep(0.1)
        assert first.reconciler.installed[route][0] == "fork"
        await lab.net.stop_switch("a")
        await lab.net.start_switch("a")
        assert await until(lambda: fabric.read(lab.net.switches["a"]).routes, 1, pause=0.0005)
        assert fabric.read(lab.net.switches["a"]).routes[controller.state.port("a", "b")] == 0
        assert "a restarted" in (await moving).message


@virtual
async def test_a_job_admits_a_hold_that_gave_up_while_its_write_went_unanswered():
    world = worlds.make("diamond", DIAMOND, [(HEAVY, SLOW)])
    world.features = frozenset({"earlier build"})
    async with Scenario(world) as scenario:

        async def hang_once_the_hold_has_given_up():
            await asyncio.sleep(2.5)
            scenario.saboteur.begin(hang)

        hang = Fault("hang", "a", 3, write=1000)  # begun above, and not by a write
        hanging = asyncio.create_task(hang_once_the_hold_has_given_up())
        episode = await scenario.play(Command("move", {world.streams[0]: FAST}), [Fault("lost answer", "a"), hang])
        await hanging
    assert episode.admits("a may have carried out") and episode.admits("a hold overflowed")


@virtual
async def test_a_flow_whose_first_switch_is_away_keeps_its_room():
    links = dict.fromkeys(end + middle for end in "ade" for middle in "bcx")
    world = worlds.make("detour", links, [(HEAVY, SLOW), (HEAVY, "ecd")], CAPACITY)
    command = Command("apply", dict(zip(world.streams, [FAST, tuple("ebd")], strict=True)))
    async with Scenario(world) as scenario:
        episode = await scenario.play(command, [Fault("restart", "e", 2, write=1)])
    assert episode.answer["state"] == "failed" and episode.after == episode.before


@virtual
async def test_a_repair_turns_no_flow_onto_a_switch_that_missed_its_rule():
    world = worlds.make("three ways", DIAMOND | {"ae": 40, "de": 40}, [(HEAVY, SLOW)])
    async with Scenario(world) as scenario:
        net, disk, write = scenario.lab.net, scenario.lab.store, scenario.lab.store.write

        async def stop_c_while_a_step_is_stored(records):
            if any(kind == "flow" and "turn" in (record or ()) for (kind, _), record in records.items()):
                await net.stop_switch("c")
                await asyncio.sleep(0.01)
            await write(records)

        disk.write = stop_c_while_a_step_is_stored
        await net.set_link("a", "b", up=False)
        await asyncio.sleep(1.2)
        assert await scenario.traffic.paths(world.streams, 0.2) == {world.streams[0]: tuple("aed")}
        hops = [hop for packet in scenario.traffic.packets for hop in packet.hops]
        assert not any(hop.far == "c" and not on_bypass(hop.frame) for hop in hops)
        assert [job["state"] for job in scenario.lab.controller.history.all()[1:]] == ["failed", "done"]


@virtual
async def test_a_rate_is_not_taken_across_the_restart_of_its_switch():
    """The counter starts anew, and has passed its old value when it is next read."""
    async with simulated("linear:2", poll_interval=600) as (net, controller):

        async def rate_after(seconds):
            await asyncio.sleep(seconds)
            await controller.stats.refresh([key("h1", "h2")])
            return controller.stats.usage(key("h1", "h2")).pps

        await net.start_traffic([Stream("h1", "h2", 100)])
        assert await rate_after(1) == pytest.approx(100, rel=0.1)
        await net.stop_switch("s1")
        await net.start_switch("s1")
        for seconds in (1.5, 0.5):
            assert await rate_after(seconds) == pytest.approx(100, rel=0.1)


@virtual
async def test_a_step_that_failed_and_is_repeated_after_a_crash_finds_its_hold_shut():
    async with Lab(support.diamond(40)) as lab:
        await move(lab.controller, "h1", "h2", SLOW)
        join, machine = lab.net.switches["d"], lab.machines[""]

        async def fail_once(request):
            join.before_write, lab.store.full = None, True  # so the step stays stored
            raise RuntimeError

        async with flowing(lab.net, [("h1", "h2", 300)]) as tallies:
            join.before_write = fail_once
            assert (await move(lab.controller, "h1", "h2", FAST)).state == "failed"
            machine.crash()
            lab.store.full = False
            machine.start()
            await asyncio.sleep(1)
        assert (support.path_of(lab.controller, "h1", "h2"), tallies[0].harmed) == (FAST, 0)


@virtual
async def test_a_tagged_flow_is_not_cut_at_a_switch_whose_connection_breaks_for_a_moment():
    async with simulated(support.diamond(20)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        switch, flows = controller.state.switches["c"], controller.state.flows
        async with flowing(net, [("h1", "h2", 500)]) as tallies:
            moving = asyncio.create_task(move(controller, "h1", "h2", FAST, "two-phase"))
            assert await until(lambda: flows[key("h1", "h2")].path == FAST, 1, pause=0.0001)
            switch._break(switch._broken, RuntimeError("a blip"))
            job = await moving
        assert (job.state, tallies[0].harmed) == ("done", 0)


@virtual
async def test_a_class_is_stored_before_its_traffic_is_turned_into_it():
    world, _ = diamond()
    stream = worlds.add_class(world, "other port")
    async with Scenario(world) as scenario:
        scenario.traffic.fast_gap = 0.002, 0.002
        episode = await scenario.play(Command("move", {stream: FAST}), [Fault("crash", "", 0.1, write=4)])
    assert episode.answer is None and all(packet.arrivals for packet in episode.packets)


@pytest.mark.parametrize("shape, state", [("linear:3", "refused"), ("ring:4", "done")])
@virtual
async def test_a_drain_must_leave_a_way_to_a_switch_that_is_away(shape, state):
    async with simulated(shape) as (net, controller):
        assert await net.pingall() == []
        await net.stop_switch("s3")
        await asyncio.sleep(0.1)
        job = await controller.history.get(controller.commands.drain(["s2", "s3"], Options()).id, None)
        assert job.state == state and ("would cut off h3" in job.message) == (state == "refused")
        await net.start_switch("s3")
        await asyncio.sleep(5)
        assert await net.pingall() == []
        assert not any(controller.state.drain_on(flow.path) for flow in controller.state.flows.values())


@pytest.mark.parametrize("place", [["s2", "s3"], ["s2"]])
@pytest.mark.parametrize("dead_links, away", [(["s4"], ["s3"]), (["s2", "s4"], ["s3"]), ([], ["s3", "s4"])])
@virtual
async def test_a_drain_does_not_count_on_a_second_failure_to_heal(place, dead_links, away):
    async with simulated(support.network(["s1-s2", "s2-s3", "s3-s4", "s1-s4"], ["s1", "s3"])) as (net, controller):
        for neighbour in dead_links:
            await net.set_link("s3", neighbour, up=False)
        await asyncio.sleep(1)
        for switch in away:
            await net.stop_switch(switch)
        await asyncio.sleep(0.1)
        drains = [controller.commands.drain(each, Options()) for each in (place, ["s3"])]
        needed, harmless = [await controller.history.get(job.id, None) for job in drains]
        assert (needed.state, harmless.state) == ("refused", "done") and "cut off h1 from h2" in needed.message
