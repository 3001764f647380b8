"""A lab from its start to the end of its prompt."""

import asyncio
import contextlib
import logging
import os
import re
import shlex
import socket
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path

from controller.api.server import bind
from controller.cli.client import DEFAULT_API, split_address
from controller.cli.lab_control import Controllers, Deploy
from controller.cli.labs import describe
from controller.cli.output import counted, say
from controller.cli.progress import Progress
from controller.p4rt.program import Program
from topo.errors import HitlessError, InputError
from topo.graph import Topology
from topo.inventory import Inventory
from topo.lab import Backend, Network, access
from topo.lab.bmv2 import inspect_build
from topo.lab.etcd import private_etcd
from topo.lab.folders import give_to_user, scratch_folder
from topo.lab.options import Script
from topo.lab.processes import free_port
from topo.lab.survey import Survey

log = logging.getLogger(__name__)

LISTED_SWITCHES = 8  # the inventory has all
CONGESTION_CONTROL = Path("/proc/sys/net/ipv4/tcp_congestion_control")
_QDEPTH = re.compile(rb'"(value|target)":\["standard_metadata","(enq|deq)_qdepth"\]')
OPENFLOW_COMMANDS = ("ovs-vsctl", "ovs-ofctl", "ovs-dpctl", "ovs-appctl", "dpctl", "ofdatapath", "ofprotocol")


async def run_lab(
    source: Topology | Script,
    backend: Backend,
    options: list[str] | None,
    deploy: Deploy,
    domains: int | None,
    script: Path | None,
    logs: Path | None,
    forwards: Sequence[access.Forward],
    open_lab: Callable[..., contextlib.AbstractAsyncContextManager[Network]],
) -> int:
    """`options` are those of `hitless run`; None starts no controller. Returns the prompt's exit status.

    `open_lab` is `open_network`, with the user's choices filled in.
    """
    api = choose_api(listen=options is not None)
    if isinstance(source, Topology):
        _introduce(source, backend)
    async with contextlib.AsyncExitStack() as stack:
        folder, progress = stack.enter_context(scratch_folder(access.FOLDER_PREFIX)), Progress()
        give_to_user(folder)  # whose own `hitless run` keeps its state beside the inventory
        env = {"HITLESS_API": api, "PATH": os.pathsep.join([str(folder / "bin"), os.environ.get("PATH", os.defpath)])}
        refused = stack.enter_context(_own_commands(folder / "bin"))
        if domains:
            etcd = await stack.enter_async_context(private_etcd(1, ["--auto-compaction-retention=10m"]))
            env["HITLESS_ETCD"] = etcd.urls[0]
        warned = source.notes if isinstance(source, Topology) else ()
        controllers = Controllers(folder, options, deploy, api, warned, env.get("HITLESS_ETCD"), domains or 1, progress)
        env["HITLESS_INVENTORY"] = str(controllers.inventory)

        def find(host: str) -> tuple[int, str | None]:
            assert net.pid
            return access.shell_of(net.pid, host), next((h.ip for h in net.inventory.hosts if h.name == host), None)

        opening = open_lab(source, backend, logs=logs, spare_logs=folder / "switches", progress=progress.switches)
        net = await stack.enter_async_context(opening)
        stack.push_async_callback(controllers.stop)
        assert net.pid and net.survey
        access.announce(folder, api, net.pid)
        for forward in forwards:
            await stack.enter_async_context(access.forwarding(forward, find))

        async def follow(survey: Survey) -> None:
            first = bool(survey.inventory.switches) and not controllers.inventory.exists()
            if first:
                if isinstance(source, Script):
                    _introduce(net.topology, backend)
                for forward in forwards:
                    find(forward.host)
                    say(f"127.0.0.1:{forward.port} leads to port {forward.host_port} of {forward.host}")
                say(f"inventory: {controllers.inventory}\nswitches' logs: {net.options.logs}{_what_logs_lack(net)}")
                if net.options.conventions and net.options.conventions.ports:
                    _list_switches(survey.inventory)
            await controllers.follow(survey)
            if first and controllers.deployment and controllers.deployment.pipeline is None:
                say(controllers.deployment.remark)
                if net.options.conventions:
                    warn_of_bbr(controllers.deployment.programs.values())
            elif first:
                for title, child in controllers.children.items():
                    say(f"{title}: API and map at http://{child.api.address}, log in {child.log}")

        await follow(net.survey)
        net.on_change = follow
        if options is not None:
            await net.start_tasks(env)
        elif net.options.conventions and net.options.conventions.tasks:
            log.warning("ignored the file's tasks and scripts, since with --no-controller the switches have no program")
        status = await net.prompt(env, script)
    return status or int(bool(refused))


def _introduce(topology: Topology, backend: Backend) -> None:
    parts = {"switch": topology.switches, "link": [*topology.links, *topology.parallel], "host": topology.hosts}
    counts = ", ".join(counted(len(items), noun) for noun, items in parts.items())
    say(f"{topology.name}: {counts}; {describe(backend)}")


def _what_logs_lack(net: Network) -> str:
    """Of those that a lab file asks for, which under its own tool have each step of each packet."""
    conventions = net.options.conventions
    if net.options.trace or not (conventions and any(setup.log for setup in conventions.switches.values())):
        return ""
    if net.backend == "bmv2" and not inspect_build().logging:
        return ", without packets' steps, since this BMv2 has no logging macros"
    return "" if net.backend == "bmv2" and net.options.foreign else "; --trace adds packets' steps"


def warn_of_bbr(programs: Iterable[Program]) -> None:
    """Hosts take the machine's TCP, and a course's lab that watches queues expects one that fills them."""
    with contextlib.suppress(OSError):
        if CONGESTION_CONTROL.read_text().startswith("bbr") and any(_QDEPTH.search(p.program) for p in programs):
            log.warning(
                "the program reads queue depths, but this machine's TCP is BBR, which keeps queues short; for one "
                "that fills them, run `sysctl net.ipv4.tcp_congestion_control=cubic` before you start the lab"
            )


def _list_switches(inventory: Inventory) -> None:
    for device in list(inventory.switches.values())[:LISTED_SWITCHES]:
        thrift = f"Thrift at {device.thrift}" if device.thrift else "no Thrift"
        say(f"{device.name}: device {device.device_id}, P4Runtime at {device.address}, {thrift}")


def choose_api(listen: bool) -> str:
    """HITLESS_API, or the usual address if it is free, so that commands in another terminal find the controller."""
    if address := os.environ.get("HITLESS_API"):
        try:
            host, port = split_address(address)
            if not port:
                raise InputError("the lab's commands cannot find a controller at port 0")
            if listen:  # a fault shows now, and not once the switches have started
                bind(host, port, os.environ.get("HITLESS_TOKEN")).close()
        except HitlessError as error:
            raise type(error)(f"HITLESS_API: {str(error).replace('--api', 'address')}") from None
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    with contextlib.suppress(OSError):
        # Two labs that start together must not both think it free. This name is released when the process ends.
        claim = _claim()
        if not claim.getsockname():
            claim.bind(f"\0hitless-lab-{DEFAULT_API}")
        socket.create_server(split_address(DEFAULT_API)).close()
        return DEFAULT_API
    return f"127.0.0.1:{free_port()}"


@cache
def _claim() -> socket.socket:
    return socket.socket(socket.AF_UNIX)


@contextlib.contextmanager
def _own_commands(folder: Path) -> Iterator[set[str]]:
    """Fills a folder for the front of PATH, and gives the commands that have been refused so far.

    sudo drops a virtual environment from PATH, so `hitless` is there. So are the commands of Open vSwitch, which would
    otherwise reach the machine's own bridges. They report through a pipe, since scripts seldom read what they print.
    """
    folder.mkdir()
    os.mkfifo(pipe := folder / "refused")
    texts = {name: f"echo {name} 1<> {shlex.quote(str(pipe))}; exit 1" for name in OPENFLOW_COMMANDS}
    texts["hitless"] = f'exec {shlex.quote(sys.executable)} -P -m hitless "$@"'
    # A new lab has nothing to clean, and `mn -c` deletes files of the machine's.
    texts["mn"] = f'case "$*" in -c|--clean) exit;; esac; echo mn 1<> {shlex.quote(str(pipe))}; exit 1'
    for name, text in texts.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    refused: set[str] = set()
    reading = os.open(pipe, os.O_RDWR | os.O_NONBLOCK)

    def report() -> None:
        with contextlib.suppress(BlockingIOError):
            for name in sorted(set(os.read(reading, 1 << 16).decode().split()) - refused):
                refused.add(name)
                say(f"error: refused `{name}`, which needs Open vSwitch or OpenFlow; these are P4 switches")

    asyncio.get_running_loop().add_reader(reading, report)
    try:
        yield refused
    finally:
        asyncio.get_running_loop().remove_reader(reading)
        report()
        os.close(reading)
