"""What lies round the switches: hosts, links and a controller. This is all that is known under any program."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network, ip_address
from typing import Literal

from controller.network.frames import BROADCAST_MAC
from controller.network.model import Port
from controller.p4rt.session import Connection
from controller.p4rt.switch import Action, Key
from controller.trace.packets import Station, group_mac
from topo.errors import InputError, unknown
from topo.inventory import Inventory, NamedHost
from topo.softswitch.copy import Copy
from topo.softswitch.steps import Cause, Pass, Step

Fate = Literal["forwarded", "delivered", "controller", "dropped", "lost", "loop"]


@dataclass
class Trip:
    """What the controller does with a packet-in."""

    text: str  # which follows "the controller"
    fate: Fate = "controller"
    sends: tuple[str, int, int, bytes] | None = None  # a packet-out: the switch, what it asks for, the port, the frame
    entries: dict[tuple[str, Key], Action] = field(default_factory=dict)  # that it writes first
    notes: list[str] = field(default_factory=list)
    routine: bool = False  # a copy that says nothing about where the packet went


class Surroundings:
    unknown_mac = BROADCAST_MAC  # for an address whose MAC is not known

    def __init__(self, inventory: Inventory, connect: Callable[[str], Connection]) -> None:
        self.inventory, self.connect = inventory, connect

    # Hosts and links

    def station(self, name: str) -> Station:
        """By its name or an address, which may be one that no host has."""
        for host in self.inventory.hosts:
            if name in (host.name, host.ip, host.ipv6, host.mac):
                return _listed(host)
        with contextlib.suppress(ValueError):
            address = ip_address(name)
            if isinstance(address, IPv4Address):
                return Station(name, name, group_mac(address))
            return Station(name, None, group_mac(address), ipv6=name)
        raise unknown("host", name, (host.name for host in self.inventory.hosts))

    def sender(self, name: str) -> Station:
        if (station := self.station(name)).place is None:
            raise InputError(f"the switch and port of {name} are not known, so no trace can start there")
        return station

    def next_hop(self, src: Station, dst: Station) -> int | None:
        """The MAC to which `src` would send: that of its gateway if it needs one and that is known, or else `dst`'s."""
        host = self._routing(src, dst)
        if host and host.gateway_mac:
            return _number(host.gateway_mac)
        return (self.station(host.gateway).mac if host and host.gateway else None) or dst.mac

    def needs_arp(self, src: Station, dst: Station) -> bool:
        """Whether the program itself must carry an ARP request from the one to the other."""
        return self._routing(src, dst) is None

    def _routing(self, src: Station, dst: Station) -> NamedHost | None:
        """The sender, if it reaches `dst` by way of a gateway."""
        host = next((host for host in self.inventory.hosts if host.ip == src.ip), None)
        if not (host and host.prefix and (host.gateway or host.gateway_mac) and dst.ip):
            return None
        address = IPv4Address(dst.ip)
        return None if group_mac(address) or address in IPv4Network((host.ip, host.prefix), strict=False) else host

    def stations_at(self, at: Port) -> list[Station]:
        return [_listed(host) for host in self.inventory.hosts if (host.switch, host.port) == at]

    def link_at(self, at: Port) -> tuple[Port, float] | None:
        """The other end, and the percentage of frames that the link loses."""
        for link in self.inventory.links:
            ends = (link.a, link.a_port or -1), (link.b, link.b_port or -1)
            if at in ends and link.a_port and link.b_port:
                return ends[ends[0] == at], link.loss or 0
        return None

    # The program

    def is_own(self, step: Step) -> bool:
        """Whether this is one of Hitless's own stages, which a trace folds away."""
        return False

    def is_incidental(self, done: Pass) -> bool:
        """Whether this copy has nothing more to do with the packet."""
        return False

    def assumed(self, step: Step, earlier: list[Step]) -> int | None:
        """What to take the register that this step reads to hold. None has it read from the switch."""
        return None

    def guessed(self, switch: str, step: Step, earlier: list[Step]) -> tuple[int, str | None] | None:
        """For a register that could not be read: its value for all that is known, and any note on that."""
        return None

    def matters(self, step: Step, cause: Cause) -> bool:
        return True

    def remark(self, step: Step) -> str | None:
        return None

    def trip(self, switch: str, copy: Copy, frame: bytes) -> Trip:
        return Trip("is not Hitless's, so the trace ends there")


def _listed(host: NamedHost) -> Station:
    mac = _number(host.mac) if host.mac else None
    return Station(host.name, host.ip, mac, (host.switch, host.port) if host.switch and host.port else None, host.ipv6)


def _number(mac: str) -> int:
    return int(mac.replace(":", ""), 16)
