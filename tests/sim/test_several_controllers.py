"""What several controllers owe each other and their etcd, in virtual time."""

import asyncio

import pytest

from controller.api import reports
from tests.live.clusters import two_domains
from tests.live.support import FAST, SLOW, flowing, key, move
from tests.sim.lab import Lab, until, virtual


@virtual
async def test_rates_reach_the_other_controller_and_not_etcd():
    async with Lab(two_domains(mbps=10)) as lab:
        east, west = (machine.controller for machine in lab.machines.values())
        await move(west, "h1", "h2", SLOW)
        async with flowing(lab.net, [("h1", "h2", 50)], settle=3):
            revision = len(lab.store.history)
            await asyncio.sleep(10)
            written = [item.key for items in lab.store.history[revision:] for item in items]
            assert [name for name in written if not name.startswith("state/link/")] == []  # delays are measured anew
            assert east.stats.usage(key("h1", "h2")).pps == pytest.approx(50, rel=0.1)


@virtual
async def test_an_update_right_after_a_domain_is_handed_back_finds_its_switches_served():
    async with Lab(two_domains()) as lab:
        east, west = lab.machines["east"].controller, lab.machines["west"]
        await move(east, "h1", "h2", SLOW)
        west.crash()
        assert await until(lambda: east.cluster.owner("a") == "east" and east.ready, 10)
        west.start()
        assert await until(lambda: not east.state.switches["a"].local, 10, pause=0.001)
        job = await move(east, "h1", "h2", FAST)
        assert (job.state, job.message) == ("done", "")


@virtual
async def test_a_mirror_that_has_stopped_shows_in_health():
    async with Lab(two_domains()) as lab:
        lab.store.transact({}, {"state/host/1": "{"})
        await asyncio.sleep(6)
        health = reports.health(lab.controller)
        assert (health["ready"], health["store"]) == (False, "unavailable")
        assert health["faults"][0].startswith("watching etcd: JSONDecodeError")
