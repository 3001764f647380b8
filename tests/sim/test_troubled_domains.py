"""Faults between controllers that drawn scenarios have found. The judge sees every episode."""

import asyncio
import json
from dataclasses import replace

from tests.sim import worlds
from tests.sim.commands import Command
from tests.sim.faults import Fault
from tests.sim.lab import virtual
from tests.sim.scenario import Scenario

SLOW, FAST = tuple("abd"), tuple("acd")


def diamond():
    """West has the first switch, and east all others."""
    world = worlds.make("diamond", {"ab": 20, "bd": None, "ac": None, "cd": None}, [(worlds.HEAVY, SLOW)])
    switches = world.topology.switches
    switches |= {name: replace(each, domain="west" if name == "a" else "east") for name, each in switches.items()}
    return world, world.streams[0]


@virtual
async def test_a_controller_that_restarts_in_an_update_takes_no_lock_before_it_is_a_member():
    world, stream = diamond()
    async with Scenario(world) as scenario:
        episode = await scenario.play(Command("move", {stream: FAST}), [Fault("crash", "east", 0.1, 2)], "east")
    assert episode.record["state"] == "done" and episode.after == {stream: FAST}


@virtual
async def test_read_back_does_not_undo_an_update_that_its_controller_has_not_heard_of():
    world, stream = diamond()
    async with Scenario(world) as scenario:
        audit = scenario.lab.machines["west"].controller.audit
        asyncio.get_running_loop().call_later(0.3, audit.check_soon, "a")
        episode = await scenario.play(Command("move", {stream: FAST}), [Fault("cut off", "west", 2)], "east")
    assert episode.answer["state"] == "done" and all(packet.arrivals for packet in episode.packets)


@virtual
async def test_a_path_stays_while_another_domain_may_have_turned_a_flow_onto_it():
    """Without etcd, west can neither store that its switch is down nor connect to it again."""
    world, stream = diamond()
    async with Scenario(world) as scenario:
        faults = [Fault("failed answer", "a"), Fault("cut off", "west", 2)]
        episode = await scenario.play(Command("move", {stream: FAST}), faults, "east")
    assert episode.answer["state"] == "failed" and all(packet.arrivals for packet in episode.packets)


@virtual
async def test_no_rule_is_added_in_a_step_that_another_controller_cannot_see():
    """Its read-back would remove the rule. One flow makes way, and its second path is prepared while it waits."""
    links = {end + middle: 20 for end in "ade" for middle in "bcx"}
    world = worlds.make("detour", links, [(worlds.HEAVY, SLOW), (worlds.HEAVY, "ecd")], worlds.CAPACITY)
    switches = world.topology.switches
    switches |= {name: replace(each, domain="west" if name in "bc" else "east") for name, each in switches.items()}
    command = Command("apply", dict(zip(world.streams, [FAST, tuple("ebd")], strict=True)))
    async with Scenario(world) as scenario:
        east, stored = scenario.lab.machines["east"].controller, []
        run = east.stepper.run

        async def watched(flow, step, *rest):
            if any(step.rules.values()):
                stored.append(("flow", json.dumps(flow.key)) not in east.state.store._queued)
            return await run(flow, step, *rest)

        east.stepper.run = watched
        episode = await scenario.play(command, [], "east")
    assert episode.answer["state"] == "done" and len(stored) > 3 and all(stored)
