"""The store of several controllers, on a real etcd that restarts, fills up and changes its users."""

import asyncio
import contextlib
import shutil

import pytest
from aetcd import rpc

from controller.api import reports
from controller.store import etcd_client
from controller.store.etcd_client import EtcdAccess, EtcdClient
from tests.live.certificates import make_certificates
from tests.live.clusters import QUICK, Cable, etcdctl, joined, members, two_domains
from tests.live.support import FAST, SLOW, assert_clean, flowing, move, path_of, until, wired
from tests.overload import assert_unharmed
from topo.errors import HitlessError
from topo.inventory import Tls
from topo.lab import open_network
from topo.lab.etcd import private_etcd

pytestmark = pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is not on PATH")

ENABLE_AUTH = "user add root:sesame", "user grant-role root root", "auth enable"


@contextlib.asynccontextmanager
async def etcd_with(auth, folder):
    """An etcd, and how to reach it. `auth` is "none", or the kind of token: "simple" or "jwt"."""
    (folder / "jwt.key").write_text("a key for this test")
    jwt = [f"--auth-token=jwt,sign-method=HS256,priv-key={folder / 'jwt.key'}"] if auth == "jwt" else []
    # A restart forgets simple tokens only if their logins are not replayed from the log, so snapshots are frequent.
    async with private_etcd(1, [*QUICK, *jwt, "--snapshot-count=1"]) as etcd:
        if auth == "none":
            yield etcd, EtcdAccess(etcd.urls[0])
        else:
            await etcdctl(etcd, *ENABLE_AUTH)
            yield etcd, EtcdAccess(etcd.urls[0], None, "root", "sesame")


async def assert_heard(writer, mirror, note):
    writer.put(("note", note), {})
    await until(lambda: ("note", note) in mirror, seconds=10)


async def assert_back_in_touch(controller):
    """Health is judged at each renewal, so until the next one it may still be the "ok" from before the outage."""
    store = controller.state.store
    async with asyncio.timeout(15):
        await store.catch_up()
        store._renewed.clear()
        await store._renewed.wait()
    assert reports.health(controller)["store"] == "ok"


@pytest.mark.parametrize("auth", ["none", "simple", "jwt"])
async def test_all_resumes_after_each_restart_of_etcd(auth, full, tmp_path):
    if auth == "jwt" and not full:
        pytest.skip("needs --full")
    async with (
        etcd_with(auth, tmp_path) as (etcd, access),
        open_network(wired(two_domains()), "memory") as net,
        members(net, access) as controllers,
    ):
        east, west = controllers.values()
        await move(west, "h1", "h2", SLOW)
        async with flowing(net, [("h1", "h2", 50)]) as tallies:
            for restart in range(20 if full else 1):
                await etcd.kill(0)
                await asyncio.sleep([0.6, 0, 0.2, 1.5, 5][restart % 5])  # the longest outlasts the controllers' timeout
                await etcd.restart(0)
                await asyncio.gather(assert_back_in_touch(east), assert_back_in_touch(west))
                for mover, other, path in ((east, west, FAST), (west, east, SLOW)):
                    job = await move(mover, "h1", "h2", path)
                    assert (job.state, job.message, job.flows) == ("done", "", 1)
                    await until(lambda: path_of(other, "h1", "h2") == path)  # noqa: B023
        assert_unharmed(*tallies)
        assert all(each.ready and not each.cluster.expelled.is_set() for each in (east, west))
        await assert_clean(net, east)


async def test_a_watch_that_was_connecting_while_other_calls_failed_resumes():
    async with private_etcd(1, QUICK) as etcd, Cable(etcd.urls[0]) as cable:
        mirror = {}
        async with (
            joined(EtcdAccess(etcd.urls[0]), "a", {}) as writer,
            joined(EtcdAccess(cable.address), "b", mirror) as store,
        ):
            await assert_heard(writer, mirror, "before")
            await store.client.renew(store._lease)
            cable.cut()
            await asyncio.sleep(1.7)  # long enough for a renewal of the lease to time out
            cable.mend()
            await assert_heard(writer, mirror, "after")


async def test_a_member_that_missed_compacted_history_reads_what_changed_and_stays():
    async with private_etcd(1, QUICK) as etcd, Cable(etcd.urls[0]) as cable:
        mirror = {}
        async with (
            joined(EtcdAccess(etcd.urls[0]), "a", {}) as writer,
            joined(EtcdAccess(cable.address), "b", mirror) as store,
        ):
            await assert_heard(writer, mirror, "deleted")
            await assert_heard(writer, mirror, "unchanged")
            del mirror["note", "unchanged"]
            await store.client.renew(store._lease)
            cable.cut()
            for note, record in ("deleted", None), ("new", {"n": 1}), ("new", {"n": 2}):
                writer.put(("note", note), record)
                await writer.flush()
            revision, _ = await writer.client.snapshot()
            await writer.client._call(rpc.KVStub, "Compact", rpc.CompactionRequest(revision=revision))
            cable.mend()
            await assert_heard(writer, mirror, "after")
            notes = {key: record for (kind, key), record in mirror.items() if kind == "note"}
            assert notes == {"deleted": None, "new": {"n": 2}, "after": {}} and not store.expelled.is_set()


@pytest.mark.parametrize("auth", ["simple", "jwt"])
async def test_stale_tokens_are_renewed_for_writes_and_watches(auth, tmp_path):
    async with etcd_with(auth, tmp_path) as (etcd, access):
        mirror = {}
        async with joined(access, "a", {}) as writer, joined(access, "b", mirror):
            await etcdctl(etcd, "user add guest:guest", options=["--user=root:sesame"])  # which outdates every JWT
            await assert_heard(writer, mirror, "after a change of users")
        client = EtcdClient(access)  # it makes no other call that could renew the token for the watch
        await client.snapshot()
        await etcdctl(etcd, "user delete guest", options=["--user=root:sesame"])
        await etcd.restart(0)  # which forgets every simple token

        async def first_changes():
            with contextlib.suppress(HitlessError):
                async with contextlib.aclosing(client.watch(0)) as changes:
                    await anext(changes)
                    return await anext(changes)

        assert (await until(first_changes, seconds=10))[0].key == "meta"
        await client.close()


async def test_a_full_etcd_shows_in_health_and_refuses_changes_until_there_is_room():
    async with (
        private_etcd(1, [*QUICK, "--quota-backend-bytes=1000000"]) as etcd,
        open_network(wired(two_domains()), "memory") as net,
        members(net, EtcdAccess(etcd.urls[0])) as controllers,
    ):
        east, west = controllers.values()
        await move(west, "h1", "h2", SLOW)
        neighbour = EtcdClient(EtcdAccess(f"{etcd.urls[0]}/other"))
        with pytest.raises(HitlessError, match="NOSPACE"):
            await neighbour.transact({}, {"large": "x" * 1_100_000})
        await neighbour.close()
        await until(lambda: [reports.health(each)["store"] for each in (east, west)] == ["full", "full"])
        job = await move(east, "h1", "h2", FAST)
        assert job.state == "refused" and "alarm disarm" in job.message
        assert await net.ping("h3", "h4") is not None
        await etcdctl(etcd, "alarm disarm")
        await until(lambda: [reports.health(each)["store"] for each in (east, west)] == ["ok", "ok"])
        assert path_of(west, "h1", "h2") == SLOW and (await move(east, "h1", "h2", FAST)).state == "done"
        await assert_clean(net, east)


async def test_the_state_is_read_in_pages_of_one_revision(monkeypatch):
    monkeypatch.setattr(etcd_client, "PAGE_KEYS", 10)
    async with private_etcd(1, QUICK) as etcd:
        reader, writer = (EtcdClient(EtcdAccess(etcd.urls[0])) for _ in range(2))
        keys, pages, call = sorted(map(str, range(25))), [], reader._call
        written = await writer.transact({}, dict.fromkeys(keys, "old"))

        async def call_and_overwrite(*request):
            pages.append(await call(*request))
            await writer.transact({}, dict.fromkeys([*keys, "99"], "new"))
            return pages[-1]

        monkeypatch.setattr(reader, "_call", call_and_overwrite)
        revision, items = await reader.snapshot()
        assert [len(page.kvs) for page in pages] == [10, 10, 5]
        assert revision == written and [(item.key, item.value) for item in items] == [(name, "old") for name in keys]
        await asyncio.gather(reader.close(), writer.close())


async def test_etcd_with_tls_and_a_password(tmp_path):
    make_certificates(tmp_path)
    server = {"cert-file": "server.pem", "key-file": "server.key", "trusted-ca-file": "ca.pem"}
    tls = Tls(*(tmp_path / name for name in ("ca.pem", "client.pem", "client.key")))
    async with private_etcd(1, [*QUICK, *(f"--{option}={tmp_path / name}" for option, name in server.items())]) as etcd:
        await etcdctl(etcd, *ENABLE_AUTH, options=[f"--cacert={tls.ca}", f"--cert={tls.cert}", f"--key={tls.key}"])
        seen = {}
        with pytest.raises(HitlessError, match="authentication failed"):
            async with joined(EtcdAccess(etcd.urls[0], tls, "root", "wrong"), "west", seen):
                pass
        for name in ("west", "east"):
            async with joined(EtcdAccess(etcd.urls[0], tls, "root", "sesame"), name, seen) as store, store.exclusive():
                store.put(("note", name), {"by": name})
        assert {name: record for name, record in seen.items() if name[0] == "note"} == {
            ("note", "west"): {"by": "west"}
        }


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
