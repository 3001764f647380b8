"""The p4app.json of p4-utils, old and new, with the ports and the addresses that it would assign."""

import re
from dataclasses import replace
from ipaddress import IPv4Address
from itertools import count
from typing import Any

from topo.conventions import P4UTILS, Conventions, Interface
from topo.errors import InputError, unknown
from topo.formats import labfile, native, p4utils_setup, values
from topo.formats.builder import Builder
from topo.formats.labfile import Entries
from topo.formats.linkfields import LinkReader, note_unread
from topo.graph import Link
from topo.wiring import HOST_NETWORK, free_macs

_STRATEGIES = ("l2", "mixed", "l3", "manual")
_ARP_KEYS = ("auto_arp_tables", "auto_gw_arp")
_CPU = "sw-cpu"  # what p4-utils links a switch's CPU port to, which decides the number of that port
_MTU = 9500
_OF_ONE_END = re.compile(r"(sw_ip|ip|addr|port|params|intfname)[12]$")

_Cable = tuple[str, Link, dict[str, object]]  # with where it was read, and its options


def recognises(document: dict[str, object]) -> bool:
    return isinstance(document.get("topology"), dict) and "project_id" not in document  # as GNS3 has


def read(document: dict[str, object], builder: Builder) -> None:
    source = builder.source
    topology = values.fields(document["topology"], source)
    hosts, switches, routers = (
        native.named_entries(topology.get(key), "ip", f"{source}, {key}") for key in ("hosts", "switches", "routers")
    )
    if routers:
        builder.note("took the routers as switches")
    p4utils_setup.note_ignored(document, hosts, switches, builder)
    for entry in switches.values():  # older files say "program"
        entry["program"] = (
            entry.get("p4_src") or entry.get("program") or document.get("p4_src", document.get("program"))
        )
    switches |= routers
    folder = labfile.add_switches(switches, builder)

    # The older p4-utils numbers ports in the order of the file, and the newer sorts the links first.
    old = "topo_module" in document or "program" in document or any(key.startswith("default_") for key in topology)
    defaults = {key.removeprefix("default_"): value for key, value in topology.items() if key.startswith("default_")}
    defaults |= values.fields(topology.get("default"), f"{source}, default")
    static_arp, gateway_arp = (bool(defaults.pop(key, topology.get(key, True))) for key in _ARP_KEYS)
    lab = labfile.Lab(hosts, builder)
    read_links = _read_links(topology, defaults, lab, builder)
    to_cpu = {name: f"{source}, switch {name}, cpu_port" for name, entry in switches.items() if entry.get("cpu_port")}
    links = [(where, link) for where, link, _ in read_links] + [
        (at, Link(name, _CPU, b_port=1)) for name, at in to_cpu.items()
    ]
    in_order = links if old else sorted(links, key=lambda item: [*map(labfile.natural, (item[1].a, item[1].b))])
    numbered = dict(labfile.numbered(in_order))
    for where, _, _ in read_links:
        lab.connect(numbered[where], where)
    switches |= {name: {} for name in builder.switches if name not in switches}  # that only the links name

    strategy = str(topology.get("assignment_strategy", "mixed" if old else "manual")).strip().lower()
    if strategy not in _STRATEGIES:
        raise InputError(f"{source}: {unknown('assignment strategy', strategy, _STRATEGIES)}")
    ids = _switch_ids(switches, old, source)
    if strategy != "manual":
        _assign_addresses(strategy, hosts, lab.attached, ids, source)
    elif old:
        _complete_addresses(hosts, builder)
    lab.fill_addresses(8)
    lab.add_hosts()

    setups = p4utils_setup.read_setups(document, switches, ids, folder, builder)
    setups |= {name: replace(setups[name], cpu_link=numbered[where].a_port) for name, where in to_cpu.items()}
    conventions = builder.conventions = Conventions(P4UTILS, folder, setups, "_p4rt.txt", _MTU, static_arp=static_arp)
    cables = [(where, numbered[where], options) for where, _, options in read_links]
    edges = _lay(cables, strategy, ids, conventions, builder)
    if gateway_arp:
        macs = {str(edge.get(f"ip{side}")).partition("/")[0]: edge[f"addr{side}"] for edge in edges for side in "12"}
        conventions.gateway_macs = {host.name: macs[host.gateway] for host in builder.hosts if host.gateway in macs}
    conventions.thrift_only = frozenset(s for s in switches if not p4utils_setup.has_p4runtime(document, switches[s]))
    conventions.tasks = p4utils_setup.read_tasks(document, folder, {*lab.attached, *switches}, builder)
    conventions.graph = p4utils_setup.graph_of(document, switches, setups, edges, builder)


def _read_links(
    topology: dict[str, object], defaults: dict[str, object], lab: labfile.Lab, builder: Builder
) -> list[_Cable]:
    note_unread(topology, "the topology", builder)
    reader = LinkReader(builder, hosts=lab.hosts, bare_delay="ms")
    links = []
    for number, item in enumerate(values.sequence(topology.get("links"), f"{builder.source}, links"), 1):
        where = f"{builder.source}, link {number}"
        cells = values.sequence(item, where)
        if not 2 <= len(cells) <= 3:
            raise InputError(f'{where}: expected ["h1", "s1"], then perhaps an object of options')
        options = defaults | values.fields(cells[2] if cells[2:] else None, where)
        a, b = (values.name(cell, where) for cell in cells[:2])
        lab.take_addresses(a, b, options, where)
        settings = {key: value for key, value in options.items() if key != "weight"}  # which is for controllers
        links.append((where, reader.from_attributes(a, b, settings, where), options))
    return links


def _lay(
    cables: list[_Cable], strategy: str, ids: dict[str, int], conventions: Conventions, builder: Builder
) -> list[dict[str, Any]]:
    """Gives every interface its name and MAC, and returns the links as p4-utils describes them to controllers."""
    macs = free_macs({host.mac for host in builder.hosts})
    builder.hosts = [replace(host, mac=host.mac or next(macs)) for host in builder.hosts]
    hosts, edges = {host.name: host for host in builder.hosts}, []
    for where, link, options in cables:
        host = hosts.get(link.a) or hosts.get(link.b)
        if host and (host.switch, host.port) not in ((link.a, link.a_port), (link.b, link.b_port)):
            continue  # its second link, which is not built
        edge: dict[str, Any] = {"weight": 1} | {key: options[key] for key in options if not _OF_ONE_END.match(key)}
        for side, node, port in ((1, link.a, link.a_port), (2, link.b, link.b_port)):
            ip, mac = options.get(f"sw_ip{side}"), options.get(f"addr{side}")
            if host and node == host.name:
                port = values.integer(options.get(f"port{side}") or 0, f"{where}, port{side}", 0, 2**16)
                ip, mac = f"{host.ip}/{host.prefix}", host.mac
            elif host and strategy != "manual":
                ip, mac = host.gateway and f"{host.gateway}/24", f"00:01:{IPv4Address(host.ip).packed.hex(':')}"
            elif strategy in ("mixed", "l3"):
                ip = f"20.{ids[link.a]}.{ids[link.b]}.{side}/24"
            name = str(options.get(f"intfname{side}") or f"{node}-eth{port}")
            interface = Interface(name, values.mac(mac, where) if mac else next(macs))
            conventions.interfaces[node, None if node in hosts else port] = interface
            end = {"node": node, "port": port, "intfName": name, "addr": interface.mac} | ({"ip": ip} if ip else {})
            edge |= {f"{key}{side}": value for key, value in end.items()}
        edges.append(edge | {"source": link.a, "target": link.b})
    return edges


def _switch_ids(switches: Entries, old: bool, source: str) -> dict[str, int]:
    ids = {name: int(named[1]) for name in switches if old and (named := re.fullmatch(r"s([0-9]{1,4})", name))}
    ids |= {
        name: values.integer(entry["device_id"], f"{source}, switch {name}, device_id", 0, 2**16 - 1)
        for name, entry in switches.items()
        if "device_id" in entry
    }
    taken = set(ids.values())
    free = (number for number in count(1) if number not in taken)
    return {name: ids[name] if name in ids else next(free) for name in sorted(switches, key=labfile.natural)}


def _assign_addresses(
    strategy: str, hosts: Entries, attached: dict[str, labfile.Attachment], ids: dict[str, int], source: str
) -> None:
    """Host hN has the number N; any other takes the lowest that is free in its subnet or on its switch."""
    numbers = {name: int(name[1:]) for name in attached if re.fullmatch(r"h[0-9]+", name)}
    scopes = {name: "" if strategy == "l2" else at.switch for name, at in attached.items()}
    taken = {(scopes[name], number) for name, number in numbers.items()}
    searched: dict[str, int] = {}
    for name, at in attached.items():
        scope, switch = scopes[name], ids[at.switch]
        if name not in numbers:
            numbers[name] = searched[scope] = next(
                n for n in count(searched.get(scope, 0) + 1) if (scope, n) not in taken
            )
        number = numbers[name]
        if not 0 < number < (2**16 - 1 if strategy == "l2" else 254) or (strategy == "l3" and switch > 253):
            raise InputError(f"{source}, host {name}: the strategy {strategy} has no address for it")
        gateway = None
        if strategy == "l2":
            ip = HOST_NETWORK + number
        elif strategy == "mixed":  # 10.0.switch.host
            ip, gateway = HOST_NETWORK + (switch << 8 | number), HOST_NETWORK + (switch << 8 | 254)
        else:  # 10.switch.host.2
            subnet = HOST_NETWORK + (switch << 16 | number << 8)
            ip, gateway = subnet + 2, subnet + 1
        hosts[name] |= {"ip": f"{ip}/{24 if gateway else 16}", "mac": f"00:00:{ip.packed.hex(':')}"}
        if gateway:
            hosts[name]["gw"] = str(gateway)


def _complete_addresses(hosts: Entries, builder: Builder) -> None:
    """The older p4-utils puts an address that is given by hand in a /24, and makes the MAC of it."""
    for name, entry in hosts.items():
        if entry.get("ip") == "auto":
            builder.note('gave the hosts whose "ip" is "auto" an address, where p4-utils would use DHCP')
            del entry["ip"]
        elif "ip" in entry:
            ip, prefix = values.interface(entry["ip"], 24, f"{builder.source}, host {name}")
            entry["ip"] = f"{ip}/{prefix}"
            entry.setdefault("mac", f"00:00:{IPv4Address(ip).packed.hex(':')}")
