"""What all files that name hosts share. Host commands are kept as text, never run here."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Address
from itertools import count
from pathlib import Path
from typing import Any

from topo.errors import InputError, unknown
from topo.formats import values
from topo.formats.builder import Builder
from topo.formats.linkfields import MININET_KEYS
from topo.graph import Host, Link, Switch, settings_of
from topo.wiring import HOST_NETWORK

Entries = dict[str, dict[str, object]]  # what a file says of each host or switch, with keys in lower case

_HOST_NAME = re.compile(r"(?:h|host)[-_ ]?([0-9]{1,4})", re.IGNORECASE)
SWITCH_FILES = ("program", "runtime_json", "cli_input")
_DEFAULT_ROUTE = re.compile(
    r"\broute\s+(?:add|replace)\s+(?:-net\s+)?(?:default|0\.0\.0\.0/0)\s[^;&|]{0,80}?\b(?:gw|via)\s+(\d+(?:\.\d+){3})"
)


@dataclass(frozen=True, slots=True)
class Attachment:
    """Where a host is plugged in."""

    switch: str
    port: int | None
    settings: dict[str, Any]  # of its link


def natural(name: str) -> list[tuple[int, str]]:
    """The order in which Mininet numbers things: s2 before s10."""
    return [(int(part), "") if index % 2 else (0, part) for index, part in enumerate(re.split(r"([0-9]+)", name))]


def add_switches(switches: Entries, builder: Builder) -> Path:
    """In the order in which Mininet starts them. Returns the folder in which the file's paths start."""
    named = {
        name: {
            key: path_of(entry[key], f"{builder.source}, switch {name}, {key}")
            for key in SWITCH_FILES
            if entry.get(key)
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
    return workdir


def path_of(value: object, where: str) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise InputError(f"{where}: {values.show(value)} is not the name of a file")
    return value.strip()


def _workdir(paths: set[str], folder: Path) -> Path:
    """Paths start where `make run` is typed, which for pod-topo/topology.json is a folder above the file."""
    return max(
        (folder, folder.parent, Path.cwd()), key=lambda start: sum(os.path.exists(start / path) for path in paths)
    )


def numbered(links: Sequence[tuple[str, Link]]) -> list[tuple[str, Link]]:
    """Gives each end that has no port the lowest free one, in this order. Each link comes with where it was read."""
    used: defaultdict[str, set[int | None]] = defaultdict(set)
    for _, link in links:
        used[link.a].add(link.a_port)
        used[link.b].add(link.b_port)

    def free(node: str, where: str) -> int:
        port = values.port(next(port for port in count(1) if port not in used[node]), f"{where}, {node}")
        used[node].add(port)
        return port

    return [
        (where, replace(link, a_port=link.a_port or free(link.a, where), b_port=link.b_port or free(link.b, where)))
        for where, link in links
    ]


def hosts_among(pairs: Iterable[tuple[str, str]], builder: Builder) -> Entries:
    """Where a file does not say which nodes are hosts: those named like h1 or host1 that hang on one switch."""
    around: dict[str, set[str]] = defaultdict(set)
    for a, b in pairs:
        for name, other in ((a, b), (b, a)):
            if _HOST_NAME.fullmatch(name):
                around[name].add(other)
    hosts: Entries = {name: {} for name, near in around.items() if len(near) == 1 and near.isdisjoint(around)}
    if others := [name for name in around if name not in hosts]:
        builder.note(f"took {others[0]} as a switch, since a host has one link, to a switch")
    return hosts


class Lab:
    """Sorts a file's links into those between switches and those of `hosts`, and then adds the hosts."""

    def __init__(self, hosts: Entries, builder: Builder) -> None:
        self.hosts = hosts
        self.attached: dict[str, Attachment] = {}
        self._builder = builder
        self._declared = bool(builder.switches)  # or else the links name the switches

    def take_addresses(self, a: str, b: str, options: Mapping[str, object], where: str) -> None:
        """Mininet's links may give a host its addresses, as `params1={"ip": ...}` and `addr1`."""
        for side, end in enumerate((a, b), 1):
            params = values.fields(options.get(f"params{side}"), where)
            one_sided = (key for key in (*MININET_KEYS, "max_queue_size") if key in params)
            self._builder.note(*(f"ignored the {key} of one end of a link" for key in one_sided))
            if end in self.hosts and end not in self.attached:
                given = {"ip": params.get("ip", options.get(f"ip{side}")), "mac": options.get(f"addr{side}")}
                self.hosts[end] = {key: value for key, value in given.items() if value} | self.hosts[end]

    def connect(self, link: Link, where: str, *, directed: bool = False) -> None:
        hosts, builder = self.hosts, self._builder
        for end in (link.a, link.b):
            if self._declared and end not in hosts and end not in builder.switches:
                raise InputError(f"{where}: {unknown('host or switch', end, [*hosts, *builder.switches])}")
        if link.a in hosts and link.b in hosts:
            raise InputError(f"{where}: {link.a} and {link.b} are both hosts; a host must hang on a switch")
        if link.a not in hosts and link.b not in hosts:
            builder.add_link(link, directed=directed)
            return
        host, switch, port = (link.a, link.b, link.b_port) if link.a in hosts else (link.b, link.a, link.a_port)
        if switch not in builder.switches:
            builder.add_switch(Switch(switch))
        attachment = Attachment(switch, port, settings_of(link))
        first = self.attached.setdefault(host, attachment)
        if first is not attachment and not (directed and first == attachment):
            builder.note(f"ignored a second link of the host {host}")

    def fill_addresses(self, prefix: int) -> None:
        """A host that has no address takes the lowest free one from 10.0.0.1."""
        taken = self._addresses()
        free = (ip for ip in (str(HOST_NETWORK + number) for number in count(1)) if ip not in taken)
        for name in sorted(self.attached, key=natural):
            if "ip" not in self.hosts[name]:
                self.hosts[name]["ip"] = f"{next(free)}/{prefix}"

    def add_hosts_by_number(self) -> None:
        """For formats with no rule of their own: hN is at 10.0.0.N, as where Hitless places the hosts."""
        taken = self._addresses()
        for name, entry in self.hosts.items():
            number = int(named[1]) if (named := _HOST_NAME.fullmatch(name)) else 0
            if number and "ip" not in entry and (ip := str(HOST_NETWORK + number)) not in taken:
                taken.add(ip)
                entry["ip"] = f"{ip}/16"
        self.fill_addresses(16)
        self.add_hosts()

    def _addresses(self) -> set[str]:
        return {str(entry.get("ip")).partition("/")[0].strip() for entry in self.hosts.values()}

    def add_hosts(self) -> None:
        """Each entry has "ip", and may have "mac", "commands", and "gw" or Mininet's "defaultroute"."""
        builder = self._builder
        owners: dict[str, str] = {}
        for name in sorted(self.hosts, key=natural):
            entry = self.hosts[name]
            where = f"{builder.source}, host {name}"
            if name in builder.switches:
                raise InputError(f"{where}: a switch has that name too")
            if name not in self.attached:
                builder.note(f"ignored the host {name}, which has no link")
                continue
            ip, prefix = values.interface(entry.get("ip"), 8, where)  # Mininet's default prefix
            mac = values.mac(entry["mac"], where) if "mac" in entry else None
            for address in filter(None, (ip, mac)):
                if owners.setdefault(address, name) != name:
                    raise InputError(f"{where}: {owners[address]} has the address {address} too")
            commands = _commands(entry.get("commands"), where)
            routes = [route[1] for command in commands for route in _DEFAULT_ROUTE.finditer(command)]
            via = re.search(r"via\s+(\S+)", str(entry.get("defaultroute", "")))
            gateway = _gateway(routes[-1] if routes else entry.get("gw") or (via and via[1]), where)
            at = self.attached[name]
            builder.hosts.append(Host(name, at.switch, ip, prefix, mac, at.port, gateway, commands, **at.settings))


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
