"""The wall clock may be set at any time. BMv2 takes its timestamps from it."""

import asyncio

import pytest

from tests.live.support import connect, flowing
from tests.sim.lab import Lab, virtual


def set_clocks(lab, seconds):
    for switch in lab.rig.switches.values():
        switch._run.datapath._started -= seconds


@pytest.mark.parametrize("step", [3600, -3600])
@virtual
async def test_traffic_leaves_a_link_that_fails_after_the_switches_clocks_were_set(step):
    """A switch notices a step back at the controller's next heartbeat."""
    async with Lab("ring:4") as lab:
        set_clocks(lab, 7200)  # as if they had run for so long
        await connect(lab.net, lab.controller, ("h1", "h2"))
        await asyncio.sleep(1.5)
        async with flowing(lab.net, [("h1", "h2", 500)], 0.05) as tallies:
            set_clocks(lab, step)
            await asyncio.sleep(0.5)
            lab.machines[""].crash()
            await lab.net.set_link("s1", "s2", up=False)
            await asyncio.sleep(0.3)
        assert 0 < 2 * tallies[0].lost <= 35
