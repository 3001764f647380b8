"""Connections to single switches: what goes wrong with them, and what the controller says."""

import asyncio
import contextlib
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from controller.api import reports
from controller.core import Controller
from controller.network import frames, rules
from controller.network.rules import LINKS_GROUP
from controller.p4rt.diagnosis import examine_all
from controller.p4rt.pipeline import FOR_MULTICAST, Pipeline
from controller.p4rt.session import Session
from controller.p4rt.switch import GROUPS, WriteError, copy_to
from controller.settings import Settings
from tests.live.certificates import make_certificates
from tests.live.support import connect, count, declare, lab, tables, until
from topo.formats.inventory import write_inventory
from topo.inventory import Device, Inventory, Tls
from topo.lab.processes import end, free_port, spawn
from topo.softswitch import ServerTls, SoftSwitch

ROOT = Path(__file__).parents[2]


@pytest.fixture(params=["embedded", "bmv2"])
def kind(request):
    if request.param == "bmv2" and not shutil.which("simple_switch_grpc"):
        pytest.skip("simple_switch_grpc is not on PATH")
    return request.param


@contextlib.asynccontextmanager
async def lone_switch(kind, cpu_port=255, certificates=None):
    """An inventory of one switch that has no ports."""
    address = f"127.0.0.1:{free_port()}"
    files = [certificates / name for name in ("server.pem", "server.key", "ca.pem")] if certificates else []
    async with contextlib.AsyncExitStack() as stack:
        if kind == "embedded":
            switch = SoftSwitch(7, lambda port, frame: None, cpu_port)
            await switch.start(address, ServerTls(*map(Path.read_bytes, files)) if files else None)
            stack.push_async_callback(switch.stop)
        else:
            options = ["--grpc-server-addr", address, *(["--cpu-port", "255"] if cpu_port else [])]
            for name, path in zip(("cert", "key", "cacert"), files, strict=False):
                options += [f"--grpc-server-{name}", path]
            options += ["--grpc-server-ssl", "--grpc-server-with-client-auth"] if files else []
            command = ["simple_switch_grpc", "--no-p4", "--device-id", "7", "--", *options]
            stack.push_async_callback(end, await spawn(*command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        yield Inventory({"s1": Device("s1", address, 7, (1, 2))})


async def problem(controller, text):
    await until(lambda: reports.switches(controller)[0]["problem"], lambda said: text in said)


async def check(inventory):
    ((_, state, remark),) = await examine_all(inventory, Pipeline())
    return f"{state}: {remark}"


async def test_writes_can_be_repeated_and_fail_one_by_one(kind):
    async with lone_switch(kind) as inventory, Controller(inventory) as controller:
        await until(lambda: controller.ready)
        switch, (a, b, c) = controller.state.switches["s1"], (rules.route_key((1, 2), tag) for tag in range(3))
        await declare(controller, "s1", {a: ("forward", (1, 0)), b: ("forward", (1, 0))})
        switch.reconciler.installed |= {c: ("forward", (1, 0))}
        del switch.reconciler.installed[a]
        too_wide = rules.route_key((1, 2), 1 << 16)
        with pytest.raises(WriteError, match="s1: a write to routes was refused") as failure:
            await declare(
                controller, "s1", {too_wide: ("forward", (1, 0)), a: ("forward", (2, 0)), c: ("forward", (2, 5))}
            )
        assert failure.value.keys == {too_wide}
        routes = {key: action for key, action in (await switch.session.read_entries()).items() if key[0] == "routes"}
        assert routes == {a: ("forward", (2, 0)), c: ("forward", (2, 5))}


async def test_a_wrong_device_id(kind):
    async with lone_switch(kind) as inventory:
        async with Controller(inventory) as controller:
            await until(lambda: controller.ready)
        inventory.switches["s1"] = replace(inventory.switches["s1"], device_id=8)
        async with Controller(inventory) as controller:
            await problem(controller, "has no device 8")
        inventory.switches["s1"] = replace(inventory.switches["s1"], device_id=7)
        assert await check(inventory) == "ok: runs this program, and has no controller"


async def test_a_missing_cpu_port(kind, monkeypatch):
    monkeypatch.setattr("controller.timing.PROBE", 0.1)
    async with lone_switch(kind, cpu_port=None) as inventory:
        async with Controller(inventory) as controller:
            await problem(controller, "--cpu-port 255")
            assert not controller.ready
        await until(lambda: check(inventory), lambda said: said.startswith("wrong: it sends no packet-ins"))


async def test_another_primary_and_its_pipeline(kind, caplog):
    foreign = Pipeline()
    foreign.cookie = 5
    async with lone_switch(kind) as inventory:
        await until(lambda: check(inventory), lambda said: "has no pipeline yet" in said)
        async with Controller(inventory, Settings(audit_interval=0.2)) as controller:
            await until(lambda: controller.ready)
            await declare(controller, "s1", {(GROUPS, (LINKS_GROUP,)): copy_to(1)})  # so that heartbeats go to port 1
            async with Controller(inventory) as second:
                await problem(second, "another P4Runtime client is its primary")
            assert "under a controller" in await check(inventory) and controller.ready
            async with Session(inventory.switches["s1"], None, foreign, 9 << 64) as intruder:
                assert await intruder.arbitrate()
                await intruder.push_pipeline()
                await problem(controller, "another P4Runtime client is its primary")
            await until(lambda: controller.ready)
            assert "s1 runs a pipeline that does not match" in caplog.text
            reports_of_silence = count(controller, "packet_ins")
            controller.state.switches["s1"].inject(frames.heartbeat(1 << 1))
            await until(lambda: count(controller, "packet_ins") > reports_of_silence)
            await controller.prober.echo("s1", 20)  # which comes behind any copy of that report
            assert count(controller, "packet_ins") == reports_of_silence + 2


async def test_tls_with_a_client_certificate(kind, tmp_path):
    make_certificates(tmp_path)
    async with lone_switch(kind, certificates=tmp_path) as inventory:
        inventory.tls = Tls(tmp_path / "ca.pem", tmp_path / "client.pem", tmp_path / "client.key")
        async with Controller(inventory) as controller:
            await until(lambda: controller.ready)
        for inventory.tls in (None, Tls(tmp_path / "ca.pem"), Tls(tmp_path / "client.pem")):
            said = await check(inventory)
            assert said.startswith("wrong") and "TLS" in said


@pytest.mark.skipif(not (ROOT / ".venv-shell/installed").exists(), reason="run `make .venv-shell/installed` first")
async def test_make_shell_reads_the_installed_rules(switch, tmp_path):
    async def flow_tables(net):
        """Those for multicast still change by themselves, as the first trees are retired."""
        return {
            (name, key, action)
            for name, entries in (await tables(net)).items()
            for key, action in entries.items()
            if key[0] not in (*FOR_MULTICAST, GROUPS)
        }

    async with lab("linear:2", switch) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        write_inventory(net.inventory, tmp_path / "inventory.json")
        before = await flow_tables(net)
        command = ["make", "-s", "-o", ".venv/installed", "shell", "SWITCH=s2", f"INVENTORY={tmp_path}/inventory.json"]
        pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        shell = await asyncio.create_subprocess_exec(
            *command, cwd=ROOT, env=os.environ | {"IPYTHONDIR": str(tmp_path)}, **pipes
        )
        said, _ = await shell.communicate(b"table_entry['routes'].read(lambda entry: print(entry))\nexit\n")
        assert b"forwarding.forward" in said and rb"\\x0a\\x00\\x00\\x02" in said, said
        assert await flow_tables(net) == before and controller.ready
