"""How much of a lab file's conventions a lab follows."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from ipaddress import IPv4Interface
from itertools import permutations
from pathlib import Path

from topo.conventions import TUTORIALS, Conventions, SwitchSetup
from topo.graph import Host, Topology
from topo.inventory import CPU_PORT
from topo.lab.backends import Backend

log = logging.getLogger(__name__)

_STATIC_ARP = re.compile(r"\barp\b.* -s +(\d{1,3}(?:\.\d{1,3}){3}) +((?:[0-9a-f]{2}:){5}[0-9a-f]{2})", re.IGNORECASE)


def followed(topology: Topology, backend: Backend, hitless: bool, logs: Path | None) -> Conventions | None:
    """Warns of what the file asks for and does not get. `hitless` says that Hitless controls the switches."""
    if (given := topology.conventions) is None:
        return None
    kept, switches = replace(given), given.switches.values()

    def drop(*fields: str) -> None:
        nothing = {field: getattr(SwitchSetup(), field) for field in fields}
        kept.switches = {name: replace(setup, **nothing) for name, setup in kept.switches.items()}

    def ignore(reason: str, asked: dict[str, bool]) -> None:
        if names := [name for name, is_asked in asked.items() if is_asked]:
            log.warning("%s: ignored %s, since %s", topology.name, " and ".join(names), reason)

    files = given.tool != TUTORIALS and any(setup.log or setup.captures for setup in switches)
    if hitless:
        other_cpu_port = any(setup.cpu_port not in (None, CPU_PORT) for setup in switches)
        scripts = any(task.node is None for task in given.tasks)
        ignore("Hitless controls these switches", {"cpu_port": other_cpu_port, "exec_scripts": scripts})
        drop("device_id", "grpc_port", "thrift_port", "cpu_port", *(() if files else ("log", "captures")))
        kept.mtu, kept.tasks = None, [task for task in given.tasks if task.node]
    if backend == "memory":
        asked = {"cpu_port": any(setup.cpu_link for setup in switches), "tasks and scripts": bool(kept.tasks)}
        ignore("the lab is in memory", asked | {"captures and logs": files})
        drop("device_id", "grpc_port", "thrift_port", "cpu_link", "log", "captures")
        kept.tasks = []
    elif not os.access(given.folder, os.W_OK):
        ignore(f"{given.folder} is read-only", {"captures and logs": files})
        drop("log", "captures")
    elif logs:
        kept.switches = {name: replace(s, log=s.log and logs / s.log.name) for name, s in kept.switches.items()}
    return kept


def arp_entries(conventions: Conventions | None, hosts: Sequence[Host]) -> dict[str, dict[str, str]]:
    """For each host, the MACs that it knows from the start, by their addresses."""
    entries: dict[str, dict[str, str]] = {host.name: {} for host in hosts}
    if conventions is None:
        return entries
    subnets: defaultdict[object, list[Host]] = defaultdict(list)
    for host in hosts:
        subnets[IPv4Interface((host.ip, host.prefix)).network].append(host)
        if host.gateway and host.name in conventions.gateway_macs:
            entries[host.name][host.gateway] = conventions.gateway_macs[host.name]
    for members in subnets.values() if conventions.static_arp else ():
        for host, other in permutations(members, 2):
            entries[host.name][other.ip] = str(other.mac)
    return entries


def commanded_arp(host: Host) -> dict[str, str]:
    """The entries that its commands add with `arp -s`."""
    return dict(_STATIC_ARP.findall("\n".join(host.commands)))


def gateway_mac(conventions: Conventions | None, host: Host) -> str | None:
    """If the host has a static entry for its gateway."""
    by_tool = conventions.gateway_macs.get(host.name) if conventions else None
    return commanded_arp(host).get(host.gateway, by_tool) if host.gateway else None
