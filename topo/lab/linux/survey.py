"""Reads off Mininet's objects what a controller must be told."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from ipaddress import IPv4Address
from typing import Any

from topo.errors import InputError
from topo.formats.linkfields import mininet_settings
from topo.graph import Host, Link, Topology
from topo.inventory import Device, Inventory
from topo.lab.cables import Shape
from topo.lab.survey import Survey, device_of, named_host


def far_end(intf: Any) -> Any:
    """None for an interface with no link, or whose link is still being made."""
    one, other = getattr(intf.link, "intf1", None), getattr(intf.link, "intf2", None)
    return other if one is intf else one


def take_survey(switches: Sequence[Any]) -> Survey:
    """A host goes by its name at its first interface. Each further one that has an address goes by its own name."""
    topology = Topology("", {switch.name: switch.described for switch in switches}, [])
    ports = {switch: switch.data_ports() for switch in switches}
    ends = {port for own in ports.values() for port in own.values()}
    pairs, macs, named, working = set(), dict[str | None, str](), [], 0
    for switch in switches:
        for number, port in ports[switch].items():
            peer = far_end(port)
            if peer in ends and port is port.link.intf1 and peer.node is not switch:
                numbers = {"a_port": number, "b_port": peer.node.ports[peer]}
                link = Link(switch.name, peer.node.name, **numbers, **_settings(port, peer))
                (topology.parallel if (pair := frozenset((link.a, link.b))) in pairs else topology.links).append(link)
                pairs.add(pair)
                working += bool(switch.on and peer.node.on and _is_up(port) and link.loss != 100)
            elif peer and peer not in ends and (ip := _address(peer.ip)) and ip not in macs:
                macs[ip] = peer.mac
                first = peer is peer.node.defaultIntf()
                name, prefix = (
                    peer.node.name if first else f"{peer.node}-eth{peer.node.ports[peer]}",
                    int(peer.prefixLen or 8),
                )
                host = Host(
                    name, switch.name, ip, prefix, peer.mac, number, _gateway(peer.node), **_settings(port, peer)
                )
                topology.hosts += [host] if first else []
                params = peer.node.params if first else {}
                named.append(named_host(host, params.get("ipv6_address"), params.get("gateway_mac")))
    # A gateway that is a router of the lab needs nobody to stand in for it.
    named = [
        replace(h, gateway=None, gateway_mac=h.gateway_mac or macs[h.gateway]) if h.gateway in macs else h
        for h in named
    ]
    devices = {switch.name: _device(switch, tuple(ports[switch])) for switch in switches}
    inventory = Inventory(devices, [*topology.links, *topology.parallel], named)
    return Survey(topology, inventory, (sum(switch.on for switch in switches), working))


def _device(switch: Any, ports: tuple[int, ...]) -> Device:
    launch, host = switch.launch, switch.site.address
    thrift = f"{host}:{launch.thrift_port}" if switch.site.driver(switch).thrift else None
    address = f"{host}:{launch.address.rpartition(':')[2]}"
    return device_of(switch.described, address, launch.device_id, ports, launch.setup, thrift)


def _settings(*ends: Any) -> dict[str, Any]:
    """Where the directions differ: the lower rate, and half of the round trip."""
    one, other = (_shape(intf) for intf in ends)
    if one == other:
        return asdict(one)

    def given(field: str) -> Iterator[Any]:
        return filter(None, (getattr(one, field), getattr(other, field)))

    worse = {field: min(given(field), default=None) for field in ("mbps", "queue")}
    worse |= {field: max(given(field), default=None) for field in ("loss", "jitter_ms")}
    return worse | {"delay_ms": sum(given("delay_ms")) / 2 or None}


def _shape(intf: Any) -> Shape:
    if isinstance(shape := getattr(intf, "shape", None), Shape):
        return shape
    if hasattr(intf, "bwCmds"):  # Mininet's own TCIntf
        with suppress(InputError):
            return Shape(**mininet_settings({key: intf.params.get(key) for key in ("bw", "delay")}, intf.name))
    return Shape()


def _is_up(port: Any) -> bool:
    return not hasattr(port, "sends") or port.sends.up


def _address(text: object) -> str | None:
    with suppress(ValueError):
        address = IPv4Address(str(text))
        return None if address.is_unspecified else str(address)
    return None


def _gateway(node: Any) -> str | None:
    via = re.search(r"via\s+(\S+)", str(node.params.get("defaultRoute")))
    return _address(via[1]) if via else None
