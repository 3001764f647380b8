"""What each release stored, as the make.py in its folder caught it, opens whole in today's controller."""

import asyncio
import contextlib
import json
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import pytest

from controller.api import reports
from controller.cluster.member import Member
from controller.cluster.transport import Tcp
from controller.core import Controller
from controller.store.base import FORMAT
from controller.store.etcd import EtcdStore
from controller.store.etcd_client import EtcdAccess, EtcdClient
from controller.store.sqlite import SqliteStore
from controller.update.intent import Options
from tests.live.clusters import QUICK, joined
from tests.live.groups import datagram, receivers
from tests.live.support import FAST, SLOW, assert_clean, diamond, host, network, stray_entries, until, wired
from topo.errors import InputError
from topo.formats.inventory import read_inventory
from topo.lab import open_network
from topo.lab.etcd import private_etcd

DATA = Path(__file__).with_name("data")
FORMATS = {"0.1.0": 1, "0.2.0": 2}
BY_E, BY_F = ("a", "e", "d"), ("a", "f", "d")
DELAYS = {"b": 20, "c": None, "e": 5, "f": 10}
TOPOLOGIES = {
    "0.1.0": diamond(20, mbps=10, hosts="adad"),
    "0.2.0": network(
        [link for way, delay in DELAYS.items() for link in ((f"a-{way}", 10, delay), (f"{way}-d", 10, None))], "adad"
    ),
}
# Where the flows were before each moment's story began.
FIRST = {"0.1.0": {"h1>h2": SLOW, "h2>h1": FAST[::-1], "h3>h4": FAST, "h4>h3": FAST[::-1]}}
FIRST["0.2.0"] = FIRST["0.1.0"] | {"h4>h3": BY_F[::-1], "h3>h4 udp:53": BY_E}
CLASS = "h1>h2 tcp:80"
OFF_B_AND_C = {"h1>h2": BY_E, "h2>h1": BY_E[::-1], "h3>h4": BY_E}


class Moment(NamedTuple):
    """Its paths are given as they differ from the release's FIRST."""

    release: str
    name: str
    ends: str | None  # the last state of the update that was running, if one was
    moved: dict  # for good, once that update has ended
    displaced: dict  # from then on, while the drains and the failure last
    drains: str = ""  # the switches, in the order in which they were drained
    down: tuple = ()  # the ends of a link


MOMENTS = [
    Moment("0.1.0", "rest", None, {}, {"h1>h2": FAST}, drains="b"),
    Moment("0.1.0", "throttled", "done", {"h1>h2": FAST, "h3>h4": SLOW}, {}),
    Moment("0.1.0", "tagged", "done", {"h1>h2": FAST}, {}),
    Moment("0.1.0", "draining", "done", {}, {"h1>h2": FAST}, drains="b"),
    Moment("0.2.0", "rest", None, {CLASS: FAST}, OFF_B_AND_C | {CLASS: BY_E}, drains="bc"),
    Moment("0.2.0", "cut", None, {}, {"h1>h2": FAST}, down=("a", "b")),
    Moment("0.2.0", "throttled", "done", {"h1>h2": FAST, "h3>h4": SLOW}, {}),
    Moment("0.2.0", "tagged", "done", {"h1>h2": FAST}, {}),
    Moment("0.2.0", "draining", "done", {}, OFF_B_AND_C, drains="bc"),
    Moment("0.2.0", "undraining", "done", {}, {"h1>h2": FAST}, drains="b"),
    Moment("0.2.0", "splitting", "done", {CLASS: BY_F}, {}),
    Moment("0.2.0", "releasing", "done", {}, {}),
    Moment("0.2.0", "undoing", "failed", {}, {}),
]

needs_etcd = pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is not on PATH")
each_moment_and_order = pytest.mark.parametrize(
    ("moment", "order"),
    [
        pytest.param(moment, order, id="-".join((moment.release, moment.name, *order)))
        for moment in MOMENTS
        for order in permutations(moment.drains)
    ],
)


def unpack(release, name, folder):
    with zipfile.ZipFile(DATA / release / f"{name}.zip") as archive:
        archive.extractall(folder)
    return json.loads((folder / "reported.json").read_text())


@contextlib.asynccontextmanager
async def same_network(moment):
    """New switches, wired as the stored inventory says, and that inventory with their addresses."""
    inventory = read_inventory(str(DATA / moment.release / "inventory.json"))
    async with open_network(wired(TOPOLOGIES[moment.release]), "memory") as net:
        devices = {n: replace(d, address=net.inventory.switches[n].address) for n, d in inventory.switches.items()}
        net.inventory = replace(inventory, switches=devices)
        if moment.down:
            await net.set_link(*moment.down, up=False)
        yield net


def member(net, access, domain):
    store = EtcdStore(EtcdClient(access), domain)
    return Controller(net.inventory, store=store, cluster=Member(net.inventory, store, Tcp(store.client.addresses[0])))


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


def label(row):
    return f"{row['src']}>{row['dst']} {row.get('match') or ''}".strip()


def paths(controller):
    return {label(row): tuple(row["path"]) for row in reports.flows(controller)}


def drained(controller):
    return [row["name"] for row in reports.switches(controller) if row["drained"]]


async def carry_out(controller, job):
    job = await controller.history.get(job.id, wait=None)
    assert job.state == "done", job.message
    return job


async def assert_jobs(controller, moment, reported):
    jobs = await until(controller.history.all, lambda jobs: all(job["state"] != "running" for job in jobs))
    if moment.ends is None:
        assert same(jobs, reported)
    else:
        *earlier, running = reported
        assert running["state"] == "running"
        ended = {"id": running["id"], "what": running["what"], "state": moment.ends}
        assert same(jobs[: len(reported)], [*earlier, ended])


async def assert_flows(controller, moment, reported):
    await until(
        lambda: {(row["state"], row["limit_mbps"]) for row in reports.flows(controller)} == {("installed", None)}
    )
    assert paths(controller) == FIRST[moment.release] | moment.moved | moment.displaced
    old_rows = {label(row): row for row in reported}
    for row in reports.flows(controller):
        old = {"kept": False, "waypoints": []} | old_rows[label(row)]
        if moment.ends:
            del old["path"], old["limit_mbps"]
        if not old.get("home"):  # a flow that had none may have been given one by the drain that displaced it
            old.pop("home", None)
        assert same([row], [old]), (row, old)


async def assert_clean_but_for_classes(net, controller):
    """`stray_entries` knows only pairs of hosts. What it finds must be just the entries along the classes' paths."""
    rows = reports.flows(controller)
    pairs, ways = [row for row in rows if not row["match"]], [row["path"] for row in rows if row["match"]]
    if not ways:
        return await assert_clean(net, controller)
    expected = sorted([*((at, "routes") for way in ways for at in way[:-1]), *((way[0], "sources") for way in ways)])
    return await until(lambda: stray_entries(net, pairs), lambda found: sorted(each[:2] for each in found) == expected)


async def assert_pings(net):
    assert None not in await asyncio.gather(net.ping("h1", "h2"), net.ping("h3", "h4"))


async def assert_whole(net, controllers, moment, order, reported):
    """The last of the `controllers` is asked. In the end it lifts the drains in this `order`."""
    controller, operations = controllers[-1], controllers[-1].commands
    if moment.down:  # no controller is ready while a link is down
        await until(lambda: {row["state"] for each in controllers for row in reports.switches(each)} == {"up"})
    else:
        await until(lambda: all(each.ready for each in controllers))
    if moment.release != "0.1.0":  # h4 answers no query, so only the store knows of it, and only for three seconds
        frame = datagram(host(net, "h1"), "239.0.0.1")
        await until(lambda: receivers(net, "h1", frame, 0.1), lambda names: names == ["h4"], seconds=3)

    await assert_jobs(controller, moment, reported["jobs"])
    assert same(reports.hosts(controller), reported["hosts"])
    assert drained(controller) == reported["drained"] == list(moment.drains)
    await assert_flows(controller, moment, reported["flows"])
    if moment.ends is None and "links" in reported:
        await until(lambda: reports.links(controller), lambda rows: same(rows, reported["links"]))
    await assert_clean_but_for_classes(net, controller)
    await assert_pings(net)

    undisturbed = FIRST[moment.release] | moment.moved
    for switch in order:
        job = await carry_out(controller, operations.undrain([switch], Options()))
        assert job.id not in [old["id"] for old in reported["jobs"]]
    if moment.down:
        await net.set_link(*moment.down, up=True)
        await until(lambda: paths(controller), lambda found: found == undisturbed)
    assert (drained(controller), paths(controller)) == ([], undisturbed)

    for row in reports.flows(controller):
        if row["match"]:
            await carry_out(controller, operations.release(row["src"], row["dst"], Options(), row["match"]))
    await assert_clean(net, controller)
    await assert_pings(net)


@each_moment_and_order
async def test_a_state_file(moment, order, tmp_path):
    reported, database = unpack(moment.release, f"sqlite-{moment.name}", tmp_path), tmp_path / "state.db"
    async with same_network(moment) as net, Controller(net.inventory, store=SqliteStore(database)) as controller:
        await assert_whole(net, [controller], moment, order, reported)
    with contextlib.closing(sqlite3.connect(database)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (FORMAT,)


@needs_etcd
@each_moment_and_order
async def test_the_state_in_etcd(moment, order, tmp_path):
    reported = unpack(moment.release, f"etcd-{moment.name}", tmp_path)
    async with restored_etcd(tmp_path) as (access, client), same_network(moment) as net:
        before = await contents(client)
        assert json.loads(before["meta"])["format"] == FORMATS[moment.release]
        assert ("state/load/a" in before) == (moment.release == "0.1.0")
        async with member(net, access, "east") as east, member(net, access, "west") as west:
            await assert_whole(net, [east, west], moment, order, reported)
        after = await contents(client)
        assert json.loads(after["meta"])["format"] == FORMAT and not [key for key in after if "load" in key]


@needs_etcd
@pytest.mark.parametrize("release", [release for release, number in FORMATS.items() if number < FORMAT])
async def test_etcd_is_upgraded_only_when_no_older_controller_runs_and_a_newer_format_is_refused(
    release, tmp_path, caplog
):
    unpack(release, "etcd-rest", tmp_path)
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
    update, plan = DATA / "0.1.0" / "update.json", DATA / "0.1.0" / "plan.json"
    command = [sys.executable, "-m", "hitless", "verify", update, plan, "--json"]
    verdict = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert set(json.loads(plan.read_text())["guarantees"]) <= set(verdict["guarantees"])
