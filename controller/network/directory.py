"""The part of the network's state that is about hosts: where they are, and their addresses, names and gateways."""

import contextlib
import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Container
from ipaddress import IPv6Address, ip_address

from controller import clock
from controller.network.frames import ip_number, ip_text, mac_text
from controller.network.model import UNADDRESSED, Host, Port
from controller.store.base import Record, Store
from topo.errors import InputError, unknown
from topo.inventory import Inventory

NO_GATEWAYS: Record = {"macs": [], "addresses": []}


class HostDirectory:
    def __init__(self, inventory: Inventory, store: Store, labels: bool) -> None:
        """Without `labels`, the switches' program is the first release's, whose flows are pairs of IPv4 addresses."""
        self.store = store
        self.labels = labels
        self.hosts: dict[int, Host] = {}
        self.hosts_at: dict[Port, set[int]] = defaultdict(set)
        self.seen: dict[int, float] = {}  # when each host last sent something
        self.on_host: list[Callable[[Host], None]] = []
        self.name_hosts(inventory)
        self._by_mac: dict[int, list[Host]] = {}  # the station first

        self.ipv6: dict[IPv6Address, int] = {}  # the MAC that has each
        self._ipv6_by_mac: dict[int, set[IPv6Address]] = {}
        # By switch and port: the "macs" and the "addresses" of the gateways that the hosts there were seen to use,
        # and who was "told" that an address has the fabric's MAC.
        self.gateways: dict[str, dict[int, Record]] = {}

    # Questions

    def hosts_of(self, mac: int) -> list[Host]:
        return self._by_mac.get(mac, [])

    def station(self, mac: int) -> Host | None:
        """Of the addresses that a MAC has, the one that stands for it in flows: a listed one, or else its first."""
        hosts = self._by_mac.get(mac)
        return hosts[0] if hosts else None

    def can_send(self, host: Host) -> bool:
        """Whether flows start from it. What a MAC sends from its further addresses goes in its station's flows."""
        return not self.labels or self.station(host.mac) == host

    def ipv6_of(self, mac: int) -> list[IPv6Address]:
        return sorted(self._ipv6_by_mac.get(mac, ()))

    def ipv6_owner(self, address: IPv6Address) -> Host | None:
        return self.station(self.ipv6.get(address, 0)) or self.hosts.get(self._listed_ipv6.get(address, 0))

    def gateways_at(self, at: Port) -> Record:
        return self.gateways.get(at[0], {}).get(at[1], NO_GATEWAYS)

    def label(self, number: int) -> str:
        """A host's name, or else its address, or else its MAC."""
        if number in UNADDRESSED and (host := self.hosts.get(number)):
            return mac_text(host.mac)
        return self.names.get(number) or ip_text(number)

    def find_host(self, name: str) -> Host:
        """By its name, any of its addresses, or its MAC."""
        host = self._look_up(name)
        if host is None:
            raise InputError(f"host {name} has not been seen; it is learnt from the first packet that it sends")
        return self.hosts_of(host.mac)[0] if self.labels else host

    def _look_up(self, name: str) -> Host | None:
        if listed := self._listed.get(name):
            return self.hosts.get(listed)
        with contextlib.suppress(ValueError):
            address = ip_address(name)
            return self.ipv6_owner(address) if isinstance(address, IPv6Address) else self.hosts.get(int(address))
        with contextlib.suppress(ValueError):
            if len(name) == 17 and len(mac := bytes.fromhex(name.replace(":", " "))) == 6:
                return self.station(int.from_bytes(mac))
        raise unknown("host", name, self.names.values())

    # Changes

    def name_hosts(self, inventory: Inventory) -> None:
        self.names = {ip_number(host.ip): host.name for host in inventory.hosts}
        self._listed = {name: ip for ip, name in self.names.items()}
        self._listed_ipv6 = {IPv6Address(host.ipv6): ip_number(host.ip) for host in inventory.hosts if host.ipv6}

    def save_host(self, ip: int, host: Host | None) -> None:
        self.store.put(("host", str(ip)), host.record() if host else None)
        old = self.hosts.get(ip)
        self._set_host(ip, host)
        if old and not self.station(old.mac):
            for address in self.ipv6_of(old.mac):
                self.save_ipv6(address, None)

    def save_ipv6(self, address: IPv6Address, mac: int | None) -> None:
        self._set_ipv6(address, mac)
        self.store.put(("ipv6", str(address)), {"mac": mac} if mac else None)

    def save_gateways(self, at: Port, record: Record) -> None:
        self._set_gateways(at, record)
        self.store.put(("gateways", json.dumps(at)), record)

    def _set_host(self, ip: int, host: Host | None) -> None:
        self.seen.pop(ip, None)
        if old := self.hosts.pop(ip, None):
            self.hosts_at[old.place].discard(ip)
            if others := [other for other in self._by_mac.pop(old.mac) if other.ip != ip]:
                self._by_mac[old.mac] = others
        if host:
            self.hosts[ip] = host
            self.hosts_at[host.place].add(ip)
            self._by_mac[host.mac] = sorted([*self.hosts_of(host.mac), host], key=self._rank)
            self.seen[ip] = clock.now()
            for listener in self.on_host:
                listener(host)

    def _rank(self, host: Host) -> tuple[bool, bool, int]:
        return host.ip not in self.names, host.alias, host.ip

    def _set_ipv6(self, address: IPv6Address, mac: int | None) -> None:
        if old := self.ipv6.pop(address, None):
            self._ipv6_by_mac[old].discard(address)
            if not self._ipv6_by_mac[old]:
                del self._ipv6_by_mac[old]
        if mac:
            self.ipv6[address] = mac
            self._ipv6_by_mac.setdefault(mac, set()).add(address)

    def _set_gateways(self, at: Port, record: Record | None) -> None:
        self.gateways.setdefault(at[0], {})[at[1]] = record or NO_GATEWAYS


def free_number(numbers: range, owner: bytes, taken: Container[int]) -> int:
    """A hash of its owner where that is free, so that other controllers, and a restarted one, choose the same."""
    index = zlib.crc32(owner)
    while numbers[index % len(numbers)] in taken:
        index += 1
    return numbers[index % len(numbers)]
