"""Makes the files beside it with release 0.2.0, commit 3ca0983. It needs etcd, and is not run by the tests.

    git worktree add ../released 3ca0983
    cd ../released && PYTHONPATH=. python ../hitless/tests/released/data/0.2.0/make.py [MOMENT ...]

For each moment it keeps the SQLite files as a crash would leave them, or etcd's keys once the leases have run out,
and what that controller reported. A busy machine disturbs the measured delays and so the choice of paths. If an
assertion on a path fails, make that moment again.
"""

import asyncio
import contextlib
import json
import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import grpc

from controller.api import reports
from controller.cli import trials
from controller.network.state import GOAL
from controller.plan.files import update_from_json
from controller.store.base import FORMAT
from controller.store.etcd_client import EtcdAccess, rpc
from controller.store.sqlite import SqliteStore
from controller.update.intent import Options
from tests.live.clusters import members
from tests.live.groups import report
from tests.live.support import FAST, SLOW, connect, flowing, host, key, move, network, path_of, until, wired
from topo.formats.inventory import write_inventory
from topo.lab import open_network
from topo.lab.etcd import private_etcd

DATA = Path(__file__).parent
# There are four ways from a to d, so that two are left for a flow and its bypass when two are drained.
DELAYS = {"b": 20, "c": None, "e": 5, "f": 10}
BY_E, BY_F = ("a", "e", "d"), ("a", "f", "d")
GROUP = "239.0.0.1"
SWAP = {
    "format": 1,
    "links": [{"a": end, "b": way, "mbps": 1 if way in "bc" else 0.1} for way in DELAYS for end in "ad"],
    "flows": [
        {"name": "f", "src": "h1", "dst": "h2", "mbps": 0.7, "old": SLOW, "new": FAST},
        {"name": "g", "src": "h3", "dst": "h4", "mbps": 0.7, "old": FAST, "new": SLOW},
    ],
}
MOVE = SWAP | {"flows": SWAP["flows"][:1]}
FIELDS = {
    "flows": ("src", "dst", "match", "path", "limit_mbps", "kept", "home", "waypoints"),
    "hosts": ("ip", "mac", "switch", "port"),
    "links": ("a", "b", "state", "bypass", "failovers"),
}


class Scene:
    """Each of the MOMENTS is a method, which leads there from the end of `begin` and keeps the state."""

    def __init__(self, name, net, controller, database):
        self.name, self.net, self.controller, self.database = name, net, controller, database
        self.state, self.operations = controller.state, controller.operations

    async def begin(self):
        await connect(self.net, self.controller, ("h1", "h2"), ("h3", "h4"))
        await until(lambda: len(self.state.flows) == 4)
        assert path_of(self.controller, "h2", "h1") == FAST[::-1]
        await move(self.controller, "h1", "h2", SLOW)
        await move(self.controller, "h3", "h4", FAST)
        await self.done(self.operations.move("h4", "h3", None, Options(), keep=True, through=["f"]))
        await self.done(self.operations.move("h3", "h4", BY_E, Options(), match="udp:53"))
        await self.net.send("h4", report(host(self.net, "h4"), GROUP))
        await until(lambda: self.state.records["member"])

    async def rest(self):
        await self.done(self.keep_class(FAST))
        await self.drain("b", FAST)
        await self.drain("c", BY_E)
        assert (await move(self.controller, "h1", "h2", SLOW)).state == "refused"
        await self.bypasses_at_rest()
        await self.keep()

    async def cut(self):
        await self.net.set_link("a", "b", up=False)
        await until(lambda: path_of(self.controller, "h1", "h2") == FAST)
        await self.bypasses_at_rest()
        assert {"path": SLOW, "kept": False, "waypoints": ()} in self.state.records["home"].values()
        await self.keep()

    async def throttled(self):
        job = self.operations.apply(update_from_json(SWAP), Options())
        await self.keep_during(job, lambda flow: flow.limit_mbps is not None)

    async def tagged(self):
        job = self.operations.apply(update_from_json(MOVE), Options("two-phase", True))
        await self.keep_during(job, lambda flow: any(tag for _, tag in flow.rules))

    async def draining(self):
        await self.drain("b", FAST)
        await self.keep_during(self.operations.drain(["c"], Options()), first_flow_steps)

    async def undraining(self):
        await self.drain("b", FAST)
        await self.drain("c", BY_E)
        await self.keep_during(self.operations.undrain(["c"], Options()), first_flow_steps)

    async def splitting(self):
        await self.keep_during(self.keep_class(BY_F), lambda flow: flow.match and flow.step)

    async def releasing(self):
        await self.done(self.keep_class(BY_F))
        job = self.operations.release("h1", "h2", Options(), "tcp:80")
        await self.keep_during(job, lambda flow: flow.match and flow.step)

    async def undoing(self):
        """A drain fails, as its flip lands but is not answered."""
        session = self.state.switches["a"].session
        write = session.write

        async def land_and_fail(batch):
            answer = await write(batch)
            if self.state.in_step():
                raise grpc.aio.AioRpcError(grpc.StatusCode.DEADLINE_EXCEEDED, grpc.aio.Metadata(), grpc.aio.Metadata())
            return answer

        def on_its_way_back(flow):
            return self.state.record(GOAL)["undoing"] and first_flow_steps(flow) and flow.path != SLOW

        session.write = land_and_fail
        await self.keep_during(self.operations.drain(["b"], Options()), on_its_way_back, "failed")

    async def done(self, job):
        assert (await trials.ended(self.controller, job)).state == "done", job

    async def drain(self, switch, detour):
        await self.done(self.operations.drain([switch], Options()))
        assert path_of(self.controller, "h1", "h2") == detour

    def keep_class(self, path):
        return self.operations.move("h1", "h2", path, Options(), keep=True, match="tcp:80")

    async def bypasses_at_rest(self):
        await asyncio.sleep(3.5)
        catalogue = self.controller.failover.catalogue
        await until(lambda: catalogue.all and all(bypass.armed for bypass in catalogue.all.values()))

    async def keep_during(self, job, shows, end="done"):
        """Once a flow `shows` that the moment has come, no step writes anything until the state is kept."""
        land, keeping = self.controller.stepper._land, []

        async def keep_and_land(*step):
            if not keeping and any(map(shows, self.state.flows.values())):
                keeping.append(asyncio.ensure_future(self.keep(running=True)))
            await asyncio.gather(*keeping)
            return await land(*step)

        self.controller.stepper._land = keep_and_land
        await trials.ended(self.controller, job)
        assert keeping and job.state == end, job
        await keeping[0]

    async def keep(self, running=False):
        controller, store = self.controller, self.state.store
        await store.flush()
        assert bool(self.state.record(GOAL)) == running and self.state.records["member"]
        said = {
            kind: [{field: row[field] for field in fields} for row in getattr(reports, kind)(controller)]
            for kind, fields in FIELDS.items()
        }
        said["drained"] = [row["name"] for row in reports.switches(controller) if row["drained"]]
        said["jobs"] = controller.history.all()
        kind = "etcd" if store.shared else "sqlite"
        with zipfile.ZipFile(DATA / f"{kind}-{self.name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("reported.json", json.dumps(said, indent=1))
            if store.shared:
                page = await store.client._call(rpc.KVStub, "Range", rpc.RangeRequest(**store.client._range("")))
                pairs = sorted((pair for pair in page.kvs if not pair.lease), key=lambda pair: pair.mod_revision)
                archive.writestr("etcd.json", json.dumps({p.key.decode(): p.value.decode() for p in pairs}, indent=1))
            else:
                for path in self.database.parent.iterdir():
                    archive.write(path, path.name)


MOMENTS = "rest", "cut", "throttled", "tagged", "draining", "undraining", "splitting", "releasing", "undoing"


def first_flow_steps(flow):
    return flow.key == key("h1", "h2") and flow.step


async def make(name, shared):
    links = [link for way, delay in DELAYS.items() for link in ((f"a-{way}", 10, delay), (f"{way}-d", 10, None))]
    topology = network(links, "adad")
    topology.switches = {n: replace(s, domain="west" if n in "ab" else "east") for n, s in topology.switches.items()}
    async with contextlib.AsyncExitStack() as stack:
        database = Path(stack.enter_context(tempfile.TemporaryDirectory()), "state.db")
        net = await stack.enter_async_context(open_network(wired(topology), "memory"))
        write_inventory(net.inventory, DATA / "inventory.json")
        if shared:
            access = EtcdAccess((await stack.enter_async_context(private_etcd())).urls[0])
            controller = (await stack.enter_async_context(members(net, access)))["west"]
        else:
            controller = await stack.enter_async_context(trials.controlled(net, store=SqliteStore(database)))
        scene = Scene(name, net, controller, database)
        await scene.begin()
        async with flowing(net, [("h1", "h2", 50)], settle=1):
            await getattr(scene, name)()


def main():
    assert FORMAT == 2, "this must run with the code of release 0.2.0"
    for shared in (False, True):
        for name in sys.argv[1:] or MOMENTS:
            asyncio.run(make(name, shared))


if __name__ == "__main__":
    main()
