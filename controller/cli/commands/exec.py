"""`hitless exec`: a command on a host of a running lab."""

import os
from typing import Annotated

import typer

from controller.cli.client import DEFAULT_API, split_address
from topo.errors import HitlessError


def exec(
    host: Annotated[
        str, typer.Argument(metavar="HOST", help="Name a host of a running lab, or a switch to reach its ports.")
    ],
    command: Annotated[
        list[str],
        typer.Argument(metavar="COMMAND", help="Give a program and its arguments, or one line for the shell."),
    ],
    api: Annotated[
        str | None,
        typer.Option(envvar="HITLESS_API", metavar="HOST:PORT", help="Choose among several labs by their API address."),
    ] = None,
) -> None:
    """Run a command on a host of a lab, and exit with its status.

    It needs root. Hosts' names in the command become their addresses.

    \b
    Examples:
      sudo hitless exec h1 ping -c 3 h2
      sudo hitless exec h1 'ip address | grep inet'
      sudo hitless exec h1 bash
    """
    import json

    from topo.lab import access

    if os.geteuid() != 0:
        raise HitlessError("entering a host needs root: run this with sudo")
    running = access.running_labs()
    labs = {split_address(address): lab for address, lab in running.items()}
    lab = next(iter(labs.values())) if len(labs) == 1 and not api else labs.get(split_address(api or DEFAULT_API))
    if lab is None:
        others = f"choose one of {', '.join(running)} with --api" if running else "start one with `hitless lab`"
        raise HitlessError(f"no lab with Linux hosts runs at {api or DEFAULT_API}; {others}")
    path = lab.folder / "inventory.json"
    inventory = json.loads(path.read_bytes()) if path.exists() else {}
    addresses = {name: entry["ip"] for name, entry in inventory.get("hosts", {}).items()}
    argv = access.on_host(lab.pid, host, command, addresses, inventory.get("switches", ()))
    try:
        os.execvp(argv[0], argv)
    except OSError as error:
        raise HitlessError(f"cannot run {argv[0]}, which comes with util-linux: {error.strerror}") from None


COMMANDS = [exec]
