"""A network of embedded switches and its controllers, in virtual time."""

import asyncio
import contextlib
import functools
import json
import logging
import random
from dataclasses import replace

from controller.api import reports
from controller.cluster.member import Member
from controller.core import Controller
from controller.p4rt.pipeline import Pipeline
from controller.settings import Settings
from controller.store.etcd import EtcdStore
from controller.store.queued import QueuedStore
from tests.sim import loop
from tests.sim.etcd import Etcd, Wires
from tests.sim.rpc import Channel, ControlNetwork
from topo.errors import HitlessError
from topo.formats import load_topology
from topo.lab.control_delay import control_delays
from topo.lab.memory.rig import MemoryRig
from topo.lab.network import Network, inventory_of
from topo.lab.options import Options
from topo.wiring import wire

log = logging.getLogger("simulation")

LONGEST_TEST = 3600  # virtual seconds
DISK_SECONDS = (0.0002, 0.01)

pipeline = functools.cache(Pipeline)


def virtual(test):
    """Makes an `async def` test run in virtual time."""

    @functools.wraps(test)
    def run(**arguments):
        loop.run(asyncio.wait_for(test(**arguments), LONGEST_TEST), random.Random(0))

    return run


@contextlib.asynccontextmanager
async def simulated(topology, **settings):
    """A ready network and its one controller, like `tests.live.support.lab`, for a test that is `virtual`."""
    settings.setdefault("audit_interval", 600)
    async with Lab(topology, **settings) as lab:
        yield lab.net, lab.controller


async def until(holds, seconds, pause=0.02):
    """Whether `holds()` came true in time."""
    deadline = loop.now() + seconds
    while not holds():
        if loop.now() > deadline:
            return False
        await asyncio.sleep(pause)
    return True


class Lab:
    """`topology` may be a spec, such as "ring:4". If it has domains, each gets a controller, with `settings`."""

    def __init__(self, topology, shaped=True, control_delay=None, program=None, **settings):
        """Unless it is `shaped`, only the controller knows of capacities and loss, and links carry every frame.

        `control_delay` is as for `open_network`, and `program` is the path of a build with hooks.
        """
        self.topology = wire(load_topology(topology) if isinstance(topology, str) else topology)
        self.random = asyncio.get_running_loop().random
        self.settings, self.pipeline = settings, pipeline(program)
        self.control_delays = control_delays(self.topology, control_delay, None)
        self.control = ControlNetwork(self.random)
        links, parallel = (
            [link if shaped else replace(link, mbps=None, loss=None) for link in cables]
            for cables in (self.topology.links, self.topology.parallel)
        )
        self.rig = _Rig(replace(self.topology, links=links, parallel=parallel), Options(), self.control.make_server)
        domains = sorted({switch.domain for switch in self.topology.switches.values() if switch.domain})
        self.store = Etcd(self.random) if domains else Disk(self.random)
        self.peers = Wires(self.random)
        self.machines = {name: Machine(self, name) for name in domains or [""]}

    async def __aenter__(self):
        self.inventory = inventory_of(self.topology, await self.rig.start(lambda started, total: None))
        self.control.delays = {self.inventory.switches[s].address: ms / 1000 for s, ms in self.control_delays.items()}
        self.net = Network(self.topology, "memory", self.rig, self.inventory, self.rig.switches, Options())
        for machine in self.machines.values():
            machine.start()
        assert await until(lambda: self.ready, 30), "the network does not get ready"
        return self

    async def __aexit__(self, *_):
        for machine in self.machines.values():
            machine.crash()
        await self.rig.close()

    @property
    def controller(self):
        return next(iter(self.machines.values())).controller

    @property
    def ready(self):
        controllers = [machine.controller for machine in self.machines.values()]
        return all(each and each.ready and len(reports.hosts(each)) >= len(self.topology.hosts) for each in controllers)


class _Rig(MemoryRig):
    def _keep_port(self, name):
        """No other lab can take a simulated port."""


class Machine:
    """Runs one controller, as `hitless run` does."""

    def __init__(self, lab, name):
        self._lab = lab
        self.name = name
        self.process = None
        self.controller = None  # while it serves
        self.channels = []

    def start(self):
        self.process = loop.Process()
        self._lab.peers.mend(self.name)
        self._main = self.process.call(asyncio.create_task, self._serve())

    async def stop(self):
        """Like SIGTERM."""
        self._main.cancel()
        await asyncio.wait([self._main])
        await asyncio.sleep(0.001)  # for its last answers
        self.crash()

    def crash(self):
        """Like `kill -9`: nothing of it runs again, and its connections close."""
        self.process.freeze()
        self.controller = None
        self._lab.peers.crash(self.name)
        while self.channels:
            self.channels.pop().hang_up()

    async def _serve(self):
        """A controller that was expelled joins anew. One that cannot start is tried again, as by a service manager."""
        while True:
            try:
                async with self._make() as controller:
                    self.controller = controller
                    await controller.cluster.expelled.wait()
                    self.controller = None
            except HitlessError as error:
                log.info("%s cannot start: %s", self.name, error)
                await asyncio.sleep(1)
            except Exception:
                log.exception("the controller ended")
                return

    def _make(self):
        lab = self._lab
        settings = Settings(seed=lab.random.getrandbits(32), **lab.settings)
        if not self.name:
            dial = functools.partial(self._dial, None)
            return Controller(lab.inventory, settings, _DiskStore(lab.store), lab.pipeline, dial=dial)
        client = lab.store.client(self.name)
        store = EtcdStore(client, self.name)
        member = Member(lab.inventory, store, lab.peers.transport(self.name))
        return Controller(lab.inventory, settings, store, lab.pipeline, member, functools.partial(self._dial, client))

    def _dial(self, owner, address, tls):
        self.channels.append(channel := Channel(self._lab.control, address, owner))
        return channel


class Disk:
    """The state file. Like SQLite, it takes all of a transaction or nothing."""

    def __init__(self, random):
        self._random = random
        self.records = {}
        self.full = False

    async def write(self, records):
        await asyncio.sleep(self._random.uniform(*DISK_SECONDS))
        if self.full:
            raise HitlessError("cannot write the state file: database or disk is full")
        for name, record in records.items():
            self.records.pop(name, None)
            if record is not None:
                self.records[name] = json.dumps(record)
        await asyncio.sleep(self._random.uniform(*DISK_SECONDS))


class _DiskStore(QueuedStore):
    def __init__(self, disk):
        super().__init__()
        self._disk = disk

    async def open(self, tasks, on_record):
        for name, text in self._disk.records.items():
            on_record(name, json.loads(text))
        await super().open(tasks, on_record)

    async def _commit(self, records):
        await self._disk.write(records)
