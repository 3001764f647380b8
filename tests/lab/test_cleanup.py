"""A lab touches nothing of the machine's, and leaves nothing."""

import asyncio
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys

import pytest

from tests.lab.static import forwarding, line
from tests.lab.watching import asleep, marked, until
from topo.errors import HitlessError
from topo.lab import best_backend, open_network, why_unavailable
from topo.lab.processes import end, free_port, spawn

needs_mininet = pytest.mark.skipif(bool(why_unavailable("embedded")), reason=str(why_unavailable("embedded")))

WITH_A_DAEMON = """
import asyncio, dataclasses
from tests.lab.static import line
from topo.lab import best_backend, open_network

async def main():
    topology = line({"delay_ms": 1})
    topology.hosts[0] = dataclasses.replace(topology.hosts[0], commands=("setsid nohup sleep 100 >/dev/null 2>&1 &",))
    async with open_network(topology, best_backend()) as net:
        print(net.inventory.switches["s1"].address.split(":")[0], flush=True)
        await asyncio.sleep(100)

try:
    asyncio.run(main())
except KeyboardInterrupt:
    pass
"""
WITH_A_CHILD = """
import asyncio
from topo.lab.processes import spawn

async def main():
    await spawn("sh", "-c", "echo started; exec sleep 100")
    await asyncio.sleep(100)

asyncio.run(main())
"""


def routes():
    return subprocess.check_output(["ip", "-4", "route", "show", "table", "all"], text=True)


async def start(code, mark, root):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": root, "env": {**os.environ, "MARK": mark}}
    process = await spawn(sys.executable, "-c", code, **options)
    return process, (await process.stdout.readline()).decode().strip()


@needs_mininet
@pytest.mark.parametrize("ending", ["Ctrl-C", "kill -9"])
async def test_nothing_is_left(ending, pytestconfig):
    mark = secrets.token_hex(8)
    lab, address = await start(WITH_A_DAEMON, mark, pytestconfig.rootpath)
    try:
        await until(lambda: f"{address} " in routes() and len(marked(mark)) >= 8)
        assert "s1-eth1" not in dict(socket.if_nameindex()).values()
        if ending == "Ctrl-C":
            await until(lambda: asleep(mark))  # Python misses a signal that comes just before it waits
            os.killpg(lab.pid, signal.SIGINT)
            assert (await lab.communicate())[1] == b""
            assert f"{address} " not in routes() and not marked(mark)
        else:
            lab.kill()
            await until(lambda: not marked(mark) and f"{address} " not in routes())
    finally:
        await end(lab)


@needs_mininet
async def test_two_labs_do_not_meet():
    async with forwarding(line({}), best_backend()) as one, forwarding(line({}), best_backend()) as other:
        await one.set_link("s1", "s2", False)
        async with one.capture("h2") as frames:
            assert await other.pingall() == []
            assert await one.ping("h1", "h2", timeout=0.05) is None
        assert frames == []


@needs_mininet
@pytest.mark.parametrize(
    ("first", "said"), [("", "does not run"), ('[ "$1" = --version ] && exit', r"did not start as switch s\d")]
)
def test_a_switch_that_cannot_start_says_why(first, said, tmp_path, monkeypatch):
    (tmp_path / "simple_switch_grpc").write_text(f"#!/bin/sh\n{first}\necho libbm.so is missing >&2; exit 127\n")
    (tmp_path / "simple_switch_grpc").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("MARK", mark := secrets.token_hex(8))

    async def run():
        with pytest.raises(HitlessError, match=f"{said}: libbm.so is missing"):
            async with open_network(line({}), "bmv2"):
                pass

    asyncio.run(run())
    assert not marked(mark)


def test_a_missing_backend_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    assert ("sudo" if sys.platform == "linux" else "Linux") in why_unavailable("bmv2")
    assert best_backend() == "memory"


@pytest.mark.skipif(not shutil.which("setpriv"), reason="needs setpriv, from util-linux")
async def test_a_child_dies_with_its_parent(pytestconfig):
    mark = secrets.token_hex(8)
    parent, _ = await start(WITH_A_CHILD, mark, pytestconfig.rootpath)
    await until(lambda: len(marked(mark)) == 2)
    parent.kill()
    await until(lambda: not marked(mark))
    await parent.communicate()


def test_free_ports_can_be_served_and_do_not_repeat():
    ports = [free_port() for _ in range(300)]
    assert len(set(ports)) == 300
    socket.create_server(("127.0.0.1", ports[0])).close()
