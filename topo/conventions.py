"""What the tool that a lab file was written for would set up, besides the file's nodes and links."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from topo.errors import InputError

MOST_QUEUES = 8  # v1model's `priority` has three bits
TUTORIALS, P4UTILS = "p4lang/tutorials", "p4-utils"


@dataclass(frozen=True, slots=True)
class SwitchSetup:
    """What is None is left to the lab."""

    device_id: int | None = None
    grpc_port: int | None = None
    thrift_port: int | None = None
    cpu_port: int | None = None  # for packet-ins and packet-outs
    cpu_link: int | None = None  # a data port that leads to an interface on which a controller listens
    priority_queues: int | None = None
    nanomsg: bool = False  # a controller that has only Thrift may subscribe to its digests
    log: Path | None = None
    captures: Path | None = None  # a folder
    builds: Path | None = None  # the folder in which a controller looks for the compiled program


class Interface(NamedTuple):
    name: str
    mac: str | None = None


class Task(NamedTuple):
    """A line for the shell that starts by itself, once the switches have their entries."""

    command: str
    node: str | None = None  # None for a script that runs beside the switches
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
    thrift_only: frozenset[str] = frozenset()  # the switches that would have no P4Runtime
    tasks: list[Task] = field(default_factory=list)
    graph: dict[str, Any] | None = None  # the topology.json that p4-utils writes for controllers

    @property
    def ports(self) -> list[int]:
        """The TCP ports at which controllers expect the switches."""
        return [port for each in self.switches.values() for port in (each.grpc_port, each.thrift_port) if port]


def cpu_interfaces(switch: str) -> tuple[str, str]:
    """The ends of a `cpu_link`: the switch's and the controller's."""
    return f"{switch}-cpu-eth0", f"{switch}-cpu-eth1"


def check_queues(count: int | None) -> None:
    if count is not None and not 1 <= count <= MOST_QUEUES:
        raise InputError(f"a port can have 1 to {MOST_QUEUES} priority queues, not {count}")
