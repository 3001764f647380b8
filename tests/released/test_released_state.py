"""What the first release stored, as make.py caught it, opens whole in today's controller."""

import asyncio
import contextlib
import json
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest

from controller.api import reports
from controller.cli import trials
from controller.store.base import FORMAT
from controller.store.etcd_client import EtcdAccess, EtcdClient
from controller.store.sqlite import SqliteStore
from controller.update.intent import Options
from tests.live.clusters import QUICK, joined, members
from tests.live.support import FAST, SLOW, assert_clean, diamond, path_of, until, wired
from topo.errors import InputError
from topo.formats.inventory import read_inventory
from topo.lab import open_network
from topo.lab.etcd import private_etcd

DATA = Path(__file__).with_name("data")
# Where h1>h2 and h3>h4 must be in the end. They were on SLOW and FAST when the drain or the update began.
ENDS = {"rest": (FAST, FAST), "draining": (FAST, FAST), "throttled": (FAST, SLOW), "tagged": (FAST, FAST)}

needs_etcd = pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is not on PATH")


def unpack(name, folder):
    with zipfile.ZipFile(DATA / f"{name}.zip") as archive:
        archive.extractall(folder)
    return json.loads((folder / "reported.json").read_text())


@contextlib.asynccontextmanager
async def same_network():
    """New switches, wired as the stored inventory says, and that inventory with their addresses."""
    inventory = read_inventory(str(DATA / "inventory.json"))
    async with open_network(wired(diamond(20, mbps=10, hosts="adad")), "memory") as net:
        devices = {n: replace(d, address=net.inventory.switches[n].address) for n, d in inventory.switches.items()}
        net.inventory = replace(inventory, switches=devices)
        yield net


@contextlib.asynccontextmanager
async def restored_etcd(folder):
    async with private_etcd(1, QUICK) as etcd:
        client = EtcdClient(access := EtcdAccess(etcd.urls[0]))
        try:
            keys = json.loads((folder / "etcd.json").read_text())
            for key, value in keys.items():
                await client.transact({}, {key.removeprefix(client.prefix): value})
            yield access, client
        finally:
            await client.close()


async def contents(client):
    return {item.key: item.value for item in (await client.snapshot())[1]}


def same(rows, old_rows):
    """Whether today's rows say all that the old ones did."""
    rows = json.loads(json.dumps(rows))
    return [{key: row[key] for key in old} for row, old in zip(rows, old_rows, strict=True)] == old_rows


async def assert_whole(net, controller, moment, reported):
    jobs = await until(controller.history.all, lambda jobs: all(job["state"] != "running" for job in jobs))
    if moment == "rest":
        assert same(jobs, reported["jobs"]) and same(reports.flows(controller), reported["flows"])
    else:
        *earlier, running = reported["jobs"]
        assert running["state"] == "running"
        assert same(
            jobs[: len(earlier) + 1], [*earlier, {"id": running["id"], "what": running["what"], "state": "done"}]
        )
    assert same(reports.hosts(controller), reported["hosts"])
    assert [row["name"] for row in reports.switches(controller) if row["drained"]] == reported["drained"]
    await until(
        lambda: {(row["state"], row["limit_mbps"]) for row in reports.flows(controller)} == {("installed", None)}
    )
    assert same(reports.flows(controller), [{"src": row["src"], "dst": row["dst"]} for row in reported["flows"]])
    assert (path_of(controller, "h1", "h2"), path_of(controller, "h3", "h4")) == ENDS[moment]
    await assert_clean(net, controller)
    assert None not in await asyncio.gather(net.ping("h1", "h2"), net.ping("h3", "h4"))
    if reported["drained"]:  # the drain still knows which flows it displaced
        job = await trials.ended(controller, controller.operations.undrain(["b"], Options()))
        assert (job.state, path_of(controller, "h1", "h2")) == ("done", SLOW)
        assert job.id not in [old["id"] for old in reported["jobs"]]


@pytest.mark.parametrize("moment", ENDS)
async def test_a_state_file(moment, tmp_path):
    reported = unpack(f"sqlite-{moment}", tmp_path)
    async with same_network() as net, trials.controlled(net, store=SqliteStore(tmp_path / "state.db")) as controller:
        await assert_whole(net, controller, moment, reported)
    with contextlib.closing(sqlite3.connect(tmp_path / "state.db")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (FORMAT,)


@needs_etcd
@pytest.mark.parametrize("moment", ENDS)
async def test_the_state_in_etcd(moment, tmp_path):
    reported = unpack(f"etcd-{moment}", tmp_path)
    async with restored_etcd(tmp_path) as (access, client), same_network() as net:
        assert "state/load/a" in await contents(client)
        async with members(net, access) as controllers:
            await assert_whole(net, controllers["west"], moment, reported)
        after = await contents(client)
        assert json.loads(after["meta"])["format"] == FORMAT and not [key for key in after if "load" in key]


@needs_etcd
async def test_etcd_is_upgraded_only_when_no_older_controller_runs_and_a_newer_format_is_refused(tmp_path, caplog):
    unpack("etcd-rest", tmp_path)
    async with restored_etcd(tmp_path) as (access, client), contextlib.AsyncExitStack() as stack:
        await client.transact({}, {"member/east": "127.0.0.1:1"})
        before = await contents(client)
        joining = asyncio.create_task(stack.enter_async_context(joined(access, "west", {})))
        await until(lambda: "older Hitless to stop: east" in caplog.text)
        assert await contents(client) == before
        await client.transact({}, {"member/east": None})
        store = await joining
        await client.transact({}, {"meta": json.dumps({"format": FORMAT + 1, "secret": ""})})
        await until(store.expelled.is_set)
        with pytest.raises(InputError, match="from a newer Hitless"):
            await stack.enter_async_context(joined(access, "east", {}))


def test_an_update_and_its_plan():
    command = [sys.executable, "-m", "hitless", "verify", DATA / "update.json", DATA / "plan.json", "--json"]
    verdict = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert set(json.loads((DATA / "plan.json").read_text())["guarantees"]) <= set(verdict["guarantees"])
