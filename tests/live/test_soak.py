"""Seeded faults and moves, one upon another. `--full` makes 1,000 of them."""

import asyncio
import contextlib
import itertools
import random

import networkx as nx

from controller.core import Controller
from controller.settings import Settings
from controller.store.sqlite import SqliteStore
from controller.update.planning import Options
from tests.live.support import assert_clean, until, wired
from topo.errors import HitlessError
from topo.lab import Stream, open_network

SETTINGS = Settings(heartbeat_interval=0.04, audit_interval=1, poll_interval=0.3, host_age=2)


class Soak:
    def __init__(self, net, state):
        self.net, self.state, self.rng = net, state, random.Random(5)
        self.graph = nx.Graph((link.a, link.b) for link in net.topology.links)
        self.hosts = [host.name for host in net.topology.hosts]
        self.broken = []  # how to mend each fault

    async def start(self):
        self.controller = await Controller(self.net.inventory, SETTINGS, SqliteStore(self.state)).__aenter__()

    async def crash(self):
        await self.controller.tasks.close()
        store = self.controller.state.store
        store._queued.clear()
        await store.close()
        await self.start()

    async def move(self):
        src, dst = (self.controller.state.find_host(name) for name in self.rng.sample(self.hosts, 2))
        path = self.rng.choice(list(nx.all_simple_paths(self.graph, src.switch, dst.switch, 5)) or [[src.switch]])
        scheduler = self.rng.choice(["auto", "auto", "two-phase", "cscu", "fcfu"])
        names = (self.controller.state.label(host.ip) for host in (src, dst))
        self.controller.operations.move(*names, path, Options(scheduler))

    async def drain(self):
        drains = list(self.controller.state.drains)
        if drains:
            self.controller.operations.undrain(drains[0], Options())
        else:
            self.controller.operations.drain(
                self.rng.choice(list(self.graph.edges))[: self.rng.randint(1, 2)], Options()
            )

    async def ping(self):
        await self.net.ping(*self.rng.sample(self.hosts, 2), timeout=0.02)

    async def cut(self):
        ends = self.rng.choice(list(self.graph.edges))
        await self.net.set_link(*ends, up=False)
        self.broken.append((ends, lambda: self.net.set_link(*ends, up=True)))

    async def fail_switch(self):
        name, net = self.rng.choice(list(self.graph)), self.net
        fail, mend = self.rng.choice([(net.stop_switch, net.start_switch), (net.pause_switch, net.resume_switch)])
        if name not in dict(self.broken):
            await fail(name)
            self.broken.append((name, lambda: mend(name)))

    async def swap(self):
        await self.net.swap_hosts(*self.rng.sample(self.hosts, 2))

    async def mend(self):
        if self.broken:
            await self.broken.pop(0)[1]()


async def test_tables_end_as_intended_and_all_pairs_connected(tmp_path, full, monkeypatch):
    monkeypatch.setattr("controller.network.discovery.HOLD_DOWN_SECONDS", (0.1, 0.5))
    async with open_network(wired("torus:3x3"), "memory") as net:
        soak = Soak(net, tmp_path / "state.db")
        await soak.start()
        try:
            await until(lambda: soak.controller.ready)
            assert await net.pingall() == []
            traffic = await net.start_traffic([Stream(a, b, 20) for a, b in itertools.pairwise([*soak.hosts, "h1"])])
            weights = {
                "move": 8,
                "drain": 2,
                "ping": 3,
                "cut": 3,
                "fail_switch": 2,
                "swap": 0.5,
                "crash": 0.5,
                "mend": 7,
            }
            for event in soak.rng.choices(list(weights), list(weights.values()), k=1000 if full else 60):
                with contextlib.suppress(HitlessError):
                    await getattr(soak, event)()
                await asyncio.sleep(soak.rng.choice([0, 0.005, 0.03, 0.25]))
            while soak.broken:
                await soak.mend()
            controller = soak.controller
            await until(lambda: controller.ready and not controller.executor.queued, seconds=60)
            await until(net.pingall, lambda failed: not failed, seconds=60)
            tally = sum(await traffic.stop())
            assert (tally.doubled, tally.changed) == (0, 0)
            await assert_clean(net, controller)
            assert {"move", "repair"} <= {job["kind"] for job in controller.history.all() if job["state"] == "done"}
            assert not any(controller.state.drain_on(flow.path) for flow in controller.state.flows.values())
        finally:
            await soak.controller.__aexit__()
