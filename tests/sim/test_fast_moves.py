"""Each kind of traffic moves to a path that is 50 ms shorter, at 1,000 packets a second. The judge sees it all."""

import asyncio
import contextlib
from dataclasses import replace

import pytest

from controller.network.frames import MarkerReport, parse
from tests.live.support import flowing, move, network
from tests.sim import worlds
from tests.sim.commands import Command
from tests.sim.lab import simulated, virtual
from tests.sim.loop import now
from tests.sim.scenario import Scenario, Violation

SLOW, FAST = tuple("abd"), tuple("acd")


@pytest.mark.parametrize("kind", ["ipv6", "vlan", "not ip", "other port"])
@virtual
async def test_nothing_is_harmed(kind):
    one_port_of_two = kind == "other port"
    links = {"ab": 50, "bd": None, "ac": None, "cd": None}
    world = worlds.make("diamond", links, [(4, SLOW)], frame_kind=lambda: "ipv4" if one_port_of_two else kind)
    stream = worlds.add_class(world, kind) if one_port_of_two else world.streams[0]
    async with Scenario(world) as scenario:
        scenario.traffic.fast_gap = 0.001, 0.001
        episode = await scenario.play(Command("move", {stream: FAST}))
    assert episode.answer["state"] == "done" and 50 <= episode.answer["held"] < 80
    assert episode.after == episode.before | {stream: FAST} and all(packet.arrivals for packet in episode.packets)


@virtual
async def test_the_same_move_by_oneshot_loses_and_reorders():
    world = worlds.make("diamond", {"ab": 25, "bd": 25, "ac": None, "cd": None}, [(4, SLOW)])
    async with Scenario(world) as scenario:
        scenario.traffic.fast_gap = 0.001, 0.001
        with contextlib.suppress(Violation):
            await scenario.play(Command("move", {world.streams[0]: FAST}, scheduler="oneshot"))
        await asyncio.sleep(0.3)
        sent = [packet for packet in scenario.traffic.packets if packet.sent < now() - 0.1]
    times = [packet.arrivals[0].time for packet in sent if packet.arrivals]
    assert len(sent) - len(times) > 15 and times != sorted(times)


@pytest.mark.parametrize("pps, mbps, markers", [(100, None, 1), (700, None, 2), (3000, None, 3), (700, 100, 1)])
@virtual
async def test_a_fast_flow_is_released_by_several_markers_unless_a_link_ahead_sets_the_pace(pps, mbps, markers):
    links = [("a-b", None, 50), "b-d", "a-c", "c-d", ("d-e", mbps, None)]
    async with simulated(network(links, "ae")) as (net, controller):
        await move(controller, "h1", "h2", [*SLOW, "e"])
        first, sent = controller.state.switches["a"], []
        inject = first.inject
        first.inject = lambda frame: (sent.append(parse(frame)), inject(frame))
        async with flowing(net, [("h1", "h2", pps)], settle=1.2) as tallies:
            job = await move(controller, "h1", "h2", [*FAST, "e"])
        assert sum(isinstance(each, MarkerReport) for each in sent) == markers
        assert (job.state, tallies[0].harmed) == ("done", 0) and job.held >= pps * 0.04


@virtual
async def test_a_release_fits_a_queue_that_is_shorter_than_usual():
    topology = network([("a-b", None, 100), "b-d", "a-c", "c-d", ("d-e", 10, None)], "ae")
    topology.links[-1] = replace(topology.links[-1], queue=8)
    async with simulated(topology) as (net, controller):
        await move(controller, "h1", "h2", [*SLOW, "e"])
        async with flowing(net, [("h1", "h2", 300, (1400, 1400))], settle=1.2) as tallies:
            job = await move(controller, "h1", "h2", [*FAST, "e"])
        assert (job.state, tallies[0].harmed) == ("done", 0) and job.held >= 30
