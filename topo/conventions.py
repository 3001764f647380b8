"""What the tool that a lab file was written for would set up, besides the file's nodes and links."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

MOST_QUEUES = 8  # v1model's `priority` has three bits


@dataclass(frozen=True, slots=True)
class SwitchSetup:
    device_id: int
    grpc_port: int
    thrift_port: int
    cpu_port: int | None = None  # for packet-ins and packet-outs
    cpu_link: int | None = None  # a data port that leads to an interface on which a controller listens
    priority_queues: int | None = None
    log: Path | None = None
    captures: Path | None = None  # a folder
    builds: Path | None = None  # the folder in which a controller looks for the compiled program


class Interface(NamedTuple):
    name: str
    mac: str | None = None


class Task(NamedTuple):
    """A command that starts by itself once the switches have their entries."""

    command: str
    node: str | None = None  # None is the machine
    start: float = 0.0  # seconds
    duration: float = 0.0  # 0 has no end


@dataclass(slots=True)
class Conventions:
    tool: str
    folder: Path  # in which the tool would be run
    switches: dict[str, SwitchSetup]
    p4info_suffix: str
    mtu: int | None = None
    interfaces: dict[tuple[str, int | None], Interface] = field(default_factory=dict)  # by node and port; None: host
    gateway_macs: dict[str, str] = field(default_factory=dict)  # by host, for a static ARP entry
    static_arp: bool = False  # each host has an entry for every other host of its subnet
    tasks: list[Task] = field(default_factory=list)
    graph: dict[str, Any] | None = None  # the topology.json that p4-utils writes for controllers
