"""What a lab tells its controller."""

from collections.abc import Mapping
from typing import NamedTuple

from topo.conventions import SwitchSetup
from topo.graph import Host, Switch, Topology
from topo.inventory import CPU_PORT, Device, Inventory, NamedHost
from topo.lab.cables import device_ids, ports_of
from topo.lab.following import gateway_mac
from topo.lab.options import Options
from topo.wiring import ipv6_addresses


class Survey(NamedTuple):
    """A lab as it is now."""

    topology: Topology
    inventory: Inventory
    working: tuple[int, int]  # how many of its switches run, and how many of its links can carry frames


def inventory_of(topology: Topology, addresses: Mapping[str, str], options: Options | None = None) -> Inventory:
    ports, numbers, options = ports_of(topology), device_ids(topology), options or Options()
    devices = {
        name: device_of(switch, addresses[name], numbers[name], ports[name], options.setup(name))
        for name, switch in topology.switches.items()
    }
    by_name = ipv6_addresses(topology.hosts) if options.ipv6 else {}
    hosts = [
        named_host(host, by_name.get(host.name), gateway_mac(options.conventions, host)) for host in topology.hosts
    ]
    return Inventory(devices, [*topology.links, *topology.parallel], hosts)


def device_of(
    switch: Switch, address: str, number: int, ports: tuple[int, ...], setup: SwitchSetup, thrift: str | None = None
) -> Device:
    described = switch.domain, switch.table_size, switch.lat, switch.lon
    return Device(
        switch.name, address, number, ports, *described, thrift, setup.priority_queues, setup.cpu_port or CPU_PORT
    )


def named_host(host: Host, ipv6: str | None, gateway_mac: str | None) -> NamedHost:
    for_traces = host.mac, host.prefix, gateway_mac
    return NamedHost(host.name, host.ip, host.switch, host.port, host.mbps, host.gateway, ipv6, host.queue, *for_traces)
