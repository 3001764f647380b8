"""Several controllers in the test's own process, and ways to trouble their etcd."""

import asyncio
import contextlib
import os
import shutil
import subprocess
from dataclasses import replace

import pytest

from controller.cli.client import split_address
from controller.cluster.member import Member
from controller.cluster.transport import Tcp
from controller.core import Controller
from controller.settings import Settings
from controller.store.etcd import EtcdStore
from controller.store.etcd_client import EtcdClient
from controller.tasks import Tasks
from tests.live.support import network, until

QUICK = ["--heartbeat-interval=20", "--election-timeout=200", "--bcrypt-cost=4"]  # options of etcd


def two_domains(mbps=None):
    topology = network([("a-b", mbps, 40), *((ends, mbps, None) for ends in ("b-d", "a-c", "c-d"))], "adbcad")
    topology.switches = {n: replace(s, domain="west" if n in "ab" else "east") for n, s in topology.switches.items()}
    return topology


@contextlib.asynccontextmanager
async def members(net, access, **settings):
    """A ready controller for each domain, by its name."""
    async with contextlib.AsyncExitStack() as stack:
        controllers = {}
        for name in sorted({device.domain for device in net.inventory.switches.values()}):
            store = EtcdStore(EtcdClient(access), name)
            member = Member(net.inventory, store, Tcp(store.client.addresses[0]))
            controller = Controller(net.inventory, Settings(**settings), store, cluster=member)
            controllers[name] = await stack.enter_async_context(controller)
        hosts = len(net.topology.hosts)
        await until(lambda: all(each.ready and len(each.state.hosts) == hosts for each in controllers.values()))
        yield controllers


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


async def etcdctl(etcd, *commands, options=()):
    if not shutil.which("etcdctl"):
        pytest.skip("etcdctl is not on PATH")
    for command in commands:
        words = ["etcdctl", f"--endpoints={etcd.urls[0]}", "--command-timeout=30s", *options, *command.split()]
        await asyncio.to_thread(
            subprocess.run, words, check=True, capture_output=True, env={"PATH": os.environ["PATH"]}
        )


class Cable:
    """A relay in front of an etcd member. While it is cut, new connections are accepted and get no answer."""

    def __init__(self, url):
        self._target = split_address(url)
        self._whole = asyncio.Event()
        self._writers = []
        self._tasks = Tasks()
        self.mend = self._whole.set

    async def __aenter__(self):
        self.mend()
        self._server = await asyncio.start_server(
            lambda *ends: self._tasks.spawn(self._relay(*ends)) and None, "127.0.0.1", 0
        )
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        await self._tasks.close()

    def cut(self):
        self._whole.clear()
        while self._writers:
            self._writers.pop().transport.abort()

    async def _relay(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            await self._whole.wait()
            far_reader, far_writer = await asyncio.open_connection(*self._target)
            self._writers += [writer, far_writer]
            await asyncio.gather(self._pipe(reader, far_writer), self._pipe(far_reader, writer))

    async def _pipe(self, reader, writer):
        with contextlib.closing(writer):
            while data := await reader.read(65536):
                writer.write(data)
