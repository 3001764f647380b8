"""Learns members from IGMP and MLD, and forgets those that no longer answer its queries (RFC 4541)."""

import asyncio

from controller import clock, timing
from controller.multicast import messages
from controller.multicast.members import Member, Members
from controller.multicast.messages import ALL_IPV4, ALL_IPV6, Message
from controller.network.model import Port
from controller.network.state import NetworkState
from controller.tasks import Tasks

QUERIES = 3  # a member that answers none of so many queries is forgotten
# How long hosts may take to answer each of them:
FAMILIES = (ALL_IPV4, ALL_IPV6)


class Snooping:
    def __init__(self, state: NetworkState, members: Members, tasks: Tasks) -> None:
        self._state = state
        self._members = members
        self._tasks = tasks
        self._heard: dict[Member, float] = {}
        self._leaving: set[Member] = set()
        tasks.repeat("multicast queries", self._round, 0)

    def on_switch_up(self, switch: str) -> None:
        """Hosts may have joined or left while no controller listened."""
        self._query_switch(switch, timing.START_RESPONSE)

    def on_message(self, message: Message, at: Port) -> bool:
        """False if there was no room for some member."""

        def named(groups: tuple[int, ...]) -> list[Member]:
            valid = (g for g in groups if messages.needs_joining(g) and messages.family_of(g) == message.family)
            return [Member(at, group, message.tags) for group in valid]

        room = True
        for member in [Member(at, message.family, message.tags)] if message.is_query else named(message.joins):
            if self._members.add(member):
                self._heard[member] = clock.now()
            else:
                room = False
        for member in named(message.leaves):
            if member in self._members and member not in self._leaving:
                self._leaving.add(member)
                self._tasks.spawn(self._leave(member))
        return room

    async def _leave(self, member: Member) -> None:
        """Another host behind the same port may still want the group."""
        try:
            await self._check(member.at, [member], timing.LEAVE_RESPONSE, whole_family=False)
        finally:
            self._leaving.discard(member)

    async def _round(self) -> None:
        names = self._state.inventory.switches
        self._heard = {member: when for member, when in self._heard.items() if member in self._members}
        await asyncio.sleep(timing.QUERY_INTERVAL / 2)
        for name in names:
            await asyncio.sleep(timing.QUERY_INTERVAL / 2 / len(names))
            self._query_switch(name, timing.REGULAR_RESPONSE)

    def _query_switch(self, name: str, seconds: float) -> None:
        state, now = self._state, clock.now()
        for port in state.inventory.switches[name].ports if self._serves(name) else ():
            members = self._members.at((name, port))
            for router in (member for member in members if member.group in FAMILIES):
                if now - self._heard.setdefault(router, now) > timing.ROUTER:
                    self._members.remove(router)
            if listeners := [member for member in members if member.group not in FAMILIES]:
                self._tasks.spawn(self._check((name, port), listeners, seconds, whole_family=True))
            if port not in state.link_ports[name]:
                asked = {(messages.family_of(member.group), member.tags) for member in listeners}
                for family in (family for family in FAMILIES if (family, b"") not in asked):
                    state.switches[name].send(port, messages.query(family, b"", seconds))

    async def _check(self, at: Port, silent: list[Member], seconds: float, whole_family: bool) -> None:
        """Asks until each of these members has answered, and forgets those that never do."""
        start = clock.now()
        for _ in range(QUERIES):
            for group, tags in sorted({(messages.family_of(g) if whole_family else g, tags) for _, g, tags in silent}):
                self._state.switches[at[0]].send(at[1], messages.query(group, tags, seconds))
            await asyncio.sleep(seconds + timing.QUERY_SLACK)
            if not self._serves(at[0]):
                return
            silent = [each for each in silent if each in self._members and self._heard.get(each, start) <= start]
        for member in silent:
            self._members.remove(member)

    def _serves(self, name: str) -> bool:
        switch = self._state.switches[name]
        return switch.local and switch.state == "up"
