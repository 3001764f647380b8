"""Which ports have joined which groups. The records are stored, and so outlive a restart and reach other domains."""

import json
from collections.abc import Callable, Collection
from ipaddress import ip_address
from typing import NamedTuple

from controller.multicast.messages import address_of
from controller.network.model import Port
from controller.network.state import NetworkState
from controller.store.base import Record

MAX_GROUPS = 1024
MAX_MEMBERS = 16384
MAX_MEMBERS_A_PORT = 128


class Member(NamedTuple):
    at: Port
    group: int
    tags: bytes  # those of its report, which a query needs in order to reach it


class Members:
    def __init__(self, state: NetworkState) -> None:
        self._state = state
        self._by_port: dict[Port, dict[Member, None]] = {}  # ordered, so that a simulation runs alike each time
        self.by_group: dict[int, dict[Member, None]] = {}
        self.on_change: list[Callable[[int], None]] = []  # hears the group
        for key, record in state.records["member"].items():
            self._load(key, record)
        state.on_record["member"] = self._load

    def __contains__(self, member: Member) -> bool:
        return member in self._by_port.get(member.at, ())

    def at(self, port: Port) -> list[Member]:
        return list(self._by_port.get(port, ()))

    def ports(self, *groups: int) -> Collection[Port]:
        """Those that have joined any of the groups, and still face hosts."""
        ends = (member.at for group in groups for member in self.by_group.get(group, ()))
        return dict.fromkeys(at for at in ends if at[1] not in self._state.link_ports[at[0]])

    def add(self, member: Member) -> bool:
        """False if there is no room for it."""
        neighbours = self._by_port.get(member.at, ())
        if member not in neighbours:
            if len(neighbours) >= MAX_MEMBERS_A_PORT or len(self._state.records["member"]) >= MAX_MEMBERS:
                return False
            if member.group not in self.by_group and len(self.by_group) >= MAX_GROUPS:
                return False
            self._state.save(("member", _key(member)), {"joined": True})
        return True

    def remove(self, member: Member) -> None:
        self._state.save(("member", _key(member)), None)

    def _load(self, key: str, record: Record | None) -> None:
        switch, port, address, tags = json.loads(key)
        device = self._state.inventory.switches.get(switch)
        if device is None or port not in device.ports:
            return
        member = Member((switch, port), int(ip_address(address)), bytes.fromhex(tags))
        for members in self._by_port.setdefault(member.at, {}), self.by_group.setdefault(member.group, {}):
            if record:
                members[member] = None
            else:
                members.pop(member, None)
        if not self.by_group[member.group]:
            del self.by_group[member.group]
        for listener in self.on_change:
            listener(member.group)


def _key(member: Member) -> str:
    return json.dumps([*member.at, str(address_of(member.group)), member.tags.hex()])
