"""Several controllers, each a process, on a real etcd."""

import asyncio
import contextlib
import os
import shutil
import signal
import subprocess
from dataclasses import replace

import pytest

from controller.cli.client import split_address
from controller.cli.launch import Child, running
from controller.store.etcd import EtcdStore
from controller.store.etcd_client import EtcdAccess, EtcdClient
from controller.tasks import Tasks
from tests.live.certificates import make_certificates
from tests.live.support import flowing, network, stray_entries, until, wired
from tests.overload import LOSS_OR_TIME, assert_unharmed
from topo.domains import with_domains
from topo.errors import HitlessError
from topo.formats import load_topology
from topo.formats.inventory import write_inventory
from topo.inventory import Tls
from topo.lab import open_network
from topo.lab.etcd import private_etcd

pytestmark = pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is not on PATH")

SLOW, FAST = ["a", "b", "d"], ["a", "c", "d"]


def two_domains(mbps=None):
    topology = network([("a-b", mbps, 40), *((ends, mbps, None) for ends in ("b-d", "a-c", "c-d"))], "adbcad")
    topology.switches = {n: replace(s, domain="west" if n in "ab" else "east") for n, s in topology.switches.items()}
    return topology


@contextlib.asynccontextmanager
async def cluster(topology, backend, folder, members=1):
    async with private_etcd(members) as etcd, open_network(wired(topology), backend) as net:
        write_inventory(net.inventory, folder / "inventory.json")
        children = {
            name: Child(folder / "inventory.json", ["--etcd", ",".join(etcd.urls), "--domain", name], name)
            for name in {switch.domain for switch in topology.switches.values()}
        }
        async with running(list(children.values())):
            for child in children.values():
                await child.ready()
                await until(lambda: child.get("/v1/hosts"), lambda rows: len(rows) == len(net.topology.hosts))  # noqa: B023
            yield net, children, etcd
        assert not [child.log.read_text() for child in children.values() if "Traceback" in child.log.read_text()]


@contextlib.asynccontextmanager
async def joined(access, name, mirror):
    """A member's store, without a controller."""
    store, tasks = EtcdStore(EtcdClient(access), name), Tasks()
    try:
        await store.open(tasks, mirror.__setitem__)
        await store.join("127.0.0.1:1")
        yield store
    finally:
        await tasks.close()
        await store.close()


async def assert_clean(net, child):
    async def stray():
        return await stray_entries(net, await child.get("/v1/flows"))

    await until(stray, lambda found: not found, seconds=30)


async def move(child, path):
    return await child.change("move", src="h1", dst="h2", via=path)


async def owners(child):
    return {row["controller"] for row in await child.get("/v1/switches") if row["state"] == "up"}


async def test_geant_in_four_domains(switch, tmp_path):
    async with cluster(with_domains(load_topology("sndlib:geant"), 4), switch, tmp_path) as (net, children, _):
        assert await net.pingall() == []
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
                assert job["state"] == "done" and job["held"] > 0
                await move(children[name], SLOW)
            jobs = await asyncio.gather(move(children["east"], FAST), move(children["west"], FAST))
            assert sorted(job["flows"] for job in jobs) == [0, 1]
        assert_unharmed(*tallies)
        await net.ping("h5", "h6")
        async with flowing(net, [("h1", "h2", 200, (958, 958)), ("h5", "h6", 200, (958, 958))]) as tallies:
            await until(
                lambda: children["east"].get("/v1/links"), lambda rows: max(r["utilisation"] for r in rows) > 0.7
            )
            assert (await children["east"].change("rebalance"))["flows"] == 1
        assert_unharmed(*tallies)
        await assert_clean(net, children["east"])


async def test_a_peer_takes_over_a_dead_controllers_domain_and_update_and_hands_back(switch, tmp_path):
    topology = two_domains()
    topology.links[0] = replace(topology.links[0], delay_ms=400)
    async with cluster(topology, switch, tmp_path) as (net, children, _):
        east, west = children["east"], children["west"]
        await move(west, SLOW)
        async with flowing(net, [("h1", "h2", 200)], settle=0.5) as tallies:
            job = await asyncio.to_thread(west.api.post, "/v1/move", {"src": "h1", "dst": "h2", "via": FAST})
            await until(lambda: west.get(f"/v1/updates/{job['id']}"), lambda job: job["step"] == 1)
            await asyncio.sleep(0.1)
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
    topology = two_domains()
    topology.links[0] = replace(topology.links[0], delay_ms=400)
    async with cluster(topology, switch, tmp_path) as (net, children, _):
        east, west = children["east"], children["west"]
        await move(west, SLOW)
        job = await asyncio.to_thread(west.api.post, "/v1/move", {"src": "h1", "dst": "h2", "via": FAST})
        await until(lambda: west.get(f"/v1/updates/{job['id']}"), lambda job: job["step"] == 1)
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


@pytest.mark.skipif(not shutil.which("etcdctl"), reason="etcdctl is not on PATH")
async def test_etcd_with_tls_and_a_password(tmp_path):
    make_certificates(tmp_path)
    server = {"cert-file": "server.pem", "key-file": "server.key", "trusted-ca-file": "ca.pem"}
    tls = Tls(*(tmp_path / name for name in ("ca.pem", "client.pem", "client.key")))
    async with private_etcd(1, [f"--{option}={tmp_path / name}" for option, name in server.items()]) as etcd:
        etcdctl = [
            "etcdctl",
            f"--endpoints={etcd.urls[0]}",
            f"--cacert={tls.ca}",
            f"--cert={tls.cert}",
            f"--key={tls.key}",
        ]
        for words in ("user add root:sesame", "user grant-role root root", "auth enable"):
            subprocess.run(
                [*etcdctl, *words.split()], check=True, capture_output=True, env={"PATH": os.environ["PATH"]}
            )
        seen = {}
        with pytest.raises(HitlessError, match="authentication failed"):
            async with joined(EtcdAccess(etcd.urls[0], tls, "root", "wrong"), "west", seen):
                pass
        for name in ("west", "east"):
            async with joined(EtcdAccess(etcd.urls[0], tls, "root", "sesame"), name, seen) as store, store.exclusive():
                store.put(("note", name), {"by": name})
        assert seen == {("note", "west"): {"by": "west"}}


async def test_a_former_owner_that_is_cut_off_from_etcd_writes_nothing(switch, tmp_path):
    async with private_etcd() as etcd, open_network(wired(two_domains()), switch) as net:
        connections = []

        async def pipe(reader, writer):
            with contextlib.suppress(OSError):
                while data := await reader.read(65536):
                    writer.write(data)

        async def relay(reader, writer):
            far_reader, far_writer = await asyncio.open_connection(*split_address(etcd.urls[0]))
            connections.extend([writer, far_writer])
            await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

        cable = await asyncio.start_server(relay, "127.0.0.1", 0)
        write_inventory(net.inventory, tmp_path / "inventory.json")
        urls = {"east": etcd.urls[0], "west": f"127.0.0.1:{cable.sockets[0].getsockname()[1]}"}
        east, west = (
            Child(tmp_path / "inventory.json", ["--etcd", urls[name], "--domain", name], name) for name in urls
        )
        async with running([east, west]):
            await west.ready()
            await until(lambda: west.get("/v1/hosts"), lambda rows: len(rows) == 6)
            await move(west, SLOW)
            cable.close()
            for connection in connections:
                connection.transport.abort()
            await until(lambda: east.get("/v1/switches"), lambda rows: {r["controller"] for r in rows} == {"east"})
            await east.ready()
            assert (await move(east, FAST))["flows"] == 1
            flows = await east.get("/v1/flows")
            await east.stop()
            await asyncio.sleep(1.5)
            assert await stray_entries(net, flows) == set()


async def test_mirrors_agree_after_crossing_writes_and_an_oversized_record():
    async with private_etcd() as etcd, contextlib.AsyncExitStack() as stack:
        mirrors = [{}, {}]
        stores = [
            await stack.enter_async_context(joined(EtcdAccess(etcd.urls[0]), "ab"[n], mirrors[n])) for n in (0, 1)
        ]
        for number in range(3000):
            stores[0].put(("note", str(number)), {"by": "a"})
        stores[0].put(("note", "huge"), {"text": "x" * 2_000_000})
        stores[0].put(("note", "last"), {"by": "a"})
        flush = asyncio.create_task(stores[0].flush())
        await until(lambda: ("note", "0") in mirrors[1])
        stores[1].put(("note", "0"), {"by": "b"})
        await asyncio.gather(flush, stores[1].flush())
        await until(lambda: mirrors[0].get(("note", "0")) == {"by": "b"} and ("note", "last") in mirrors[1])
