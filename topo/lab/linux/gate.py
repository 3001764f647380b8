"""The one way from the machine into a lab: a loopback address that leads to the switches' servers.

BMv2 opens its ports and its gRPC server in one namespace. Giving that namespace an address in 127.0.0.0/8 keeps every
switch port off the machine, gives each lab all TCP ports to itself, and needs no proxy. The veth pair that carries it,
and the route over that, vanish with the namespace.
"""

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from topo.errors import HitlessError
from topo.lab.linux.namespaces import batch, set_ipv6, set_sysctl
from topo.lab.options import Options

INNER = "control"
LOOPBACK = "127.0.0.1"
_SETTINGS = "address 02:00:7f:00:00:01 mtu 65000"  # one MAC for both ends, which then need no ARP


def source_for(options: Options) -> str:
    """The machine's address, as the lab sees it. A lab keeps 127.0.0.1 if controllers look for its switches there."""
    return "127.77.0.0" if options.conventions and options.conventions.ports else LOOPBACK


@asynccontextmanager
async def outer_end(pid: int, source: str) -> AsyncIterator[str]:
    """Opens the gate to the namespace of `pid`, and gives the lab's address."""
    name, address = await _claim(pid)
    try:
        set_ipv6(name, False)
        set_sysctl(f"ipv4/conf/{name}/route_localnet", 1)
        await batch("ip", [f"link set {name} arp off up", f"route add {address} dev {name} src {source} table local"])
        yield address
    finally:
        await batch("ip", [f"link del {name}"], check=False)  # the kernel would, but some time later


async def open_inner_end(address: str, source: str) -> None:
    set_sysctl(f"ipv4/conf/{INNER}/route_localnet", 1)
    commands = [
        "link set lo up",
        *(["address flush dev lo"] if source == LOOPBACK else []),
        f"address add {address}/32 dev {INNER}",
        f"link set {INNER} arp off up",
        f"route add {source} dev {INNER} table local",
    ]
    await batch("ip", commands)


async def _claim(pid: int) -> tuple[str, str]:
    """The interface's name is the lock on the address. It is random so that a stale controller finds no new lab."""
    while True:
        high, low = secrets.randbelow(256), 1 + secrets.randbelow(254)
        name = f"hitless-{high:02x}{low:02x}"
        try:
            await batch("ip", [f"link add {name} {_SETTINGS} type veth peer name {INNER} {_SETTINGS} netns {pid}"])
        except HitlessError as error:
            if "File exists" not in str(error):
                raise
        else:
            return name, f"127.77.{high}.{low}"
