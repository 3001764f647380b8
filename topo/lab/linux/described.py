"""Has Mininet build and start a network that a file only describes: a `Topology`, or a Mininet `Topo`."""

import asyncio
import time
from collections.abc import Awaitable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from topo.conventions import cpu_interfaces
from topo.graph import Host, Topology
from topo.lab.cables import End, cables_of, interfaces_of
from topo.lab.following import arp_entries, gateway_mac
from topo.lab.linux.host import LinuxHost
from topo.lab.linux.namespaces import batch, inside, set_ipv6
from topo.lab.linux.nodes import CpuNode, Link, Switch
from topo.lab.linux.site import Site
from topo.wiring import free_macs, ipv6_addresses

# isort: split
from mininet import node as nodes
from mininet.net import Mininet

COMMAND_TIMEOUT = 30.0
SHELLS_AT_ONCE = 4


class QuietHost(nodes.Host):  # type: ignore[misc]
    """It has IPv6 only if the lab has, and so sends nothing unasked."""

    def __init__(self, name: str, **params: Any) -> None:
        super().__init__(name, **params)
        if self.inNamespace:
            with inside(self.pid):
                set_ipv6("default", Site.current().options.ipv6)


def from_topo(made: Any) -> Any:
    """As `mn --custom` would, but hosts that are given no MAC have the same one each time."""
    links = made.links(withInfo=True)
    given = {info[f"node{n}"]: info[f"addr{n}"] for *_, info in links for n in (1, 2) if info.get(f"addr{n}")}
    macs = free_macs({*given.values(), *(made.nodeInfo(name).get("mac") for name in made.hosts())})
    for name in made.hosts():
        if name not in given and not made.nodeInfo(name).get("mac"):
            made.nodeInfo(name)["mac"] = next(macs)
    net = Mininet(made, switch=Switch, host=QuietHost, controller=None, link=Link)
    net.start()
    return net


def from_topology(topology: Topology) -> Any:
    net = Mininet(switch=Switch, host=QuietHost, controller=None, link=Link)
    switches = {name: net.addSwitch(name, described=switch) for name, switch in topology.switches.items()}
    with ThreadPoolExecutor(SHELLS_AT_ONCE) as pool:
        for node in pool.map(_make_host, topology.hosts):
            net.addHost(node.name, cls=lambda *_, node=node, **__: node)

    site, interfaces = Site.current(), interfaces_of(topology)

    def end_of(side: int, end: End) -> dict[str, Any]:
        """A host's stays down until it has its addresses."""
        own = {f"params{side}": {"up": None}} if end.port is None else {f"port{side}": end.port}
        return {f"intfName{side}": interfaces[end].name, f"addr{side}": interfaces[end].mac, **own}

    with site.middles.together():
        for cable in cables_of(topology):
            shape = cable.shape
            times = {
                key: f"{ms}ms" for key, ms in (("delay", shape.delay_ms), ("jitter", shape.jitter_ms)) if ms is not None
            }
            settings = {"bw": shape.mbps, "loss": shape.loss, "max_queue_size": shape.queue, **times}
            net.addLink(cable.a.node, cable.b.node, **end_of(1, cable.a), **end_of(2, cable.b), **settings)
        cpu = CpuNode()
        for name, switch in switches.items():
            if port := switch.launch.setup.cpu_link:
                near, far = cpu_interfaces(name)
                Link(switch, cpu, port1=port, intfName1=near, intfName2=far, params2={"up": None})
    ipv6 = ipv6_addresses(topology.hosts) if site.options.ipv6 else {}
    known = arp_entries(site.options.conventions, topology.hosts)
    site.wait(_together(_bring_up(net[h.name], h, ipv6.get(h.name), known[h.name]) for h in topology.hosts))
    net.built = True  # Mininet would configure one host after the other
    net.start()
    site.wait(_together(_run_commands(net[host.name], host) for host in topology.hosts))
    return net


def last_status(node: Any) -> int:
    """The exit status of the command that the node's shell has just run."""
    words = node.cmd("echo status $?").split()
    return int(words[words.index("status") + 1]) if "status" in words else 1


def _make_host(host: Host) -> QuietHost:
    route = host.gateway and f"via {host.gateway}"
    return QuietHost(host.name, ip=f"{host.ip}/{host.prefix}", mac=host.mac, defaultRoute=route)


async def _together(works: Iterable[Awaitable[None]]) -> None:
    await asyncio.gather(*works)


async def _bring_up(node: Any, host: Host, ipv6: str | None, static_arp: dict[str, str]) -> None:
    interface = node.defaultIntf()
    station = LinuxHost(host, node.pid, ipv6, interface.name)
    entries = (f"neigh replace {ip} lladdr {mac} dev {interface} nud permanent" for ip, mac in static_arp.items())
    with station.interfaces.socket:
        await station.bring_up(*entries)
    interface.ip, interface.prefixLen = host.ip, host.prefix
    node.params |= {"ipv6_address": ipv6, "gateway_mac": gateway_mac(Site.current().options.conventions, host)}


async def _run_commands(node: Any, host: Host) -> None:
    for command in host.commands:
        if fault := await asyncio.to_thread(_run_command, node, command):
            Site.current().warn(f"`{command}` failed on {host.name}: {fault}")
    if host.gateway:  # unless a command has set it
        await batch(
            "ip", [f"route add default via {host.gateway} dev {node.defaultIntf()} onlink"], node.pid, check=False
        )


def _run_command(node: Any, command: str) -> str | None:
    """Returns what went wrong, if anything."""
    node.sendCmd("; ".join(command.strip().splitlines()))
    output, deadline = "", time.monotonic() + COMMAND_TIMEOUT
    while node.waiting and time.monotonic() < deadline:
        output += node.monitor(timeoutms=100)
    if node.waiting:
        node.sendInt()
        node.waitOutput()
        return f"it was stopped after {COMMAND_TIMEOUT:.0f} s; end it with & to leave it running"
    status = last_status(node)
    # Lab files often add a route that the host's address has already brought.
    return None if status == 0 or "File exists" in output else output.strip() or f"it exited with {status}"
