"""What the lab files of p4lang/tutorials and p4-utils share. Their host commands are kept as text, never run here."""

import os
import re
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path

from topo.errors import InputError, unknown
from topo.formats import native, values
from topo.formats.builder import Builder
from topo.graph import Host, Link, Switch

SWITCH_FILES = ("program", "runtime_json", "cli_input")
_DEFAULT_ROUTE = re.compile(
    r"\broute\s+(?:add|replace)\s+(?:-net\s+)?(?:default|0\.0\.0\.0/0)\s[^;&|]{0,80}?\b(?:gw|via)\s+(\d+(?:\.\d+){3})"
)


@dataclass(frozen=True, slots=True)
class Attachment:
    """Where a host is plugged in."""

    switch: str
    port: int | None
    mbps: float | None
    delay_ms: float | None


def natural(name: str) -> list[tuple[int, str]]:
    """The order in which Mininet numbers things: s2 before s10."""
    return [(int(part), "") if index % 2 else (0, part) for index, part in enumerate(re.split(r"([0-9]+)", name))]


def add_switches(switches: dict[str, dict[str, object]], builder: Builder) -> None:
    """In the order in which Mininet starts them, which gives them their device ids and gRPC ports."""
    named = {
        name: {
            key: _path(entry[key], f"{builder.source}, switch {name}, {key}") for key in SWITCH_FILES if entry.get(key)
        }
        for name, entry in switches.items()
    }
    workdir = _workdir({path for paths in named.values() for path in paths.values()}, builder.folder)
    for name in sorted(switches, key=natural):
        program, runtime_json, cli_input = (
            workdir / named[name][key] if key in named[name] else None for key in SWITCH_FILES
        )
        files = Switch(name, program=program, runtime_json=runtime_json, cli_input=cli_input, workdir=workdir)
        builder.add_switch(files if named[name] else Switch(name))


def _path(value: object, where: str) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise InputError(f"{where}: {values.show(value)} is not the name of a file")
    return value.strip()


def _workdir(paths: set[str], folder: Path) -> Path:
    """Paths start where `make run` is typed, which for pod-topo/topology.json is a folder above the file."""
    return max(
        (folder, folder.parent, Path.cwd()), key=lambda start: sum(os.path.exists(start / path) for path in paths)
    )


def connect(
    link: Link, hosts: dict[str, dict[str, object]], attached: dict[str, Attachment], builder: Builder, where: str
) -> None:
    """Adds a link between switches, or records where a host hangs."""
    for end in (link.a, link.b):
        if end not in hosts and end not in builder.switches:
            raise InputError(f"{where}: {unknown('host or switch', end, [*hosts, *builder.switches])}")
    if link.a in hosts and link.b in hosts:
        raise InputError(f"{where}: {link.a} and {link.b} are both hosts; a host must hang on a switch")
    if link.a not in hosts and link.b not in hosts:
        builder.add_link(link)
        return
    host, switch, port = (link.a, link.b, link.b_port) if link.a in hosts else (link.b, link.a, link.a_port)
    if host in attached:
        builder.note(f"ignored a second link of the host {host}")
    else:
        attached[host] = Attachment(switch, port, link.mbps, link.delay_ms)


def add_hosts(hosts: dict[str, dict[str, object]], attached: dict[str, Attachment], builder: Builder) -> None:
    """Each entry has "ip", and may have "mac", "gw" and "commands"."""
    owners: dict[str, str] = {}
    for name in sorted(hosts, key=natural):
        entry = hosts[name]
        where = f"{builder.source}, host {name}"
        if name in builder.switches:
            raise InputError(f"{where}: a switch has that name too")
        if name not in attached:
            builder.note(f"ignored the host {name}, which has no link")
            continue
        ip, prefix = native.interface(entry.get("ip"), 8, where)  # Mininet's default prefix
        mac = _mac(entry["mac"], where) if "mac" in entry else None
        for address in filter(None, (ip, mac)):
            if owners.setdefault(address, name) != name:
                raise InputError(f"{where}: {owners[address]} has the address {address} too")
        commands = _commands(entry.get("commands"), where)
        routes = [route[1] for command in commands for route in _DEFAULT_ROUTE.finditer(command)]
        gateway = _gateway(routes[-1] if routes else entry.get("gw"), where)
        at = attached[name]
        builder.hosts.append(Host(name, at.switch, ip, prefix, mac, at.port, gateway, commands, at.mbps, at.delay_ms))


def _mac(value: object, where: str) -> str:
    mac = str(value).strip().lower().replace("-", ":")
    if not re.fullmatch(r"[0-9a-f]{1,2}(:[0-9a-f]{1,2}){5}", mac):
        raise InputError(f"{where}: {values.show(value)} is not a MAC address, such as 08:00:00:00:01:11")
    return ":".join(part.zfill(2) for part in mac.split(":"))


def _commands(value: object, where: str) -> tuple[str, ...]:
    commands = [value] if isinstance(value, str) else values.sequence(value, f"{where}, commands")
    if not all(isinstance(command, str) and "\0" not in command for command in commands):
        raise InputError(f"{where}, commands: each command must be text, with no NUL")
    return tuple(str(command).replace("\xa0", " ").strip() for command in commands)


def _gateway(value: object, where: str) -> str | None:
    try:
        return None if value is None else str(IPv4Address(str(value).strip()))
    except ValueError:
        raise InputError(f"{where}: the gateway {values.show(value)} is not an IPv4 address") from None
