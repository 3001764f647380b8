"""What several controllers owe each other and their etcd, in virtual time."""

import asyncio
from dataclasses import replace

import pytest

from controller.api import reports
from tests.live.clusters import two_domains
from tests.live.support import SLOW, diamond, flowing, key, move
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
            # Delays are measured anew.
            assert [name for name in written if not name.startswith(("state/link/", "state/stored/"))] == []
            assert east.stats.usage(key("h1", "h2")).pps == pytest.approx(50, rel=0.1)


@virtual
async def test_a_flow_that_is_newer_than_its_controllers_last_report_is_not_taken_for_idle():
    topology = diamond(0, mbps=1, hosts="cdab")
    topology.switches = {n: replace(s, domain="west" if n == "a" else "east") for n, s in topology.switches.items()}
    async with Lab(topology, poll_interval=60) as lab:
        east = lab.machines["east"].controller
        await move(east, "h3", "h1", ("a", "c"))
        await move(east, "h3", "h1", ("a", "b", "d", "c"))  # for which west reports on a's flows
        async with flowing(lab.net, [(*pair, 90, (958, 958)) for pair in (("h1", "h2"), ("h3", "h4"))], settle=1):
            job = await move(east, "h1", "h2", ("c", "a", "b", "d"))
        assert job.state == "refused" and "--allow-congestion" in job.message


@virtual
async def test_a_mirror_that_has_stopped_shows_in_health():
    async with Lab(two_domains()) as lab:
        lab.store.transact({}, {"state/host/1": "{"})
        await asyncio.sleep(6)
        health = reports.health(lab.controller)
        assert (health["ready"], health["store"]) == (False, "unavailable")
        assert health["faults"][0].startswith("watching etcd: JSONDecodeError")
