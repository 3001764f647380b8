"""A guarantee holds on every way to an update's end: straight there, rolled back, or recovered."""

import asyncio
import json
from dataclasses import replace

import pytest

from controller.network.usage import Usage
from controller.update.intent import Edit, Intent, Options
from tests.live.support import diamond, flowing, key, move
from tests.sim import fabric, worlds
from tests.sim.commands import Command
from tests.sim.faults import Fault
from tests.sim.lab import Lab, until, virtual
from tests.sim.scenario import Scenario
from tests.sim.worlds import CAPACITY, HEAVY, LIGHT

SLOW, FAST = tuple("abd"), tuple("acd")
DIAMOND = {"ab": 20, "bd": None, "ac": None, "cd": None}


def swap():
    world = worlds.make("swap", DIAMOND, [(HEAVY, SLOW), (HEAVY, FAST)], CAPACITY)
    return world, Command("apply", dict(zip(world.streams, [FAST, SLOW], strict=True)))


def test_an_intent_is_stored_whole():
    flow = 1, 2
    intent = Intent(
        {flow: FAST},
        Options("fcfu", per_packet=True, allow_congestion=True),
        (Edit(("drain", '["b"]'), None, {}),),
        ("b",),
        rates={flow: 0.7},
        capacities={("a", "b"): 1},
        table_sizes={"c": 4},
        overbooking=1.5,
        optional=True,
        split=flow,
        origins={flow: SLOW},
        measured={flow: Usage(1, 2, 3, 4, 2, 1)},
    )
    for each in intent, intent.rollback():
        assert Intent.load(json.loads(json.dumps(each.record()))) == each


@pytest.mark.parametrize("write", range(1, 10, 2))
@virtual
async def test_a_swap_that_is_recovered_overloads_no_link(write):
    world, command = swap()
    async with Scenario(world) as scenario:
        episode = await scenario.play(command, [Fault("crash", "", 0.3, write, turns=3)])
    assert episode.faults and episode.after == command.targets
    assert episode.record["state"] == "done" and "congestion-free" in episode.record["guarantees"]


@pytest.mark.parametrize("write", range(2, 10, 2))
@virtual
async def test_a_swap_that_is_rolled_back_keeps_its_throttle_until_there_is_room(write):
    world, command = swap()
    async with Scenario(world) as scenario:
        episode = await scenario.play(command, [Fault("failed write", None, write=write)])
    assert episode.faults and "congestion-free" in episode.answer["guarantees"]
    assert episode.after == (world.paths if episode.answer["state"] == "failed" else command.targets)


@virtual
async def test_a_throttle_that_an_update_left_is_lifted_only_where_there_is_room():
    async with Lab(diamond(0, mbps=1, hosts="adad"), shaped=False) as lab:
        controller, state, pairs = lab.controller, lab.controller.state, [("h1", "h2"), ("h3", "h4")]
        for pair in pairs:
            await move(controller, *pair, SLOW)
        async with flowing(lab.net, [(*pair, 90, (958, 958)) for pair in pairs], settle=3):  # 0.72 Mb/s each
            flow = replace(state.flows[key("h1", "h2")], limit_mbps=0.25)
            await state.landed(state.move_flow(flow))
            assert await until(lambda: not fabric.read(lab.net.switches["a"]).limits, 10, pause=0.0001)
            assert fabric.read(lab.net.switches["a"]).routes[state.port("a", "c")] == 1


@virtual
async def test_a_rollback_keeps_each_packet_to_one_path():
    links = {"ab": 1, "bc": 1, "ax": 20, "bx": 20, "by": 5, "cy": 5, "cz": 1, "zd": 1, "cd": 5}
    world = worlds.make("ladder", links, [(LIGHT, "abc"), (LIGHT, "czd")])
    command = Command("apply", dict(zip(world.streams, [tuple("axbyc"), tuple("cd")], strict=True)), per_packet=True)
    async with Scenario(world) as scenario:
        episode = await scenario.play(command, [Fault("failed write", "b", write=7)])
    assert episode.answer["state"] == "failed" and "where they were" in episode.answer["message"]
    assert "per-packet" in episode.answer["guarantees"]


@virtual
async def test_a_move_that_a_full_disk_stopped_blocks_no_repair_and_is_never_carried_out():
    world = worlds.make("three ways", DIAMOND | {"ae": 30, "de": None}, [(HEAVY, SLOW), (HEAVY, "aed")])
    first, second = world.streams
    async with Scenario(world) as scenario:
        faults = [Fault("full store", None, 4), Fault("link", ("d", "e"), 6)]
        episode = asyncio.ensure_future(scenario.play(Command("move", {first: FAST}), faults))
        await asyncio.sleep(2)
        assert scenario.lab.store.full and [f.path for f in scenario.lab.controller.state.flows.values()] == [
            SLOW,
            FAST,
        ]
        episode = await episode
    assert episode.answer["state"] == "failed" and "disk is full" in episode.answer["message"]
    assert episode.after[first] == SLOW and second in episode.after
