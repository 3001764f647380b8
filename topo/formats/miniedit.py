"""The .mn files of MiniEdit, Mininet's graphical editor."""

from ipaddress import IPv4Interface

from topo.errors import InputError
from topo.formats import labfile, values
from topo.formats.builder import Builder
from topo.formats.linkfields import TC_TIME_UNIT, LinkReader
from topo.graph import Switch

_UNUSED = ("externalinterfaces", "vlaninterfaces", "privatedirectory", "stopcommand", "cpu", "cores")


def recognises(document: dict[str, object]) -> bool:
    switches = document.get("switches")
    return isinstance(switches, list) and any(isinstance(switch, dict) and "opts" in switch for switch in switches)


def read(document: dict[str, object], builder: Builder) -> None:
    source = builder.source
    switches = _nodes(document.get("switches"), "switch", "s", builder)
    hosts = _nodes(document.get("hosts"), "host", "h", builder)
    for name in sorted(switches, key=labfile.natural):
        builder.add_switch(Switch(name))
        if switches[name].get("switchtype") == "legacyRouter":
            builder.note("took the routers as switches")
    base = values.fields(document.get("application"), f"{source}, application").get("ipbase", "10.0.0.0/8")
    network = IPv4Interface(values.interface(base, 8, f"{source}, ipBase")).network
    for name, entry in hosts.items():
        number = values.integer(entry["number"], f"{source}, host {name}, number", 0, network.num_addresses - 1)
        entry["ip"] = entry.get("ip") or f"{network[number]}/{network.prefixlen}"
        entry |= {"gw": entry.pop("defaultroute", None) or None, "commands": entry.get("startcommand") or None}

    reader = LinkReader(builder, hosts=hosts, bare_delay=TC_TIME_UNIT)
    links = []
    for number, item in enumerate(values.sequence(document.get("links"), f"{source}, links"), 1):
        where = f"{source}, link {number}"
        entry = values.fields(item, where)
        a, b = (values.name(entry.get(end), f"{where}, {end}") for end in ("src", "dest"))
        links.append((where, reader.from_attributes(a, b, values.mapping(entry.get("opts"), where), where)))
    lab = labfile.Lab(hosts, builder)
    for where, link in labfile.numbered(links):
        lab.connect(link, where)
    lab.add_hosts()


def _nodes(listed: object, kind: str, prefix: str, builder: Builder) -> labfile.Entries:
    nodes: labfile.Entries = {}
    for place, item in enumerate(values.sequence(listed, f"{builder.source}, {kind}"), 1):
        where = f"{builder.source}, {kind} {place}"
        entry = values.fields(item, where)
        options = {"number": entry.get("number", place)} | values.fields(entry.get("opts"), where)
        name = values.name(options.get("hostname", f"{prefix}{options['number']}"), where)
        if nodes.setdefault(name, options) is not options:
            raise InputError(f"{where}: {name!r} is listed twice")
        builder.note(*(f"ignored the {key} of a {kind}" for key in _UNUSED if options.get(key)))
    return nodes
