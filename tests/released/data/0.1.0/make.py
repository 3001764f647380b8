"""Makes the files beside it with release 0.1.0, commit 422e09a. It needs etcd, and is not run by the tests.

    git worktree add ../released 422e09a
    cd ../released && PYTHONPATH=. python ../hitless/tests/released/data/0.1.0/make.py

For each moment it keeps the SQLite files as a crash would leave them, or etcd's keys once the leases have run out,
and what that controller reported.
"""

import asyncio
import contextlib
import json
import subprocess
import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

from controller.api import reports
from controller.cli.trials import ended
from controller.cluster.member import Member
from controller.core import Controller
from controller.plan.files import update_from_json
from controller.settings import Settings
from controller.store.base import FORMAT
from controller.store.etcd_client import EtcdAccess
from controller.store.sqlite import SqliteStore
from controller.update.planning import Options
from tests.live.support import FAST, SLOW, connect, diamond, flowing, move, until, wired
from topo.formats.inventory import write_inventory
from topo.lab import open_network
from topo.lab.etcd import private_etcd

DATA = Path(__file__).parent
SWAP = {
    "format": 1,
    "links": [{"a": a, "b": b, "mbps": 1} for a, b in ("ab", "bd", "ac", "cd")],
    "flows": [
        {"name": "f", "src": "h1", "dst": "h2", "mbps": 0.7, "old": SLOW, "new": FAST},
        {"name": "g", "src": "h3", "dst": "h4", "mbps": 0.7, "old": FAST, "new": SLOW},
    ],
}
MOVE = SWAP | {"flows": SWAP["flows"][:1]}


# For each moment in an update: how the update starts, and which flow shows that the moment has come.
UPDATES = {
    "throttled": (
        lambda orders: orders.apply(update_from_json(SWAP), Options()),
        lambda flow: flow.limit_mbps is not None,
    ),
    "tagged": (
        lambda orders: orders.apply(update_from_json(MOVE), Options("two-phase", True)),
        lambda flow: any(tag for _, tag in flow.rules),
    ),
    "draining": (lambda orders: orders.drain(["b"], Options()), lambda flow: not flow.settled),
}


async def keep(name, controller, database):
    view = controller.view
    await view.store.flush()
    said = {
        "flows": [{key: row[key] for key in ("src", "dst", "path", "limit_mbps")} for row in reports.flows(controller)],
        "hosts": [{key: row[key] for key in ("ip", "mac", "switch", "port")} for row in reports.hosts(controller)],
        "drained": [row["name"] for row in reports.switches(controller) if row["drained"]],
        "jobs": sorted(view.records["job"].values(), key=lambda job: job["submitted"]),
    }
    assert bool(view.records["update"].keys() == {"step", "goal"}) == (name != "rest")
    kind = "etcd" if view.store.shared else "sqlite"
    with zipfile.ZipFile(DATA / f"{kind}-{name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("reported.json", json.dumps(said, indent=1))
        if view.store.shared:
            pairs = (await view.store.client.snapshot()).kvs
            pairs = sorted((pair for pair in pairs if not pair.lease), key=lambda pair: pair.mod_revision)
            archive.writestr("etcd.json", json.dumps({p.key.decode(): p.value.decode() for p in pairs}, indent=1))
        else:
            for path in database.parent.iterdir():
                archive.write(path, path.name)


async def make(name, shared):
    topology = diamond(20, mbps=10, hosts="adad")
    topology.switches = {n: replace(s, domain="west" if n in "ab" else "east") for n, s in topology.switches.items()}
    async with contextlib.AsyncExitStack() as stack:
        database = Path(stack.enter_context(tempfile.TemporaryDirectory()), "state.db")
        net = await stack.enter_async_context(open_network(wired(topology), "memory"))
        write_inventory(net.inventory, DATA / "inventory.json")
        if shared:
            access = EtcdAccess((await stack.enter_async_context(private_etcd())).urls[0])
            controllers = [Member(net.inventory, Settings(), access, domain) for domain in ("east", "west")]
        else:
            controllers = [Controller(net.inventory, Settings(), SqliteStore(database))]
        for controller in controllers:
            await stack.enter_async_context(controller)
        await until(lambda: all(each.ready and len(each.view.hosts) == 4 for each in controllers))
        await connect(net, controller, ("h1", "h2"), ("h3", "h4"))
        await until(lambda: len(controller.view.flows) == 4)
        await move(controller, "h1", "h2", SLOW)
        await move(controller, "h3", "h4", FAST)
        async with flowing(net, [("h1", "h2", 50)], settle=2.5 if shared else 0.2):
            if name == "rest":
                await ended(controller, controller.orders.drain(["b"], Options()))
                await move(controller, "h1", "h2", SLOW)  # which is refused
                return await keep(name, controller, database)
            start, shows = UPDATES[name]
            land, kept = controller.stepper._land, []

            async def keep_and_land(*step):
                if not kept and any(map(shows, controller.view.flows.values())):
                    kept.append(await keep(name, controller, database))
                return await land(*step)

            controller.stepper._land = keep_and_land
            job = await ended(controller, start(controller.orders))
            assert kept and job.state == "done", job


def main():
    assert FORMAT == 1, "this must run with the first release's code"
    for shared in (False, True):
        for name in ("rest", *UPDATES):
            asyncio.run(make(name, shared))
    (DATA / "update.json").write_text(json.dumps(SWAP) + "\n")
    with (DATA / "plan.json").open("w") as plan:
        subprocess.run(
            [sys.executable, "-m", "hitless", "plan", DATA / "update.json", "--json"], stdout=plan, check=True
        )


if __name__ == "__main__":
    main()
