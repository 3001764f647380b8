"""What a controller is told about running switches. topo/formats/inventory.py reads and writes it."""

from dataclasses import dataclass, field
from pathlib import Path

from topo.graph import Link, Switch

CPU_PORT = 255  # as in p4src/include/headers.p4
DEFAULT_PORTS = tuple(range(1, 17))


@dataclass(frozen=True, slots=True)
class Tls:
    ca: Path
    cert: Path | None = None
    key: Path | None = None
    server_name: str | None = None


@dataclass(frozen=True, slots=True)
class Device:
    name: str
    address: str
    device_id: int
    ports: tuple[int, ...] = DEFAULT_PORTS
    domain: str | None = None
    table_size: int | None = None
    lat: float | None = None
    lon: float | None = None
    thrift: str | None = None  # BMv2's Thrift server, as HOST:PORT
    priority_queues: int | None = None  # of each port, if that is known
    cpu_port: int = CPU_PORT


@dataclass(frozen=True, slots=True)
class NamedHost:
    """A name for an address. With `switch` and `port`, the controller looks for the host there at start."""

    name: str
    ip: str
    switch: str | None = None
    port: int | None = None
    mbps: float | None = None  # of its link
    gateway: str | None = None  # the controller answers pings to it, unless a host has that address
    ipv6: str | None = None
    queue: int | None = None  # of its link, in frames
    mac: str | None = None  # this and the rest are for `hitless trace` to make a packet with
    prefix: int | None = None
    gateway_mac: str | None = None  # to which it sends what is for another subnet


@dataclass(slots=True)
class Inventory:
    """Links are found by probes. Those listed here give capacities, and say when the network is ready."""

    switches: dict[str, Device]
    links: list[Link] = field(default_factory=list)
    hosts: list[NamedHost] = field(default_factory=list)
    tls: Tls | None = None
    lab_switches: dict[str, Switch] = field(default_factory=dict)  # if it was read from a lab file, which names entries
