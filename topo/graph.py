"""What a network is made of. A value of None is unknown, and constrains nothing."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from topo.conventions import Conventions


@dataclass(frozen=True, slots=True)
class Switch:
    name: str
    lat: float | None = None
    lon: float | None = None
    domain: str | None = None
    table_size: int | None = None
    # What a lab file names for the switch, as absolute paths. The files need not exist.
    program: Path | None = None  # P4 source, or p4c's JSON
    runtime_json: Path | None = None
    cli_input: Path | None = None
    workdir: Path | None = None  # where relative paths start, also those inside `runtime_json`


@dataclass(frozen=True, slots=True)
class Link:
    """Full duplex, with `mbps` each way."""

    a: str
    b: str
    mbps: float | None = None
    delay_ms: float | None = None
    a_port: int | None = None
    b_port: int | None = None
    loss: float | None = None  # percent of the frames
    jitter_ms: float | None = None  # a frame's delay is up to so much shorter or longer
    queue: int | None = None  # frames that may wait


@dataclass(frozen=True, slots=True)
class Host:
    name: str
    switch: str
    ip: str
    prefix: int = 16
    mac: str | None = None
    port: int | None = None
    gateway: str | None = None
    commands: tuple[str, ...] = ()
    mbps: float | None = None  # this and the rest are those of its link
    delay_ms: float | None = None
    loss: float | None = None
    jitter_ms: float | None = None
    queue: int | None = None


@dataclass(frozen=True, slots=True)
class Demand:
    """Traffic offered from one switch to another. `origin` says where it was read, for error messages."""

    src: str
    dst: str
    mbps: float
    origin: str = field(default="", compare=False)


@dataclass(slots=True)
class Topology:
    """Switches in the order of their numbers, at most one link a pair, and no link from a switch to itself."""

    name: str
    switches: dict[str, Switch]
    links: list[Link]
    hosts: list[Host] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was merged, assumed or ignored in reading it
    spare_hosts: list[str] = field(default_factory=list)  # a switch for each host that an update's flows need besides
    symmetric: bool = False  # known to look the same from every switch, as a torus does
    parallel: list[Link] = field(default_factory=list)  # further cables between switches that `links` has joined
    conventions: Conventions | None = None  # of a file of p4lang/tutorials or p4-utils


def settings_of(link: Link | Host) -> dict[str, Any]:
    """How a link treats frames, by the names of the fields."""
    return {name: getattr(link, name) for name in ("mbps", "delay_ms", "loss", "jitter_ms", "queue")}
