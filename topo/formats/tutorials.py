"""The topology.json of p4lang/tutorials, whose links read ["h1", "s1-p1", latency, bandwidth]."""

import re

from topo.errors import InputError
from topo.formats import labfile, native, values
from topo.formats.builder import Builder
from topo.graph import Link
from topo.inventory import CPU_PORT, Device, Inventory, NamedHost
from topo.wiring import check_ports, wire

_FIRST_GRPC_PORT = 50051
_SWITCH_PORT = re.compile(r"(.+)-[pP](\d+)")


def recognises(document: dict[str, object]) -> bool:
    """Some link names a port or a host, which those of Hitless's own files never do."""
    links, hosts = document.get("links"), document.get("hosts")
    if not isinstance(links, list) or not isinstance(hosts, dict | list):
        return False
    names = {name for name in hosts if isinstance(name, str)}
    ends = (end for link in links if isinstance(link, list) for end in link[:2] if isinstance(end, str))
    return any(end in names or _SWITCH_PORT.fullmatch(end.strip()) for end in ends)


def read(document: dict[str, object], builder: Builder) -> None:
    source = builder.source
    builder.note(*values.unknown_keys(document, ("hosts", "switches", "links"), "the file"))
    hosts = native.named_entries(document.get("hosts"), "ip", f"{source}, hosts")
    for entry in hosts.values():
        builder.note(*values.unknown_keys(entry, ("ip", "mac", "commands"), "a host"))
    labfile.add_switches(_switches(document, source), builder)
    attached: dict[str, labfile.Attachment] = {}
    for number, item in enumerate(values.sequence(document.get("links"), source), 1):
        where = f"{source}, link {number}"
        cells = values.sequence(item, where)
        if not 2 <= len(cells) <= 4:
            raise InputError(f'{where}: expected ["s1-p1", "s2-p1"], then perhaps a latency and a bandwidth')
        (a, a_port), (b, b_port) = (_end(cell, builder, where) for cell in cells[:2])
        latency, bandwidth = [*cells[2:], None, None][:2]
        mbps = values.rate(bandwidth, f"{where}, bandwidth") or None
        link = Link(a, b, mbps, values.delay(latency, f"{where}, latency"), a_port, b_port)
        labfile.connect(link, hosts, attached, builder, where)
    labfile.add_hosts(hosts, attached, builder)


def read_inventory(document: dict[str, object], builder: Builder) -> Inventory:
    """The switches that the tutorials' `make run` starts from this file."""
    read(document, builder)
    topology = wire(builder.build(builder.source))
    ports = check_ports(topology)
    entries = _switches(document, builder.source)
    if deaf := [name for name in topology.switches if str(entries[name].get("cpu_port")) != str(CPU_PORT)]:
        listed = ", ".join(deaf[:8]) + (", ..." if len(deaf) > 8 else "")
        builder.note(f'add "cpu_port": {CPU_PORT} to {listed}; without it the tutorials start them with no packet-in')
    devices = {
        name: Device(name, f"127.0.0.1:{_FIRST_GRPC_PORT + index}", index, tuple(sorted(ports[name])))
        for index, name in enumerate(topology.switches)
    }
    hosts = [NamedHost(host.name, host.ip, host.switch, host.port) for host in topology.hosts]
    return Inventory(devices, topology.links, hosts if builder.hosts else [], lab_switches=topology.switches)


def _switches(document: dict[str, object], source: str) -> dict[str, dict[str, object]]:
    return native.named_entries(document.get("switches"), "runtime_json", f"{source}, switches")


def _end(cell: object, builder: Builder, where: str) -> tuple[str, int | None]:
    name = values.name(cell, where)
    match = None if name in builder.switches else _SWITCH_PORT.fullmatch(name)
    return (match[1], values.port(match[2], where)) if match else (name, None)
