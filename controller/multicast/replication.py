"""The entries that copy a group's frames in the switches, kept in line with the tree and the members.

A frame bears the stamp of the tree that it set out on, and crosses links of that tree only. So it cannot loop or
arrive twice, whichever of these writes have landed, and controllers need not wait for each other.
"""

import asyncio
from collections.abc import Callable

from controller import clock, timing
from controller.multicast import messages
from controller.multicast.members import Members
from controller.multicast.tree import Tree
from controller.network.directory import free_number
from controller.network.model import Port
from controller.network.state import NetworkState
from controller.p4rt.switch import GROUPS, Action, Key, copy_to, rates
from controller.p4rt.wanted import Keys
from controller.setup.paths import Paths
from controller.tasks import Tasks
from topo.inventory import CPU_PORT

FLOOD_GROUP = 0x6000
JOINED_GROUPS = range(FLOOD_GROUP + 1, 0x7000)
FORMS = {messages.ALL_IPV4: 1, messages.ALL_IPV6: 2}  # as in p4src/include/multicast.p4
STORM_LIMIT = rates(500, 500)  # a port's broadcasts a second, and its burst
COPY_LIMIT = rates(100, 100)  # likewise for the broadcasts that a switch copies to the controller

MAX_TREES = 3  # that the switches accept at one time
YIELD_EVERY = 8

Ports = dict[str, set[int]]  # by switch


class Replication:
    def __init__(
        self,
        state: NetworkState,
        paths: Paths,
        members: Members,
        tasks: Tasks,
        notice: float,
        growing: Callable[[], bool],
    ) -> None:
        """A new tree is written `notice` seconds before any frame sets out on it. It can wait while the network is
        `growing`.
        """
        self._notice = notice
        self._growing = growing
        self._state = state
        self._paths = paths
        self._members = members
        self._tasks = tasks
        self._listed = {(host.switch, host.port) for host in state.inventory.hosts}
        self._version = -1
        self._trees: list[Tree] = []  # those that switches accept, the newest last
        self._stamp = 0  # of the tree that frames set out on
        self._turn_at = self._retire_at = 0.0
        self._branches: Ports = {}  # the links that a broadcast takes
        self._ports: dict[int, Ports] = {}  # by group: the links and the members
        self.group_ports: frozenset[Port] = frozenset()  # all of those
        self._ids: dict[int, int] = {}  # by group: its multicast group in the switches
        self._senders: set[tuple[Port, int]] = set()  # each with its MAC
        self._stale_groups: set[int] = set()
        self._stale_switches: set[str] = set()
        self._news = asyncio.Event()
        self._writing = False
        state.on_change.append(self._news.set)
        state.on_host.append(lambda host: self._news.set())
        members.on_change.append(self._on_member)
        tasks.supervise("multicast", self._run)

    @property
    def busy(self) -> bool:
        """Whether the switches have yet to follow some change."""
        return self._news.is_set() or self._writing or any(tree.stamp != self._stamp for tree in self._trees[-1:])

    def start(self) -> None:
        """Declares the first tree. Call it before a switch connects, or that would lose the one that it has."""
        self._follow()
        for name in self._take_stale():
            self._declare(name)

    def unsure_ports(self, switch: str) -> list[int]:
        """Ports with neither a link nor a host, for all that is known. There may yet be a cable to another switch, and
        so a loop. Broadcasts reach them through the controller, which knows its own when they come back.
        """
        ends = ((switch, port) for port in self._state.host_ports(switch))
        return [at[1] for at in ends if at not in self._listed and not self._state.hosts_at.get(at)]

    def _on_member(self, group: int) -> None:
        self._stale_groups.add(group)
        self._news.set()

    async def _run(self) -> None:
        while True:
            await self._news.wait()
            await self._gather()
            self._news.clear()
            self._writing = True
            try:
                self._follow()
                await self._write()
                if self._turn():
                    await self._write()
            finally:
                self._writing = False
                self._state.news.tell()

    async def _gather(self) -> None:
        """Waits for the topology to stop changing, as every switch is written to for each new tree."""
        state, version = self._state, -1
        await state.news.until(lambda: not self._growing(), timing.FIRST_TREE * self._scale)
        if self._version != state.version:  # a bypass carries the old tree's frames meanwhile
            await state.news.until(lambda: not state.bypassing(), timing.REPAIR_FIRST)
        deadline = clock.now() + timing.TREE * self._scale
        while version != state.version and clock.now() < deadline:
            version = state.version
            await asyncio.sleep(timing.TREE_GATHER if version == self._version else timing.TREE * self._scale / 20)

    @property
    def _scale(self) -> float:
        return max(1.0, len(self._state.switches) / 100)

    def _follow(self) -> None:
        """Works out what the changes so far mean. A new tree joins the old ones."""
        state, now, trees = self._state, clock.now(), self._trees
        rewired, self._version = self._version != state.version, state.version
        if rewired and (tree := Tree(state, self._paths.graph)) and (not trees or tree.stamp != trees[-1].stamp):
            self._stamp = self._stamp if trees else tree.stamp
            older = sorted((old for old in trees if old.stamp != tree.stamp), key=lambda old: old.stamp == self._stamp)
            self._trees = [*older, tree][-MAX_TREES:]
            self._turn_at = self._wake_in(self._notice) if self._notice else now
        elif len(trees) > 1 and self._stamp == trees[-1].stamp and now >= self._retire_at:
            self._trees, rewired = trees[-1:], True
        if rewired:
            self._branches = self._towards({name for name in state.switches if state.host_ports(name)})
            self._stale_switches.update(state.switches)
        if rewired or not self._stale_groups.isdisjoint(FORMS):
            self._stale_groups.update(self._ports, self._members.by_group)
        for group in sorted(self._stale_groups):
            self._follow_group(group)
        if self._stale_groups:
            ways = (way for ports in self._ports.values() for way in ports.items())
            self.group_ports = frozenset((switch, port) for switch, ports in ways for port in ports)
        self._stale_groups.clear()
        senders = {((host.switch, host.port), host.mac) for host in state.hosts.values()}
        self._stale_switches.update(switch for (switch, _), _ in senders ^ self._senders)
        self._senders = senders

    def _follow_group(self, group: int) -> None:
        old, new = self._ports.pop(group, {}), {}
        if group in self._members.by_group:
            ends = self._members.ports(group, messages.family_of(group))
            new = self._ports[group] = self._towards({switch for switch, _ in ends})
            for switch, port in ends:
                new.setdefault(switch, set()).add(port)
            if group not in self._ids:
                self._ids[group] = free_number(JOINED_GROUPS, group.to_bytes(16), set(self._ids.values()))
        else:
            self._ids.pop(group, None)
        self._stale_switches.update(switch for switch in old.keys() | new.keys() if old.get(switch) != new.get(switch))

    def _towards(self, switches: set[str]) -> Ports:
        """The ports of all trees together. On the way out, `outlets` keeps each frame to its own."""
        ports: Ports = {}
        for tree in self._trees:
            for switch, branches in tree.towards(switches).items():
                ports.setdefault(switch, set()).update(branches)
        return ports

    def _turn(self) -> bool:
        """Once the switches have the newest tree, frames set out on it."""
        if self._stamp == self._trees[-1].stamp or clock.now() < self._turn_at:
            return False
        self._stamp = self._trees[-1].stamp
        self._retire_at = self._wake_in(timing.TREE_LINGER)
        self._stale_switches.update(self._state.switches)
        return True

    def _wake_in(self, seconds: float) -> float:
        asyncio.get_running_loop().call_later(seconds, self._news.set)
        return clock.now() + seconds

    async def _write(self) -> None:
        """Waits a while for the switches that answer. Any other gets its entries when it connects."""
        state, landings = self._state, []
        for count, name in enumerate(self._take_stale(), 1):
            if (keys := self._declare(name)) and state.switches[name].local and state.responsive(name):
                landings.append(state.switches[name].landed(keys[name]))
            if count % YIELD_EVERY == 0:
                await asyncio.sleep(0)
        if landings:
            await asyncio.wait(landings, timeout=timing.TREE * self._scale)

    def _take_stale(self) -> list[str]:
        stale, self._stale_switches = sorted(self._stale_switches), set()
        return stale

    def _declare(self, switch: str) -> Keys:
        entries = self._entries(switch).items()
        return self._state.wanted.declare(("multicast", switch), {(switch, key): action for key, action in entries})

    def _entries(self, switch: str) -> dict[Key, Action]:
        """An entry comes after those that it leads to."""
        state, host_ports = self._state, self._state.host_ports(switch)
        entries: dict[Key, Action] = {("copy_meter", (0,)): COPY_LIMIT}
        for port in state.inventory.switches[switch].ports:
            entries["storm_meter", (port,)] = STORM_LIMIT
        for tree in self._trees:
            for port in host_ports:
                entries["outlets", (tree.stamp, port)] = "to_edge", ()
            for port in sorted(tree.ports[switch].difference(host_ports)):
                entries["outlets", (tree.stamp, port)] = "to_link", ()
                entries["inlets", (tree.stamp, port)] = "on_tree", ()

        unsure = self.unsure_ports(switch)
        flooded = self._branches.get(switch, set()).union(host_ports, [CPU_PORT] if unsure else []).difference(unsure)
        if flooded:
            entries[GROUPS, (FLOOD_GROUP,)] = copy_to(*flooded)
        for group, ports in self._ports.items():
            if switch in ports:
                entries[GROUPS, (self._ids[group],)] = copy_to(*ports[switch])
                key = ("routers", (FORMS[group],)) if group in FORMS else ("members", (group,))
                entries[key] = "copy_to", (self._ids[group],)

        for port in host_ports:
            for ip in state.hosts_at.get((switch, port), ()):
                entries["group_sources", (port, state.hosts[ip].mac)] = "set_out", (self._stamp,)
        return entries
