"""The p4app.json of p4-utils, with the ports and the addresses that it would assign."""

import re
from collections import defaultdict
from dataclasses import replace
from ipaddress import IPv4Address
from itertools import count

from topo.errors import InputError, unknown
from topo.formats import labfile, native, values
from topo.formats.builder import Builder
from topo.graph import Link

_STRATEGIES = ("l2", "mixed", "l3", "manual")
_NOT_EMULATED = ("loss", "max_queue_size", "weight")
_TEN = IPv4Address("10.0.0.0")

Entries = dict[str, dict[str, object]]


def recognises(document: dict[str, object]) -> bool:
    return isinstance(document.get("topology"), dict)


def read(document: dict[str, object], builder: Builder) -> None:
    source = builder.source
    topology = values.fields(document["topology"], source)
    hosts, switches, routers = (
        native.named_entries(topology.get(key), "ip", f"{source}, {key}") for key in ("hosts", "switches", "routers")
    )
    if routers:
        builder.note("took the routers as switches")
    if unused := [key for key in ("tasks_file", "exec_scripts") if document.get(key)]:
        builder.note(f"ignored {' and '.join(unused)}")
    for entry in switches.values():  # older files say "program"
        entry["program"] = (
            entry.get("p4_src") or entry.get("program") or document.get("p4_src", document.get("program"))
        )
    switches |= routers
    labfile.add_switches(switches, builder)

    attached: dict[str, labfile.Attachment] = {}
    for where, link in _numbered(_read_links(topology, hosts, builder)):
        labfile.connect(link, hosts, attached, builder, where)
    for entry in hosts.values():
        if route := re.search(r"via\s+(\S+)", str(entry.get("defaultroute", ""))):
            entry["gw"] = route[1]

    strategy = str(topology.get("assignment_strategy", "manual")).strip().lower()
    if strategy not in _STRATEGIES:
        raise InputError(f"{source}: {unknown('assignment strategy', strategy, _STRATEGIES)}")
    if strategy == "manual":
        _fill_addresses(hosts, attached, source)
    else:
        _assign_addresses(strategy, hosts, attached, _switch_ids(switches, source), source)
    labfile.add_hosts(hosts, attached, builder)


def _read_links(topology: dict[str, object], hosts: Entries, builder: Builder) -> list[tuple[str, Link]]:
    """Also copies the addresses that a link gives a host into that host's entry."""
    defaults = values.fields(topology.get("default"), f"{builder.source}, default")
    links = []
    for number, item in enumerate(values.sequence(topology.get("links"), f"{builder.source}, links"), 1):
        where = f"{builder.source}, link {number}"
        cells = values.sequence(item, where)
        if not 2 <= len(cells) <= 3:
            raise InputError(f'{where}: expected ["h1", "s1"], then perhaps an object of options')
        options = defaults | values.fields(cells[2] if cells[2:] else None, where)
        builder.note(*(f"ignored the {key} of links" for key in _NOT_EMULATED if options.get(key)))
        ends = [values.name(cell, where) for cell in cells[:2]]
        ports: list[int | None] = [None, None]
        for side, end in enumerate(ends, 1):
            if end in hosts:
                ip = values.fields(options.get(f"params{side}"), where).get("ip")
                given = {"ip": ip, "mac": options.get(f"addr{side}")}
                hosts[end] = {key: value for key, value in given.items() if value} | hosts[end]
            elif f"port{side}" in options:
                ports[side - 1] = values.port(options[f"port{side}"], f"{where}, port{side}")
        delay = options.get("delay")
        if delay and str(delay)[-1].isdigit():
            builder.note("took delays without a unit as ms")
        mbps = values.rate(options.get("bw"), f"{where}, bw") or None
        links.append((where, Link(ends[0], ends[1], mbps, values.delay(delay, f"{where}, delay"), *ports)))
    return links


def _numbered(links: list[tuple[str, Link]]) -> list[tuple[str, Link]]:
    """p4-utils sorts the links by their ends, and gives each end the lowest free port."""
    used: defaultdict[str, set[int | None]] = defaultdict(set)
    for _, link in links:
        used[link.a].add(link.a_port)
        used[link.b].add(link.b_port)

    def free(node: str, where: str) -> int:
        port = values.port(next(port for port in count(1) if port not in used[node]), f"{where}, {node}")
        used[node].add(port)
        return port

    ordered = sorted(links, key=lambda item: (labfile.natural(item[1].a), labfile.natural(item[1].b)))
    done = {
        where: replace(link, a_port=link.a_port or free(link.a, where), b_port=link.b_port or free(link.b, where))
        for where, link in ordered
    }
    return [(where, done[where]) for where, _ in links]


def _switch_ids(switches: Entries, source: str) -> dict[str, int]:
    ids = {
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
            ip = _TEN + number
        elif strategy == "mixed":
            ip, gateway = _TEN + (switch << 8 | number), _TEN + (switch << 8 | 254)
        else:
            ip, gateway = _TEN + (switch << 16 | number << 8 | 2), _TEN + (switch << 16 | number << 8 | 1)
        hosts[name] |= {"ip": f"{ip}/{24 if gateway else 16}", "mac": f"00:00:{ip.packed.hex(':')}"}
        if gateway:
            hosts[name]["gw"] = str(gateway)


def _fill_addresses(hosts: Entries, attached: dict[str, labfile.Attachment], source: str) -> None:
    """With no strategy, a host that has no address takes the lowest free one in 10.0.0.0/8."""
    taken = {
        native.interface(entry["ip"], 8, f"{source}, host {name}")[0] for name, entry in hosts.items() if "ip" in entry
    }
    free = (ip for ip in (str(_TEN + number) for number in count(1)) if ip not in taken)
    for name in sorted(attached, key=labfile.natural):
        if "ip" not in hosts[name]:
            hosts[name]["ip"] = next(free)
