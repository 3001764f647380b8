"""Fills in what a description leaves out and a running network needs: hosts, ports and MAC addresses."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from itertools import count
from typing import Literal

from topo.errors import InputError, unknown
from topo.graph import Host, Topology
from topo.hops import farthest_pair, neighbours
from topo.inventory import CPU_PORT

HOST_NETWORK = IPv4Address("10.0.0.0")  # the addresses that hosts are given count from here


def wire(topology: Topology, hosts: Literal["all", "ends"] = "all") -> Topology:
    """A copy with hosts, a port for every host and link end, and a MAC for every host. What was given is kept."""
    if hosts not in ("all", "ends"):
        raise unknown("choice of hosts", hosts, ("all", "ends"))
    placed = topology.hosts or _new_hosts(topology, hosts)
    for host in placed:
        if host.name in topology.switches:
            raise InputError(
                f"{topology.name}: a switch is named {host.name}, and so is one of the lab's hosts; rename the switch, "
                "or leave it out if it stands for a host"
            )
    ports = _Ports(topology)
    macs = free_macs({host.mac for host in placed})
    # Hosts come first, so that a host is on port 1 as in Mininet.
    wired_hosts = [
        replace(host, port=host.port or ports.take(host.switch), mac=host.mac or next(macs)) for host in placed
    ]
    links, parallel = (
        [replace(k, a_port=k.a_port or ports.take(k.a), b_port=k.b_port or ports.take(k.b)) for k in cables]
        for cables in (topology.links, topology.parallel)
    )
    wired = Topology(topology.name, dict(topology.switches), links, wired_hosts, [*topology.demands], [*topology.notes])
    return replace(wired, parallel=parallel, conventions=topology.conventions)


def check_ports(topology: Topology) -> dict[str, set[int]]:
    """The ports that each switch has in use. Refuses one that is used twice, or is no data port."""
    used: dict[str, set[int]] = {name: set() for name in topology.switches}
    ends = [(host.switch, host.port) for host in topology.hosts]
    for link in (*topology.links, *topology.parallel):
        ends += [(link.a, link.a_port), (link.b, link.b_port)]
    for switch, port in ends:
        if port is None:
            continue
        if not 0 < port < CPU_PORT:
            raise InputError(f"{topology.name}: {switch} cannot use port {port}; data ports are 1 to {CPU_PORT - 1}")
        if port in used[switch]:
            raise InputError(f"{topology.name}: port {port} of {switch} is used twice")
        used[switch].add(port)
    return used


class _Ports:
    def __init__(self, topology: Topology) -> None:
        self._used = check_ports(topology)
        self._next = dict.fromkeys(topology.switches, 1)

    def take(self, switch: str) -> int:
        port = self._next[switch]
        while port in self._used[switch]:
            port += 1
        if port >= CPU_PORT:
            raise InputError(f"switch {switch!r} needs more than the {CPU_PORT - 1} data ports that a switch has")
        self._next[switch] = port + 1
        return port


def _new_hosts(topology: Topology, hosts: str) -> list[Host]:
    switches = (
        farthest_pair(neighbours(topology), topology.symmetric)[:2]
        if hosts == "ends"
        else [*topology.switches, *topology.spare_hosts]
    )
    return [Host(f"h{number}", switch, str(HOST_NETWORK + number)) for number, switch in enumerate(switches, 1)]


def free_macs(taken: set[str | None]) -> Iterator[str]:
    """Locally administered addresses that end in the host's number."""
    macs = ((0x02 << 40 | number).to_bytes(6).hex(":") for number in count(1))
    return (mac for mac in macs if mac not in taken)


def ipv6_addresses(hosts: Sequence[Host]) -> dict[str, str]:
    """h12 gets fd00::12. Unless every name ends in a number of its own, hosts are numbered in their order."""
    numbers = [int(found[1]) if (found := re.search(r"\D(\d{1,4})$", host.name, re.A)) else 0 for host in hosts]
    if 0 in numbers or len(set(numbers)) < len(numbers):
        numbers = list(range(1, len(hosts) + 1))
    return {host.name: f"fd00::{number}" for host, number in zip(hosts, numbers, strict=True)}


def link_local(mac: str) -> str:
    """The IPv6 address that Linux derives from a MAC (EUI-64)."""
    octets = bytes.fromhex(mac.replace(":", ""))
    interface_id = bytes([octets[0] ^ 2]) + octets[1:3] + b"\xff\xfe" + octets[3:]
    return str(IPv6Address(IPv6Address("fe80::").packed[:8] + interface_id))
