"""Faults between controllers that drawn scenarios have found. The judge sees every episode."""

import asyncio
from dataclasses import replace

from tests.live.support import count
from tests.sim import worlds
from tests.sim.commands import Command
from tests.sim.faults import Fault
from tests.sim.lab import virtual
from tests.sim.rpc import Fate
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
        switch = scenario.lab.machines["west"].controller.state.switches["a"]
        asyncio.get_running_loop().call_later(0.3, switch.read_back)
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
async def test_a_peers_read_back_leaves_rules_that_the_store_has_yet_to_tell_it_of(caplog):
    """One flow makes way, and its second path is prepared while it waits."""
    links = {end + middle: 20 for end in "ade" for middle in "bcx"}
    world = worlds.make("detour", links, [(worlds.HEAVY, SLOW), (worlds.HEAVY, "ecd")], worlds.CAPACITY)
    switches = world.topology.switches
    switches |= {name: replace(each, domain="west" if name in "bc" else "east") for name, each in switches.items()}
    command = Command("apply", dict(zip(world.streams, [FAST, tuple("ebd")], strict=True)))
    async with Scenario(world) as scenario:
        west = scenario.lab.machines["west"].controller
        scenario.lab.control.fate = lambda address: [west.state.switches[at].read_back() for at in "bc"] and Fate()
        episode = await scenario.play(command, [], "east")
    assert episode.answer["state"] == "done" and count(west, "entries_repaired") == 0 and "repaired" not in caplog.text
