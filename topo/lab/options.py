"""What a lab is built with, besides its topology."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from topo.conventions import Conventions, SwitchSetup, check_queues
from topo.errors import InputError
from topo.inventory import CPU_PORT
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
    priority_queues: int | None = None  # of each port, whatever a lab file says
    foreign: bool = False  # the switches' program is not built on Hitless's
    conventions: Conventions | None = None  # those of the lab file that this lab follows
    on_the_machine: bool = False  # the user wants it in the machine's own network namespace

    def __post_init__(self) -> None:
        check_queues(self.priority_queues)
        if not SMALLEST_MTU <= self.mtu <= LARGEST_MTU:
            raise InputError(f"a lab's MTU must be from {SMALLEST_MTU} to {LARGEST_MTU} bytes, not {self.mtu}")

    def setup(self, switch: str) -> SwitchSetup:
        """It always has a CPU port and a number of queues."""
        given = (self.conventions and self.conventions.switches.get(switch)) or SwitchSetup()
        queues = self.priority_queues or given.priority_queues or 1
        return replace(given, cpu_port=given.cpu_port or CPU_PORT, priority_queues=queues)

    @property
    def port_mtu(self) -> int:
        """No larger than need be, since BMv2 divides a receive ring of 2 MB into frames of this size."""
        return self.mtu + HEADROOM

    @property
    def largest_frame(self) -> int:
        return ETHERNET_HEADER + self.port_mtu
