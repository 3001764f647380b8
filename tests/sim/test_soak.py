"""Seeded faults and moves, one upon another with no rest between. `--full` makes 1,000 of them."""

import asyncio
import contextlib
import itertools
import random

import networkx as nx

from controller.api import reports
from tests.sim import fabric, judge
from tests.sim.commands import Command
from tests.sim.lab import Lab, until, virtual
from tests.sim.traffic import Stream
from topo import lab as labs
from topo.errors import HitlessError

WEIGHTS = {"move": 8, "drain": 2, "ping": 3, "cut": 3, "fail_switch": 2, "swap": 0.5, "crash": 0.5, "mend": 7}


class Soak:
    def __init__(self, lab):
        self.lab, self.net, self.random = lab, lab.net, random.Random(5)
        self.graph = nx.Graph((link.a, link.b) for link in lab.topology.links)
        self.hosts = [host.name for host in lab.topology.hosts]
        self.broken = []  # how to mend each fault

    def submit(self, command):
        self.lab.machines[""].process.call(command.submit, self.lab.controller, {})

    async def crash(self):
        self.lab.machines[""].crash()
        self.lab.machines[""].start()
        assert await until(lambda: self.lab.controller, 1)

    async def move(self):
        src, dst = self.random.sample(self.hosts, 2)
        ends = (self.lab.rig.plugged[host].b.node for host in (src, dst))
        path = self.random.choice(list(nx.all_simple_paths(self.graph, *ends, 5)))
        scheduler = self.random.choice(["auto", "auto", "two-phase", "cscu", "fcfu"])
        self.submit(Command("move", {Stream(src, dst, 0): path}, scheduler=scheduler))

    async def drain(self):
        if drains := list(self.lab.controller.state.drains):
            self.submit(Command("undrain", place=drains[0]))
        else:
            self.submit(Command("drain", place=self.random.choice(list(self.graph.edges))[: self.random.randint(1, 2)]))

    async def ping(self):
        await self.net.ping(*self.random.sample(self.hosts, 2), timeout=0.02)

    async def cut(self):
        ends = self.random.choice(list(self.graph.edges))
        await self.net.set_link(*ends, up=False)
        self.broken.append((ends, lambda: self.net.set_link(*ends, up=True)))

    async def fail_switch(self):
        name, net = self.random.choice(list(self.graph)), self.net
        fail, mend = self.random.choice([(net.stop_switch, net.start_switch), (net.pause_switch, net.resume_switch)])
        if name not in dict(self.broken):
            await fail(name)
            self.broken.append((name, lambda: mend(name)))

    async def swap(self):
        await self.net.swap_hosts(*self.random.sample(self.hosts, 2))

    async def mend(self):
        if self.broken:
            await self.broken.pop(0)[1]()


@virtual
async def test_tables_end_as_intended_and_all_pairs_connected(full, caplog):
    async with Lab("torus:3x3", audit_interval=3, host_age=5) as lab:
        soak, net = Soak(lab), lab.net
        assert await net.pingall() == []
        traffic = await net.start_traffic([labs.Stream(a, b, 5) for a, b in itertools.pairwise([*soak.hosts, "h1"])])
        for event in soak.random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=1000 if full else 100):
            with contextlib.suppress(HitlessError):
                await getattr(soak, event)()
            await asyncio.sleep(soak.random.choice([0, 0.005, 0.03, 0.8]))
        while soak.broken:
            await soak.mend()
        controller = lab.controller
        assert await until(lambda: lab.ready and not controller.engine.queued, 120)
        await asyncio.sleep(10)
        assert await net.pingall() == []
        tally = sum(await traffic.stop())
        assert (tally.doubled, tally.changed) == (0, 0)
        tables = {name: fabric.read(switch) for name, switch in net.switches.items()}
        assert not list(judge.leftovers(lab.rig, reports.flows(controller), tables))
        assert {"move", "repair"} <= {job["kind"] for job in controller.history.all() if job["state"] == "done"}
        assert not any(controller.state.drain_on(flow.path) for flow in controller.state.flows.values())
        assert not [record.getMessage() for record in caplog.records if record.exc_info]
