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

INNER = "control"
LOOPBACK = "127.0.0.1"
_SETTINGS = "address 02:00:7f:00:00:01 mtu 65000"  # one MAC for both ends, which then need no ARP


@asynccontextmanager
async def outer_end(pid: int) -> AsyncIterator[str]:
    """Opens the gate to the namespace of `pid`, and gives the lab's address."""
    name, address = await _claim(pid)
    try:
        set_ipv6(name, False)
        set_sysctl(f"ipv4/conf/{name}/route_localnet", 1)
        await batch("ip", [f"link set {name} arp off up", f"route add {address} dev {name} src 127.0.0.1 table local"])
        yield address
    finally:
        await batch("ip", [f"link del {name}"], check=False)  # the kernel would, but some time later


async def open_inner_end(address: str) -> None:
    set_sysctl(f"ipv4/conf/{INNER}/route_localnet", 1)
    commands = [
        "link set lo up",
        "address flush dev lo",  # 127.0.0.1 is the machine's
        f"address add {address}/32 dev {INNER}",
        f"link set {INNER} arp off up",
        f"route add 127.0.0.1 dev {INNER}",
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
