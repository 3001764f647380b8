"""What several controllers owe each other and their etcd, in virtual time."""

import asyncio

import pytest

from controller.api import reports
from tests.live.clusters import two_domains
from tests.live.support import SLOW, flowing, key, move
from tests.sim.lab import Lab, virtual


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
async def test_a_mirror_that_has_stopped_shows_in_health():
    async with Lab(two_domains()) as lab:
        lab.store.transact({}, {"state/host/1": "{"})
        await asyncio.sleep(6)
        health = reports.health(lab.controller)
        assert (health["ready"], health["store"]) == (False, "unavailable")
        assert health["faults"][0].startswith("watching etcd: JSONDecodeError")
