"""The wall clock may be set at any time. BMv2 takes its timestamps from it, and updates are dated by it."""

import asyncio
import time

import pytest

from controller.update import report
from tests.live.support import FAST, SLOW, connect, diamond, flowing, move
from tests.sim.lab import Lab, virtual


def set_clocks(lab, seconds):
    for switch in lab.rig.switches.values():
        switch._run.datapath._started -= seconds


@pytest.mark.parametrize(("step", "most_lost_ms"), [(3600, 35), (-3600, 1000)])
@virtual
async def test_traffic_leaves_a_link_that_fails_after_the_switches_clocks_were_set(step, most_lost_ms):
    """A switch whose clock was set back does not look at its links, so then the controller's heartbeat must."""
    async with Lab("ring:4") as lab:
        set_clocks(lab, 7200)  # as if they had run for so long
        await connect(lab.net, lab.controller, ("h1", "h2"))
        await asyncio.sleep(1.5)
        async with flowing(lab.net, [("h1", "h2", 500)], 0.05) as tallies:
            set_clocks(lab, step)
            await asyncio.sleep(0.1)
            await lab.net.set_link("s1", "s2", up=False)
            await asyncio.sleep(1.2)
        assert 0 < 2 * tallies[0].lost <= most_lost_ms


@virtual
async def test_the_newest_update_stays_the_last_when_the_clock_is_set_back(monkeypatch):
    monkeypatch.setattr(report, "HISTORY", 2)
    async with Lab(diamond(0)) as lab:
        jobs = [await move(lab.controller, "h1", "h2", path) for path in (SLOW, FAST)]
        monkeypatch.setattr(time, "time", lambda: jobs[0].submitted - 3600)
        jobs.append(await move(lab.controller, "h1", "h2", SLOW))
        assert [job["id"] for job in lab.controller.history.all()] == [job.id for job in jobs[1:]]
