"""A lab from its start to the end of its prompt."""

import asyncio
import contextlib
import os
import shlex
import socket
import sys
from collections.abc import Callable
from pathlib import Path

from controller.api.server import bind
from controller.cli.client import DEFAULT_API, split_address
from controller.cli.labs import describe
from controller.cli.launch import Child, running
from controller.cli.output import counted, say
from controller.cli.progress import Progress
from controller.entries.deployment import Deployment
from topo.errors import HitlessError, InputError
from topo.formats.inventory import write_inventory
from topo.graph import Topology
from topo.lab import Backend, Network
from topo.lab.etcd import private_etcd
from topo.lab.folders import give_to_user, scratch_folder
from topo.lab.processes import free_port

_CLAIMS: list[socket.socket] = []  # kept open until the process ends


async def run_lab(
    topology: Topology,
    backend: Backend,
    options: list[str] | None,
    deployment: Deployment,
    several: bool,
    script: Path | None,
    logs: Path | None,
    open_lab: Callable[..., contextlib.AbstractAsyncContextManager[Network]],
) -> int:
    """`options` are those of `hitless run`; None starts no controller. Returns the prompt's exit status.

    `open_lab` is `open_network`, with the user's choices filled in.
    """
    api = _choose_api(listen=options is not None)
    parts = {"switch": topology.switches, "link": topology.links, "host": topology.hosts}
    counts = ", ".join(counted(len(items), noun) for noun, items in parts.items())
    say(f"{topology.name}: {counts}; {describe(backend)}")
    async with contextlib.AsyncExitStack() as stack:
        folder, progress = stack.enter_context(scratch_folder("hitless-lab-")), Progress()
        give_to_user(folder)  # whose own `hitless run` keeps its state beside the inventory
        logs = logs or folder / "switches"
        etcd = None
        if several:
            etcd = (await stack.enter_async_context(private_etcd(1, ["--auto-compaction-retention=10m"]))).urls[0]
        net = await stack.enter_async_context(open_lab(topology, backend, logs=logs, progress=progress.switches))
        inventory = folder / "inventory.json"
        write_inventory(net.inventory, inventory)
        say(f"inventory: {inventory}")
        say(f"switches' logs: {logs}")
        env = {"HITLESS_API": api, "HITLESS_INVENTORY": str(inventory), "PATH": _path_with_hitless(folder)}
        if etcd:
            env["HITLESS_ETCD"] = etcd
        if options is not None:
            children = _controllers(topology, inventory, [*options, *deployment.options(folder)], etcd, api)
            await stack.enter_async_context(running(list(children.values())))
            await asyncio.gather(*(child.ready(progress) for child in children.values()))
            if deployment.pipeline is None:
                say(deployment.remark)
            else:
                for title, child in children.items():
                    say(f"{title}: API and map at http://{child.api.address}, log in {child.log}")
        return await net.prompt(env, script)


def _controllers(
    topology: Topology, inventory: Path, options: list[str], etcd: str | None, api: str
) -> dict[str, Child]:
    """One, or with etcd one for each domain, by their titles. The first listens at `api`."""
    if etcd is None:
        return {"controller": Child(inventory, options, address=api)}
    domains = dict.fromkeys(switch.domain or "" for switch in topology.switches.values())
    return {
        f"controller {name}": Child(inventory, [*options, "--etcd", etcd, "--domain", name], name, None if n else api)
        for n, name in enumerate(domains)
    }


def _choose_api(listen: bool) -> str:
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
        claim = socket.socket(socket.AF_UNIX)
        _CLAIMS.append(claim)
        claim.bind(f"\0hitless-lab-{DEFAULT_API}")
        socket.create_server(split_address(DEFAULT_API)).close()
        return DEFAULT_API
    return f"127.0.0.1:{free_port()}"


def _path_with_hitless(folder: Path) -> str:
    """sudo drops a virtual environment from PATH, and `python -m hitless` has no script at all."""
    command = folder / "bin" / "hitless"
    command.parent.mkdir()
    command.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -P -m hitless "$@"\n')
    command.chmod(0o755)
    return os.pathsep.join([str(command.parent), os.environ.get("PATH", os.defpath)])
