"""What a lab is built with, besides its topology."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from topo.errors import InputError
from topo.lab.cables import ETHERNET_HEADER

DEFAULT_MTU = 1500
SMALLEST_MTU, LARGEST_MTU = 1280, 16000  # IPv6's least; and BMv2's receive ring still holds 128 of the largest
HEADROOM = 200  # for headers that switches add


@dataclass(frozen=True, slots=True)
class Script:
    """A Python file of the user's, whose network Mininet builds."""

    path: str
    choice: str = ""  # which of its `Topo`s, as for `mn --topo`
    as_main: bool = False  # it runs as a program, once the prompt is asked for; otherwise only its `Topo` is taken
    args: tuple[str, ...] = ()
    hosts: Literal["all", "ends"] = "all"  # for a `Topo` that has none


@dataclass(frozen=True, slots=True)
class Options:
    mtu: int = DEFAULT_MTU  # of hosts
    ipv6: bool = False
    trace: bool = False  # BMv2 logs each step of each packet
    pcap: Path | None = None  # this and the next are folders
    logs: Path | None = None
    capacity: float | None = None  # of a script's links between switches that have none

    def __post_init__(self) -> None:
        if not SMALLEST_MTU <= self.mtu <= LARGEST_MTU:
            raise InputError(f"a lab's MTU must be from {SMALLEST_MTU} to {LARGEST_MTU} bytes, not {self.mtu}")

    @property
    def port_mtu(self) -> int:
        """No larger than need be, since BMv2 divides a receive ring of 2 MB into frames of this size."""
        return self.mtu + HEADROOM

    @property
    def largest_frame(self) -> int:
        return ETHERNET_HEADER + self.port_mtu
