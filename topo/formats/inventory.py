"""Inventory files: where the running switches are. Also read from the topology.json of p4lang/tutorials."""

import json
import logging
import os
import re
from dataclasses import asdict
from pathlib import Path

from topo.errors import HitlessError, InputError
from topo.formats import labfile, native, p4utils, tutorials, values
from topo.formats.builder import Builder
from topo.formats.text import label, read_json
from topo.graph import Host, Switch, Topology
from topo.inventory import CPU_PORT, DEFAULT_PORTS, Device, Inventory, Tls
from topo.wiring import check_ports

log = logging.getLogger(__name__)

_ADDRESS = re.compile(r"unix:.+|(?:\[[0-9A-Fa-f:.%\w]+\]|[\w.-]+):(\d{1,5})")


def read_inventory(source: str) -> Inventory:
    builder = Builder(label(source))
    document = values.fields(read_json(source), builder.source)
    if tutorials.recognises(document):
        inventory = tutorials.read_inventory(document, builder)
    elif p4utils.recognises(document):
        raise InputError(f"{builder.source} is a p4-utils file, which `hitless lab` takes; it is no inventory")
    else:
        inventory = _from_native(document, builder, Path(source).absolute().parent)
    _check_distinct(inventory, builder.source)
    for note in builder.notes:
        log.warning("%s: %s", builder.source, note)
    return inventory


def inventory_from_json(document: dict[str, object]) -> Inventory:
    """Its switches, links and hosts."""
    return _from_native({key: document[key] for key in document.keys() - {"tls"}}, Builder("the inventory"), Path())


def write_inventory(inventory: Inventory, path: Path) -> None:
    """Replaces the file in one step, so that nobody reads half of it."""
    document: dict[str, object] = {
        "format": native.FORMAT,
        "switches": {name: _given(asdict(device), but="name") for name, device in inventory.switches.items()},
        "links": [_given(asdict(link)) for link in inventory.links],
        "hosts": {host.name: _given(asdict(host), but="name") for host in inventory.hosts},
    }
    if inventory.tls:
        folder = path.absolute().parent
        tls = _given(asdict(inventory.tls))
        document["tls"] = {
            key: _portable(item, folder) if isinstance(item, Path) else item for key, item in tls.items()
        }
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(_one_entry_a_line(document), encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise HitlessError(f"cannot write {path}: {error.strerror}") from None


def _from_native(document: dict[str, object], builder: Builder, folder: Path) -> Inventory:
    source = builder.source
    values.check_format(document, native.FORMAT, source)
    builder.note(*values.unknown_keys(document, native.TOP_KEYS, "the file"))
    described = native.read_switches(document, builder)
    if not described:
        raise InputError(
            f'{source} lists no switches; an inventory looks like {{"switches": {{"s1": "127.0.0.1:50051"}}}}'
        )
    for switch, _ in described:
        builder.add_switch(switch)
    links = native.read_links(document, builder)
    for number, link in enumerate(links, 1):
        for end in (link.a, link.b):
            builder.known(end, f"{source}, link {number}")
        builder.add_link(link, directed=True)
    links = [*builder.links(), *builder.parallel]
    hosts = [host for host, _ in native.read_hosts(document, builder)]
    placed = []
    for host in hosts:
        if host.switch is not None:
            builder.known(host.switch, f"{source}, host {host.name}")
            placed.append(Host(host.name, host.switch, host.ip, port=host.port))
    # Hosts may share a port, behind a hub, so only links are held to one use of each.
    used = check_ports(Topology(source, builder.switches, links))
    for attached in placed:
        used[attached.switch].update([attached.port] if attached.port else [])
    # Default ids follow the names, as in the tutorials, so that sorting the file's keys changes nothing.
    rank = {name: index for index, name in enumerate(sorted(builder.switches, key=labfile.natural))}
    devices = {
        switch.name: _device(switch, entry, rank[switch.name], used[switch.name], f"{source}, switch {switch.name}")
        for switch, entry in described
    }
    tls = _tls(document["tls"], builder, folder) if "tls" in document else None
    return Inventory(devices, links, hosts, tls)


def _device(switch: Switch, entry: dict[str, object], default_id: int, used: set[int], where: str) -> Device:
    if "address" not in entry:
        raise InputError(f'{where}: "address" is missing; give its gRPC address, such as "127.0.0.1:50051"')
    address = _address(entry["address"], where, 50051)
    thrift = None if entry.get("thrift") is None else _address(entry["thrift"], f"{where}, thrift", 9090)
    device_id = values.integer(entry.get("device_id", default_id), f"{where}, device_id", 0, 2**64 - 1)
    if "ports" in entry:
        listed = values.sequence(entry["ports"], f"{where}, ports")
        ports = tuple(dict.fromkeys(values.port(port, f"{where}, ports") for port in listed))
        if missing := used.difference(ports):
            raise InputError(f'{where}: a link or a host uses port {min(missing)}, which is not among its "ports"')
    else:
        ports = tuple(sorted(used.union(DEFAULT_PORTS)))
    given = entry.get("priority_queues")
    queues = None if given is None else values.integer(given, f"{where}, priority_queues", 1, 2**16)
    cpu_port = values.integer(entry.get("cpu_port", CPU_PORT), f"{where}, cpu_port", 1, 2**32 - 1)
    described = switch.domain, switch.table_size, switch.lat, switch.lon
    return Device(switch.name, address, device_id, ports, *described, thrift, queues, cpu_port)


def _address(value: object, where: str, usual_port: int) -> str:
    match = _ADDRESS.fullmatch(address := str(value).strip())
    if not match or (match[1] and not 0 < int(match[1]) < 2**16):
        raise InputError(f"{where}: {values.show(address)} is not a host and a port, such as 127.0.0.1:{usual_port}")
    return address


def _tls(value: object, builder: Builder, folder: Path) -> Tls:
    where = f"{builder.source}, tls"
    entry = values.fields(value, where)
    builder.note(*values.unknown_keys(entry, ("ca", "cert", "key", "server_name"), '"tls"'))
    if "ca" not in entry:
        raise InputError(f'{where}: "ca" is missing: the certificate that signed those of the switches')
    if ("cert" in entry) != ("key" in entry):
        raise InputError(f'{where}: give both "cert" and "key", or neither')
    paths = {key: folder / os.path.expanduser(str(entry[key])) for key in ("ca", "cert", "key") if key in entry}
    for key, path in paths.items():
        if not os.path.isfile(path):
            raise InputError(f"{where}, {key}: there is no file {path}")
    server_name = values.name(entry["server_name"], f"{where}, server_name") if "server_name" in entry else None
    return Tls(paths["ca"], paths.get("cert"), paths.get("key"), server_name)


def _check_distinct(inventory: Inventory, source: str) -> None:
    seen: dict[tuple[str, int], str] = {}
    for name, device in inventory.switches.items():
        if (first := seen.setdefault((device.address, device.device_id), name)) != name:
            raise InputError(f"{source}: {first} and {name} are both device {device.device_id} at {device.address}")


def _given(entry: dict[str, object], but: str = "") -> dict[str, object]:
    return {key: value for key, value in entry.items() if value is not None and key != but}


def _portable(path: Path, folder: Path) -> str:
    """Relative where the file lies beside the inventory, so that the two can be moved together."""
    path = path.absolute()
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


def _one_entry_a_line(document: dict[str, object]) -> str:
    def dump(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    def section(value: object) -> str:
        if isinstance(value, dict) and value:
            return "{\n" + ",\n".join(f"  {dump(key)}: {dump(item)}" for key, item in value.items()) + "}"
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"  {dump(item)}" for item in value) + "]"
        return dump(value)

    return "{" + ",\n ".join(f"{dump(key)}: {section(value)}" for key, value in document.items()) + "}\n"
