"""The topology.json of p4lang/tutorials, whose links read ["h1", "s1-p1", latency, bandwidth], and its forerunners.

Until 2019 it listed the hosts by name alone and gave no ports. Before that it lay inside a p4app.json, and at first it
was a topo.txt.
"""

import re
from dataclasses import replace
from pathlib import Path

from topo.conventions import MOST_QUEUES, TUTORIALS, Conventions, SwitchSetup
from topo.errors import InputError
from topo.formats import labfile, native, values
from topo.formats.builder import MAX_SWITCHES, Builder
from topo.formats.linkfields import Cell, LinkReader
from topo.formats.text import content_lines
from topo.graph import Link, Switch
from topo.inventory import CPU_PORT, Device, Inventory, NamedHost
from topo.wiring import check_ports, wire

_FIRST_GRPC_PORT, _FIRST_THRIFT_PORT = 50051, 9090
_DROP_PORT = 511
_SWITCH_PORT = re.compile(r"(.+)-[pP](\d+)")
_COUNTS = re.compile(r"\s*switches[ \t]+(\d+)\s+hosts[ \t]+(\d+)\s", re.IGNORECASE)


def recognises(document: dict[str, object]) -> bool:
    """Some link names a port or a host, which those of Hitless's own files never do."""
    document = _unwrapped(document)
    links, hosts = document.get("links"), document.get("hosts")
    if not isinstance(links, list) or not isinstance(hosts, dict | list):
        return False
    names = {name for name in hosts if isinstance(name, str)}
    ends = (end for link in links if isinstance(link, list) for end in link[:2] if isinstance(end, str))
    return any(end in names or _SWITCH_PORT.fullmatch(end.strip()) for end in ends)


def read(document: dict[str, object], builder: Builder) -> None:
    source, in_p4app = builder.source, "targets" in document
    document = _unwrapped(document)
    builder.note(*values.unknown_keys(document, ("hosts", "switches", "links"), "the file"))
    hosts = native.named_entries(document.get("hosts"), "ip", f"{source}, hosts")
    for entry in hosts.values():
        builder.note(*values.unknown_keys(entry, ("ip", "mac", "commands"), "a host"))
    switches = _switches(document, source)
    folder = labfile.add_switches(switches, builder)
    reader = LinkReader(builder, hosts=hosts)
    links = []
    for number, item in enumerate(values.sequence(document.get("links"), source), 1):
        where = f"{source}, link {number}"
        cells = values.sequence(item, where)
        if not 2 <= len(cells) <= 4:
            raise InputError(f'{where}: expected ["s1-p1", "s2-p1"], then perhaps a latency and a bandwidth')
        (a, a_port), (b, b_port) = (_end(cell, builder, where) for cell in cells[:2])
        latency, bandwidth = [*cells[2:], None, None][:2]
        given = {"delay_ms": Cell("latency", latency), "mbps": Cell("bandwidth", bandwidth, "Mbps")}
        links.append((where, replace(reader.from_cells(a, b, given, where), a_port=a_port, b_port=b_port)))
    old = in_p4app or (bool(hosts) and not any(hosts.values()))
    if old:  # hosts take the first ports; then the links are sorted as text, with their ends in order
        links.sort(key=lambda item: (hosts.keys().isdisjoint(ends := sorted((item[1].a, item[1].b))), "".join(ends)))
    lab = labfile.Lab(hosts, builder)
    for where, link in labfile.numbered(links) if old else links:
        lab.connect(link, where)
    if old:
        _assign_addresses(lab)
    lab.add_hosts()
    _set_up(switches, folder, builder)


def _set_up(switches: labfile.Entries, folder: Path, builder: Builder) -> None:
    """As `make run` would."""
    setups, usual = {}, _default_program(folder)
    for index, name in enumerate(sorted(builder.switches, key=labfile.natural)):
        entry, where, switch = switches.get(name, {}), f"{builder.source}, switch {name}", builder.switches[name]
        builder.note(*values.unknown_keys(entry, (*labfile.SWITCH_FILES, "cpu_port", "priority_queues"), "a switch"))
        cpu_port = values.integer(entry.get("cpu_port") or 0, f"{where}, cpu_port", 0, _DROP_PORT - 1)
        queues = values.integer(entry.get("priority_queues") or 1, f"{where}, priority_queues", 1, 2**16)
        setups[name] = SwitchSetup(
            index,
            _FIRST_GRPC_PORT + index,
            _FIRST_THRIFT_PORT + index,
            cpu_port or None,
            priority_queues=min(queues, MOST_QUEUES),
            log=folder / "logs" / f"{name.replace('/', '_')}.log",
            captures=folder / "pcaps",
            builds=folder / "build",
        )
        if usual and not (switch.program or switch.runtime_json):
            builder.switches[name] = replace(switch, program=usual, workdir=folder)
    builder.conventions = Conventions(TUTORIALS, folder, setups, ".p4.p4info.txtpb")


def _default_program(folder: Path) -> Path | None:
    """What an exercise's Makefile starts the switches with: its DEFAULT_PROG, or the only source."""
    try:
        makefile = (folder / "Makefile").read_text(errors="replace")
    except OSError:
        return None
    if not re.search(r"^include\s.*utils/Makefile", makefile, re.M) or re.search(r"^NO_P4\b", makefile, re.M):
        return None
    named = re.search(r"^DEFAULT_PROG\s*[:?]?=\s*([\w./-]+\.p4)", makefile, re.M)
    sources = [folder / named[1]] if named else list(folder.glob("*.p4"))
    return sources[0] if len(sources) == 1 else None


def recognises_text(text: str) -> bool:
    return _COUNTS.match(text) is not None


def read_topo_txt(text: str, builder: Builder) -> None:
    """The number of switches, that of hosts, and then a link a line. Ports follow the order of the file."""
    lines = [(builder.at(line), content.split()) for line, content in content_lines(text)]
    for where, words in lines:
        if len(words) != 2:
            raise InputError(f"{where}: expected two words, as in 'h1 s1', but found {values.show(' '.join(words))}")
    switches, hosts = (values.integer(words[1], where, 0, MAX_SWITCHES) for where, words in lines[:2])
    for number in range(1, switches + 1):
        builder.add_switch(Switch(f"s{number}"))
    lab = labfile.Lab({f"h{number}": {} for number in range(1, hosts + 1)}, builder)
    links = [(where, Link(values.name(a, where), values.name(b, where))) for where, (a, b) in lines[2:]]
    for where, link in labfile.numbered(links):
        lab.connect(link, where)
    lab.fill_addresses(8)
    lab.add_hosts()


def _unwrapped(document: dict[str, object]) -> dict[str, object]:
    targets = document.get("targets")
    inner = targets.get("multiswitch") if isinstance(targets, dict) else None
    return inner if isinstance(inner, dict) else document


def _assign_addresses(lab: labfile.Lab) -> None:
    """Host hN on switch sM is 10.0.M.N, and has the switch as its gateway."""
    for name, at in lab.attached.items():
        numbers = re.fullmatch(r"\D+([0-9]{1,3}) \D+([0-9]{1,3})", f"{at.switch} {name}")
        if numbers and max(switch := int(numbers[1]), host := int(numbers[2])) < 254:
            mac, gateway = f"00:00:00:00:{switch:02x}:{host:02x}", f"10.0.{switch}.254"
            assigned = {"ip": f"10.0.{switch}.{host}/24", "mac": mac, "gw": gateway}
            lab.hosts[name] = assigned | {"commands": [f"arp -i eth0 -s {gateway} {mac}"]} | lab.hosts[name]
    lab.fill_addresses(8)


def read_inventory(document: dict[str, object], builder: Builder) -> Inventory:
    """The switches that the tutorials' `make run` starts from this file."""
    read(document, builder)
    topology = wire(builder.build(builder.source))
    ports = check_ports(topology)
    assert builder.conventions
    setups = builder.conventions.switches
    if without_cpu := [name for name, setup in setups.items() if setup.cpu_port != CPU_PORT]:
        listed = ", ".join(without_cpu[:8]) + (", ..." if len(without_cpu) > 8 else "")
        builder.note(f'add "cpu_port": {CPU_PORT} to {listed}; without it the tutorials start them with no packet-in')
    devices = {
        name: Device(
            name,
            f"127.0.0.1:{setup.grpc_port}",
            setup.device_id or 0,
            tuple(sorted(ports[name])),
            thrift=f"127.0.0.1:{setup.thrift_port}",
            priority_queues=setup.priority_queues,
            cpu_port=setup.cpu_port or CPU_PORT,
        )
        for name, setup in setups.items()
    }
    hosts = [NamedHost(host.name, host.ip, host.switch, host.port, gateway=host.gateway) for host in topology.hosts]
    links = [*topology.links, *topology.parallel]
    return Inventory(devices, links, hosts if builder.hosts else [], lab_switches=topology.switches)


def _switches(document: dict[str, object], source: str) -> dict[str, dict[str, object]]:
    return native.named_entries(_unwrapped(document).get("switches"), "runtime_json", f"{source}, switches")


def _end(cell: object, builder: Builder, where: str) -> tuple[str, int | None]:
    name = values.name(cell, where)
    match = None if name in builder.switches else _SWITCH_PORT.fullmatch(name)
    return (match[1], values.port(match[2], where)) if match else (name, None)
