"""Each kind of traffic moves to a path that is 50 ms shorter, at 1,000 packets a second. The judge sees it all."""

import pytest

from tests.sim import worlds
from tests.sim.commands import Command
from tests.sim.lab import virtual
from tests.sim.scenario import Scenario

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
