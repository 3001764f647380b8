"""Several controllers, each a process, on a real etcd."""

import asyncio
import contextlib
import shutil
import signal

import pytest

from controller.cli.launch import Child, running
from tests.live.clusters import Cable, two_domains
from tests.live.support import flowing, stray_entries, until, wired
from tests.overload import LOSS_OR_TIME, assert_unharmed
from topo.domains import with_domains
from topo.formats import load_topology
from topo.formats.inventory import write_inventory
from topo.lab import open_network
from topo.lab.etcd import private_etcd

pytestmark = pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is not on PATH")

SLOW, FAST = ["a", "b", "d"], ["a", "c", "d"]


@contextlib.asynccontextmanager
async def cluster(topology, backend, folder, members=1):
    async with private_etcd(members) as etcd, open_network(wired(topology), backend) as net:
        write_inventory(net.inventory, folder / "inventory.json")
        children = {
            name: Child(folder / "inventory.json", ["--etcd", ",".join(etcd.urls), "--domain", name], name)
            for name in sorted({switch.domain for switch in topology.switches.values()})
        }
        async with running(list(children.values())):
            for child in children.values():
                await child.ready()
                await until(lambda: child.get("/v1/hosts"), lambda rows: len(rows) == len(net.topology.hosts))  # noqa: B023
            yield net, children, etcd
        assert not [child.log.read_text() for child in children.values() if "Traceback" in child.log.read_text()]


async def assert_clean(net, child):
    async def stray():
        return await stray_entries(net, await child.get("/v1/flows"))

    await until(stray, lambda found: not found, seconds=30)


async def move(child, path):
    return await child.change("move", src="h1", dst="h2", via=path)


@contextlib.asynccontextmanager
async def halfway_to_the_fast_path(net, child):
    """A move that has turned its flow and cannot go on during the block, because its end marker waits in b."""
    await net.pause_switch("b")
    job = await asyncio.to_thread(child.api.post, "/v1/move", {"src": "h1", "dst": "h2", "via": FAST})
    await until(lambda: child.get(f"/v1/updates/{job['id']}"), lambda job: job["step"] == 1)
    yield job
    await net.resume_switch("b")


async def owners(child):
    return {row["controller"] for row in await child.get("/v1/switches") if row["state"] == "up"}


async def test_geant_in_four_domains(switch, tmp_path, full):
    if switch == "bmv2" and not full:
        pytest.skip("needs --full")
    async with cluster(with_domains(load_topology("sndlib:geant"), 4), switch, tmp_path) as (net, children, _):
        # Four controllers share the cores with etcd and the lab, so an answer can take seconds.
        assert await net.pingall(timeout=20) == [], LOSS_OR_TIME
        for child in children.values():
            flows = await until(lambda: child.get("/v1/flows"), lambda rows: len(rows) == 22 * 21)  # noqa: B023
        await assert_clean(net, child)
        far = max(flows, key=lambda flow: len(flow["path"]))
        async with flowing(net, [(far["src"], far["dst"], 200)]) as tallies:
            for child, kind in zip(children.values(), ["drain", "undrain"], strict=False):
                job = await child.change(kind, switches=far["path"][2:4])
                assert (job["state"], job["message"]) == ("done", "") and job["flows"] > 1
        assert_unharmed(*tallies)


async def test_any_controller_moves_and_rebalances_across_domains(switch, tmp_path):
    async with cluster(two_domains(mbps=4), switch, tmp_path) as (net, children, _):
        await move(children["west"], SLOW)
        async with flowing(net, [("h1", "h2", 300, (32, 500))]) as tallies:
            for name in ("east", "west"):
                await asyncio.sleep(0.2)
                job = await move(children[name], FAST)
                assert job["state"] == "done"
                assert job["held"] > 0, LOSS_OR_TIME
                await move(children[name], SLOW)
            jobs = await asyncio.gather(move(children["east"], FAST), move(children["west"], FAST))
            assert sorted(job["flows"] for job in jobs) == [0, 1]
        assert_unharmed(*tallies)
        await net.ping("h5", "h6")
        await assert_clean(net, children["east"])  # the ping is answered before its path is installed
        async with flowing(net, [("h1", "h2", 200, (958, 958)), ("h5", "h6", 200, (958, 958))]) as tallies:
            await until(
                lambda: children["east"].get("/v1/links"), lambda rows: max(r["utilisation"] for r in rows) > 0.7
            )
            assert (await children["east"].change("rebalance"))["flows"] == 1
        assert_unharmed(*tallies)
        await assert_clean(net, children["east"])


async def test_a_peer_takes_over_a_dead_controllers_domain_and_update_and_hands_back(switch, tmp_path):
    async with cluster(two_domains(), switch, tmp_path) as (net, children, _):
        east, west = children["east"], children["west"]
        await move(west, SLOW)
        async with flowing(net, [("h1", "h2", 200)], settle=0.5) as tallies:
            async with halfway_to_the_fast_path(net, west) as job:
                await west.stop(grace=0)
            job = await until(lambda: east.get(f"/v1/updates/{job['id']}"), lambda job: job["state"] == "done")
            assert "after its controller had stopped" in job["message"] and await owners(east) == {"east"}
            assert await net.ping("h5", "h6") is not None
            await west.start()
            await until(lambda: owners(east), lambda names: names == {"east", "west"})
            await west.ready()
        assert tallies[0].doubled == 0
        assert tallies[0].lost == 0, LOSS_OR_TIME
        assert (await west.get("/v1/flows"))[0]["path"] == FAST
        await assert_clean(net, west)


async def test_a_controller_paused_past_its_lease_gets_no_write_accepted(switch, tmp_path):
    async with cluster(two_domains(), switch, tmp_path) as (net, children, _):
        east, west = children["east"], children["west"]
        await move(west, SLOW)
        async with halfway_to_the_fast_path(net, west) as job:
            west.process.send_signal(signal.SIGSTOP)
        await until(lambda: east.get(f"/v1/updates/{job['id']}"), lambda job: job["state"] == "done")
        # What west still means to do, to clear away the slow path, would now cut the flow.
        assert (await move(east, SLOW))["state"] == "done"
        async with flowing(net, [("h1", "h2", 200)]) as tallies:
            west.process.send_signal(signal.SIGCONT)
            await until(lambda: "joining anew" in west.log.read_text())
            await until(lambda: owners(east), lambda names: names == {"east", "west"})
        assert_unharmed(*tallies)
        assert (await east.get("/v1/flows"))[0]["path"] == SLOW
        await assert_clean(net, east)


async def test_losing_one_etcd_member_changes_nothing_and_losing_two_refuses_changes(tmp_path):
    async with cluster(two_domains(), "memory", tmp_path, members=3) as (net, children, etcd):
        east, west = children["east"], children["west"]
        await move(west, SLOW)
        async with flowing(net, [("h1", "h2", 200)]) as tallies:
            etcd.freeze(0)  # the one that both controllers are talking to
            assert [(await move(*order))["state"] for order in ((east, FAST), (west, SLOW))] == ["done", "done"]
            await etcd.kill(1)
            job = await move(east, FAST)
            assert job["state"] == "refused" and "quorum" in job["message"]
            assert await net.ping("h3", "h4") is not None
            await etcd.restart(1)
            await until(lambda: move(east, FAST), lambda job: job["state"] == "done")
        assert_unharmed(*tallies)
        assert not any("anew" in child.log.read_text() for child in children.values())
        await assert_clean(net, west)


async def test_a_former_owner_that_is_cut_off_from_etcd_writes_nothing(switch, tmp_path):
    async with private_etcd() as etcd, open_network(wired(two_domains()), switch) as net, Cable(etcd.urls[0]) as cable:
        write_inventory(net.inventory, tmp_path / "inventory.json")
        urls = {"east": etcd.urls[0], "west": cable.address}
        east, west = (
            Child(tmp_path / "inventory.json", ["--etcd", urls[name], "--domain", name], name) for name in urls
        )
        async with running([east, west]):
            await west.ready()
            await until(lambda: west.get("/v1/hosts"), lambda rows: len(rows) == 6)
            await move(west, SLOW)
            cable.cut()
            await until(lambda: east.get("/v1/switches"), lambda rows: {r["controller"] for r in rows} == {"east"})
            await east.ready()
            assert (await move(east, FAST))["flows"] == 1
            flows = await east.get("/v1/flows")
            await east.stop()
            await asyncio.sleep(1.5)
            assert await stray_entries(net, flows) == set()
