"""A lab from its start to the end of its prompt."""

import asyncio
import contextlib
import os
import shlex
import socket
import sys
from pathlib import Path

from controller.cli.client import DEFAULT_API, split_address
from controller.cli.labs import DESCRIPTIONS, Progress
from controller.cli.launch import Child, running
from controller.cli.output import say
from topo.formats.inventory import write_inventory
from topo.graph import Topology
from topo.lab import Backend, open_network
from topo.lab.etcd import private_etcd
from topo.lab.folders import scratch_folder
from topo.lab.processes import free_port


async def hold(
    topology: Topology,
    backend: Backend,
    options: list[str] | None,
    several: bool,
    script: Path | None,
    pcap: Path | None,
) -> int:
    """`options` are those of `hitless run`; None starts no controller. Returns the prompt's exit status."""
    counts = f"{len(topology.switches)} switches, {len(topology.links)} links, {len(topology.hosts)} hosts"
    say(f"{topology.name}: {counts}; {DESCRIPTIONS[backend]}")
    async with contextlib.AsyncExitStack() as stack:
        folder, progress = stack.enter_context(scratch_folder("hitless-lab-")), Progress()
        etcd = (
            (await stack.enter_async_context(private_etcd(1, ["--auto-compaction-retention=10m"]))).urls[0]
            if several
            else None
        )
        net = await stack.enter_async_context(open_network(topology, backend, pcap=pcap, progress=progress.switches))
        inventory, api = folder / "inventory.json", _choose_api()
        write_inventory(net.inventory, inventory)
        say(f"inventory: {inventory}")
        env = {"HITLESS_API": api, "HITLESS_INVENTORY": str(inventory), "PATH": _path_with_hitless(folder)}
        if etcd:
            env["HITLESS_ETCD"] = etcd
        if options is not None:
            domains = dict.fromkeys(switch.domain or "" for switch in topology.switches.values()) if etcd else [""]
            children = [
                Child(
                    inventory,
                    [*options, "--etcd", etcd, "--domain", name] if etcd else options,
                    name,
                    None if n else api,
                )
                for n, name in enumerate(domains)
            ]
            await stack.enter_async_context(running(children))
            await asyncio.gather(*(child.ready(progress) for child in children))
            for name, child in zip(domains, children, strict=True):
                say(f"controller {name}".rstrip() + f": API and map at http://{child.api.address}, log in {child.log}")
        return await net.prompt(env, script)


def _choose_api() -> str:
    """The usual address if it is free, so that commands in another terminal find the controller."""
    with contextlib.suppress(OSError):
        # Two labs that start together must not both think it free. This name is released when the process ends.
        claim = socket.socket(socket.AF_UNIX)
        _CLAIMS.append(claim)
        claim.bind(f"\0hitless-lab-{DEFAULT_API}")
        socket.create_server(split_address(DEFAULT_API)).close()
        return DEFAULT_API
    return f"127.0.0.1:{free_port()}"


_CLAIMS: list[socket.socket] = []


def _path_with_hitless(folder: Path) -> str:
    """sudo drops a virtual environment from PATH, and `python -m hitless` has no script at all."""
    command = folder / "bin" / "hitless"
    command.parent.mkdir()
    command.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -P -m hitless "$@"\n')
    command.chmod(0o755)
    return os.pathsep.join([str(command.parent), os.environ.get("PATH", os.defpath)])
