"""Hitless's own JSON as a topology: a list of links, an update file or an inventory."""

from collections import Counter
from collections.abc import Container, Iterator, Mapping
from ipaddress import IPv4Interface, IPv6Interface
from itertools import pairwise

from topo.errors import InputError
from topo.formats import labfile, values
from topo.formats.builder import Builder
from topo.formats.linkfields import MAX_QUEUE, LinkReader, cells_of
from topo.graph import Host, Link, Switch
from topo.inventory import NamedHost

FORMAT = 1
SWITCH_KEYS = (
    "address",
    "device_id",
    "ports",
    "domain",
    "table_size",
    "lat",
    "lon",
    "thrift",
    "priority_queues",
    "cpu_port",
)
_HOST_KEYS = ("name", "ip", "switch", "port", "mbps", "gateway", "ipv6", "queue", "mac", "prefix", "gateway_mac")
TOP_KEYS = ("format", "switches", "links", "hosts", "tls")


def recognises(document: dict[str, object]) -> bool:
    return not document.keys().isdisjoint(("links", "switches", "flows")) and "devices" not in document  # as ONOS has


def read(document: dict[str, object], builder: Builder) -> None:
    source = builder.source
    values.check_format(document, FORMAT, source)
    builder.note(*values.unknown_keys(document, (*TOP_KEYS, "flows", "report"), "the file"))
    described = read_switches(document, builder)
    # Switch N is the Nth to be named, whichever section comes first.
    if next((key for key in document if key in ("links", "switches")), None) == "switches":
        for switch, _ in described:
            builder.add_switch(switch)
    if document.keys().isdisjoint(("switches", "hosts", "flows")):  # a table of links, written as JSON
        hosts = labfile.hosts_among([(a, b) for _, a, b, _ in _link_entries(document, source)], builder)
        lab = labfile.Lab(hosts, builder)
        for link in read_links(document, builder, hosts):
            lab.connect(link, source, directed=True)
        lab.add_hosts_by_number()
        return
    for link in read_links(document, builder):
        builder.add_link(link, directed=True)
    if not document.get("links"):
        _add_paths(document, builder)
    for switch, _ in described:
        builder.add_switch(switch)
    _add_spare_hosts(document, builder)
    for host, prefix in read_hosts(document, builder):
        if host.switch is None:
            builder.note("ignored the hosts that name no switch")
        else:
            builder.known(host.switch, f"{source}, host {host.name}")
            builder.hosts.append(
                Host(
                    host.name,
                    host.switch,
                    host.ip,
                    prefix,
                    port=host.port,
                    gateway=host.gateway,
                    mbps=host.mbps,
                    queue=host.queue,
                )
            )


def read_switches(document: Mapping[str, object], builder: Builder) -> list[tuple[Switch, dict[str, object]]]:
    """Each switch, with its entry, in which an inventory has more to read."""
    found = []
    for name, entry in named_entries(document.get("switches"), "address", f"{builder.source}, switches").items():
        where = f"{builder.source}, switch {name}"
        builder.note(*values.unknown_keys(entry, ("name", *SWITCH_KEYS), "a switch"))
        size = entry.get("table_size")
        switch = Switch(
            name,
            values.number(entry.get("lat"), f"{where}, lat"),
            values.number(entry.get("lon"), f"{where}, lon"),
            values.name(entry["domain"], f"{where}, domain") if "domain" in entry else None,
            None if size is None else values.integer(size, f"{where}, table_size", 0, int(values.LARGEST)),
        )
        found.append((switch, entry))
    return found


def read_links(
    document: Mapping[str, object], builder: Builder, hosts: Container[str] = (), *, closed_links: bool = False
) -> list[Link]:
    """With `closed_links`, a capacity may be 0, by which an update keeps flows off a link."""
    reader = LinkReader(builder, own=True, hosts=hosts)
    links = []
    for where, a, b, entry in _link_entries(document, builder.source):
        links.append(reader.from_attributes(a, b, entry, where))
        if not closed_links:
            values.capacity(links[-1].mbps, f"{where}, mbps")
    return links


def _link_entries(document: Mapping[str, object], source: str) -> Iterator[tuple[str, str, str, dict[str, object]]]:
    for number, item in enumerate(values.sequence(document.get("links"), f"{source}, links"), 1):
        where = f"{source}, link {number}"
        pair = isinstance(item, list) and len(item) == 2
        entry = dict(zip("ab", values.sequence(item, where), strict=True)) if pair else values.mapping(item, where)
        cells, _ = cells_of(entry)
        a, b = (values.name(cells[end].value if end in cells else None, f"{where}, {end}") for end in "ab")
        yield where, a, b, entry


def read_hosts(document: dict[str, object], builder: Builder) -> list[tuple[NamedHost, int]]:
    """Each host, with the length of its prefix."""
    hosts = []
    owners: dict[str, str] = {}
    for name, entry in named_entries(document.get("hosts"), "ip", f"{builder.source}, hosts").items():
        where = f"{builder.source}, host {name}"
        builder.note(*values.unknown_keys(entry, _HOST_KEYS, "a host"))
        ip, prefix = values.interface(entry.get("ip"), 16, where)
        if owners.setdefault(ip, name) != name:
            raise InputError(f"{where}: {owners[ip]} has the address {ip} too")
        switch = values.name(entry["switch"], f"{where}, switch") if "switch" in entry else None
        mbps = values.capacity(entry.get("mbps"), f"{where}, mbps")
        gateway, ipv6 = _address(entry, "gateway", IPv4Interface, where), _address(entry, "ipv6", IPv6Interface, where)
        queue = values.integer(entry["queue"], f"{where}, queue", 1, MAX_QUEUE) if entry.get("queue") else None
        mac, router = (values.mac(entry[key], where) if entry.get(key) else None for key in ("mac", "gateway_mac"))
        given = None if entry.get("prefix") is None else values.integer(entry["prefix"], f"{where}, prefix", 0, 32)
        host = NamedHost(name, ip, switch, _port(entry, "port", where), mbps, gateway, ipv6, queue, mac, given, router)
        hosts.append((host, prefix if given is None else given))
    return hosts


def _address(entry: dict[str, object], key: str, kind: type[IPv4Interface | IPv6Interface], where: str) -> str | None:
    if entry.get(key) is None:
        return None
    try:
        return str(kind(str(entry[key])).ip)
    except ValueError:
        raise InputError(f"{where}, {key}: {values.show(entry[key])} is not an {kind.__name__[:4]} address") from None


def _port(entry: dict[str, object], key: str, where: str) -> int | None:
    return values.port(entry[key], f"{where}, {key}") if key in entry else None


def named_entries(value: object, short: str, where: str) -> dict[str, dict[str, object]]:
    """Entries from {name: entry} or [{"name": name, ...}]. An entry that is only text gives the key `short`."""
    pairs: list[tuple[object, object]]
    if isinstance(value, list):
        items = values.sequence(value, where)
        pairs = [
            (values.fields(item, where).get("name"), item) if isinstance(item, dict) else (item, {}) for item in items
        ]
    else:
        pairs = list(values.mapping(value, where).items())
    entries: dict[str, dict[str, object]] = {}
    for key, item in pairs:
        name = values.name(key, where)
        if name in entries:
            raise InputError(f"{where}: {name!r} is listed twice")
        entries[name] = {short: item} if isinstance(item, str) else values.fields(item, f"{where}, {name}")
    return entries


def _add_paths(document: dict[str, object], builder: Builder) -> None:
    """An update without links has those that its flows use."""
    seen = set()
    for number, flow in enumerate(values.sequence(document.get("flows"), f"{builder.source}, flows"), 1):
        where = f"{builder.source}, flow {number}"
        entry = values.fields(flow, where)
        for key in ("old", "new"):
            path = [values.name(hop, f"{where}, {key}") for hop in values.sequence(entry.get(key), f"{where}, {key}")]
            for a, b in pairwise(path):
                if (a, b) not in seen:
                    seen.add((a, b))
                    builder.add_link(Link(a, b), directed=True)


def _add_spare_hosts(document: dict[str, object], builder: Builder) -> None:
    """A pair of hosts has one path, so flows between the same two switches need a first host each."""
    flows = document.get("flows")
    paths = [flow.get("old") for flow in flows if isinstance(flow, dict)] if isinstance(flows, list) else []
    needed: Counter[str] = Counter()
    for (first, _), number in Counter((str(p[0]), str(p[-1])) for p in paths if isinstance(p, list) and p).items():
        needed[first] = max(needed[first], number - 1)
    builder.spare_hosts += [switch for switch in needed.elements() if switch in builder.switches]
