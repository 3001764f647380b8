"""What p4-utils makes of a p4app.json besides its network: ports, files, tasks, and a graph for controllers."""

import json
import os
import re
import shlex
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from topo.conventions import MOST_QUEUES, SwitchSetup, Task, cpu_interfaces
from topo.errors import InputError, unknown
from topo.formats import values
from topo.formats.builder import Builder
from topo.formats.labfile import Entries, path_of
from topo.formats.text import read_text

_FIRST_PORTS = {"thrift_port": 9090, "grpc_port": 9559}
_USUAL_OPTIONS = re.compile(r"--target bmv2|--arch v1model|--std p4-16")
_TRAFFIC = "p4utils.utils.traffic_utils"
_FLOWS = ("send_udp_flow", "recv_udp_flow")  # its functions
_CLASSES = ("host_node", "switch_node", "mininet_module", "client_module", "compiler_module", "topo_module")
_TOP_KEYS = ("p4_src", "topology", "cli", "pcap_dump", "enable_log", "tasks_file", "exec_scripts", "router_node")
_OLD_KEYS = ("program", "switch", "compiler", "options", "switch_cli", "controller_module", "topodb_module")
_NODE_KEYS = ("log_enabled", "log_dir", "scheduler", "socket_path")
_HOST_KEYS = ("ip", "mac", "gw", "defaultroute", "commands", "host_node", *_NODE_KEYS)
_SWITCH_KEYS = (
    *("p4_src", "program", "cli_input", "cpu_port", "priority_queues_num", "device_id", *_FIRST_PORTS),
    *("pcap_dump", "pcap_dir", "switch_node", *_NODE_KEYS),
)


def note_ignored(document: dict[str, object], hosts: Entries, switches: Entries, builder: Builder) -> None:
    builder.note(*values.unknown_keys(document, (*_TOP_KEYS, *_OLD_KEYS, *_CLASSES), "the file"))
    for entries, known, kind in ((hosts, _HOST_KEYS, "a host"), (switches, _SWITCH_KEYS, "a switch")):
        for entry in entries.values():
            builder.note(*values.unknown_keys({key: value for key, value in entry.items() if value}, known, kind))
    for entry in (document, *hosts.values(), *switches.values()):
        for key in _CLASSES:
            chosen = values.fields(entry.get(key), f"{builder.source}, {key}")
            if chosen.get("object_name") and not str(chosen.get("module_name")).startswith("p4utils."):
                builder.note(f"ignored the {key} {values.show(chosen['object_name'])}")
    options = _compiler(document, builder).get("opts") or document.get("options") or ""
    if unusual := _USUAL_OPTIONS.sub("", str(options)).strip():
        builder.note(f"ignored the compiler's options {values.show(unusual)}; give your own build with --pipeline")


def has_p4runtime(document: dict[str, object], switch: dict[str, object]) -> bool:
    return "P4RuntimeSwitch" in str(switch.get("switch_node", document.get("switch_node")))


def read_setups(
    document: dict[str, object], switches: Entries, ids: Mapping[str, int], folder: Path, builder: Builder
) -> dict[str, SwitchSetup]:
    ports = _ports(document, {name: switches[name] for name in ids}, builder.source)
    outdir = _compiler(document, builder).get("outdir")
    setups = {}
    for name, device_id in ids.items():
        entry, where = switches[name], f"{builder.source}, switch {name}"
        queues = values.integer(entry.get("priority_queues_num") or 1, f"{where}, priority_queues_num", 1, 2**16)
        setup = SwitchSetup(device_id, ports[name, "grpc_port"], ports[name, "thrift_port"])
        if entry.get("pcap_dump", document.get("pcap_dump")):
            setup = replace(setup, captures=folder / path_of(entry.get("pcap_dir") or "pcap", f"{where}, pcap_dir"))
        if entry.get("log_enabled", document.get("enable_log")):
            logs = folder / path_of(entry.get("log_dir") or "log", f"{where}, log_dir")
            setup = replace(setup, log=logs / f"p4s.{name.replace('/', '_')}.log")
        program = builder.switches[name].program
        builds = folder / path_of(outdir, f"{builder.source}, outdir") if outdir else program and program.parent
        setups[name] = replace(setup, priority_queues=min(queues, MOST_QUEUES), builds=builds or folder)
    return setups


def _compiler(document: dict[str, object], builder: Builder) -> dict[str, object]:
    where = f"{builder.source}, compiler_module"
    return values.fields(values.fields(document.get("compiler_module"), where).get("options"), where)


def _ports(document: dict[str, object], switches: Entries, source: str) -> dict[tuple[str, str], int]:
    """Switches that have no P4Runtime under p4-utils have it here, at the ports that the others leave."""
    ports = {
        (name, key): values.integer(entry[key], f"{source}, switch {name}, {key}", 1, 2**16 - 1)
        for name, entry in switches.items()
        for key in _FIRST_PORTS
        if entry.get(key) is not None
    }
    if len(taken := set(ports.values())) < len(ports):
        raise InputError(f"{source}: a thrift_port or grpc_port is given twice")
    orders = {"thrift_port": list(switches)}
    orders["grpc_port"] = sorted(switches, key=lambda name: not has_p4runtime(document, switches[name]))
    for key, names in orders.items():
        free = (port for port in count(_FIRST_PORTS[key]) if port not in taken)
        for name in (name for name in names if (name, key) not in ports):
            taken.add(ports.setdefault((name, key), next(free)))
    return ports


def read_tasks(document: dict[str, object], folder: Path, nodes: Collection[str], builder: Builder) -> list[Task]:
    where = f"{builder.source}, exec_scripts"
    commands = [values.fields(item, where).get("cmd") for item in values.sequence(document.get("exec_scripts"), where)]
    if not all(isinstance(command, str) and "\0" not in command for command in commands):
        raise InputError(f'{where}: each script needs a "cmd" that is text')
    tasks = [Task(str(command).strip()) for command in commands]
    if name := document.get("tasks_file"):
        path = folder / path_of(name, f"{builder.source}, tasks_file")
        if os.path.isfile(path):
            lines = read_text(str(path)).splitlines() if path.read_bytes().strip() else []
            tasks += [
                read_task(line, nodes, f"{path}, line {number}")
                for number, line in enumerate(lines, 1)
                if line.strip() and not line.lstrip().startswith(("#", "//"))
            ]
        else:
            builder.note(f"ignored the tasks_file {path}, which does not exist")
    return tasks


def read_task(line: str, nodes: Collection[str], where: str) -> Task:
    words = [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|([^\s"]+)', line)]
    if len(words) < 4 or "\0" in line:
        raise InputError(f'{where}: expected a node, a start, a duration and a command, as in h1 5 10 "iperf -s"')
    if words[0] not in nodes:
        raise InputError(f"{where}: {unknown('host or switch', words[0], nodes)}")
    start, duration = (values.number(word, where) for word in words[1:3])
    if start is None or duration is None or min(start, duration) < 0:
        raise InputError(f"{where}: the start and the duration must be seconds, from 0")
    return Task(_command(words[3], words[4:], where), words[0], start, duration)


def _command(first: str, rest: list[str], where: str) -> str:
    """A task is a command, or a Python function with arguments such as `--rate 1M`."""
    if first not in _FLOWS and "--mod" not in rest:
        return " ".join([first, *map(shlex.quote, rest)])
    arguments, keywords, words = [], {}, iter(rest)
    for word in words:
        if not word.startswith("--"):
            arguments.append(word)
        elif (value := next(words, None)) is None:
            raise InputError(f"{where}: {word} has no value")
        else:
            keywords[word[2:]] = value
    module = keywords.pop("mod", _TRAFFIC)
    call = ", ".join([*map(json.dumps, arguments), *(f"{key}={json.dumps(value)}" for key, value in keywords.items())])
    return shlex.join(["python3", "-c", f"from {module} import {first}; {first}({call})"])


def graph_of(
    document: dict[str, object],
    switches: Entries,
    setups: Mapping[str, SwitchSetup],
    links: list[dict[str, Any]],
    builder: Builder,
) -> dict[str, Any]:
    """In networkx's node-link form. Its versions differ in what they call the links."""
    nodes: list[dict[str, Any]] = []
    for host in builder.hosts:
        route = {"defaultRoute": f"via {host.gateway}"} if host.gateway else {}
        nodes.append({"id": host.name, "isHost": True, "ip": f"{host.ip}/{host.prefix}", "mac": host.mac, **route})
    for name, setup in setups.items():
        node = {
            **switches[name],
            "id": name,
            "isSwitch": True,
            "isP4Switch": True,
            "p4_src": switches[name].get("program"),
        }
        node |= {"device_id": setup.device_id, "thrift_port": setup.thrift_port, "cpu_port": bool(setup.cpu_link)}
        if has_p4runtime(document, switches[name]):
            node |= {"isP4RuntimeSwitch": True, "grpc_port": setup.grpc_port}
        if setup.cpu_link:
            node["cpu_intf"], node["cpu_ctl_intf"] = cpu_interfaces(name)
            node["cpu_port_num"] = setup.cpu_link
        nodes.append(node)
    several = len({frozenset((link["source"], link["target"])) for link in links}) < len(links)
    return {"directed": False, "multigraph": several, "graph": {}, "nodes": nodes, "links": links, "edges": links}
