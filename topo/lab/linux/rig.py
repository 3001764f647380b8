"""A Mininet lab, from inside its namespaces."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any

from topo.conventions import Task
from topo.errors import InputError, unknown
from topo.graph import Host, Topology
from topo.lab.cables import End, end_named, joins
from topo.lab.linux import described, gate, script
from topo.lab.linux.bulk import BulkTransfer
from topo.lab.linux.host import LinuxHost
from topo.lab.linux.interfaces import FramePort, Interfaces, close_ports
from topo.lab.linux.iperf import iperf
from topo.lab.linux.namespaces import batch, inside, set_ipv6, set_sysctl
from topo.lab.linux.nodes import Link
from topo.lab.linux.prompt import Session
from topo.lab.linux.site import Site, pid_of
from topo.lab.linux.tasks import Tasks
from topo.lab.options import Script
from topo.lab.rig import Progress, Publish, Rig, Shell
from topo.lab.traffic import Transfer

# isort: split
from mininet.net import Mininet

InMainThread = Callable[[Callable[[], Any]], Awaitable[Any]]


class LinuxRig(Rig):
    stations: dict[str, LinuxHost]

    def __init__(
        self, in_main_thread: InMainThread, site: Site, source: Topology | Script, neighbour_limit: int
    ) -> None:
        super().__init__()
        self.site = site
        self.stations = {}
        self.mininet: Any = None
        self._in_main_thread, self._source = in_main_thread, source
        self._neighbour_limit = neighbour_limit
        self._transfers: dict[int, list[BulkTransfer]] = {}
        self._rewiring = asyncio.Lock()
        self._tasks = Tasks(self._shell_of, site.options, site.warn)

    async def start(self, progress: Progress) -> None:
        """A script that runs as the main program builds its network later, in `prompt`."""
        if self.site.isolated:
            set_ipv6("all", False)
            set_sysctl("ipv4/ip_forward", 0)
            await gate.open_inner_end(self.site.address, gate.source_for(self.site.options))
            await Interfaces().wait_until_running(gate.INNER)
        Mininet.inited = True  # or it would change the machine's kernel settings for good
        Mininet.iperf = iperf
        self.site.progress = progress
        if isinstance(self._source, Topology):
            build = partial(described.from_topology, self._source)
        elif not self._source.as_main:
            build = partial(script.load_topo, self._source)
        else:
            return
        await self.adopt(await self._in_main_thread(build))
        for name in self.stations:
            await self._await_link(name)

    async def adopt(self, net: Any) -> None:
        """Takes the hosts of this Mininet as the stations, with the addresses that they have now."""
        self.mininet, earlier = net, self.stations
        self.stations = {}
        for node in net.hosts:
            if node.shell and node.intfs:
                intf, station = node.defaultIntf(), earlier.get(node.name)
                if station is None or (station.pid, station.interface) != (pid_of(node), intf.name):
                    host = Host(node.name, "", intf.ip or "0.0.0.0", int(intf.prefixLen or 8), intf.mac or "")
                    station = LinuxHost(host, pid_of(node), node.params.get("ipv6_address"), intf.name)
                if address := station.interfaces.address(intf.name) or intf.ip:
                    station.ip = intf.ip = address
                    self.stations[node.name] = station
        await self.site.settle()

    async def follow(self, publish: Publish) -> None:
        await self.site.follow(publish)

    async def start_tasks(self, tasks: Sequence[Task], env: Mapping[str, str]) -> None:
        await self._tasks.start(tasks, env)

    def _shell_of(self, node: str) -> int | None:
        return None if node in self.site.switches else int(self.mininet[node].pid)

    async def close(self) -> None:
        await super().close()
        await asyncio.gather(
            close_ports([host.port for host in self.stations.values() if host.port]), self.site.close()
        )

    async def start_switch(self, name: str) -> None:
        await self.site.start_switch(self.switch(name))
        await self.site.settle()

    async def stop_switch(self, name: str) -> None:
        await self.site.stop_switch(self.switch(name))

    async def set_paused(self, name: str, paused: bool) -> None:
        await self.site.driver(self.switch(name)).set_paused(name, paused)

    async def tcp(self, src: str, dst: str, nbytes: int) -> bool:
        return await self.stations[src].transfer(self.stations[dst], nbytes)

    async def start_transfers(self, pairs: Sequence[tuple[str, str]], congestion_control: str | None) -> int:
        def close() -> None:
            for transfer in self._transfers.pop(key, []):
                transfer.close()

        key = self._begin(close)
        self._transfers[key] = [BulkTransfer(self.stations[a], self.stations[b], congestion_control) for a, b in pairs]
        return key

    async def peek_transfers(self, key: int) -> list[Transfer]:
        return [transfer.peek() for transfer in self._transfers[key]]

    async def prompt(self, shell: Shell, commands: str | None, env: Mapping[str, str]) -> int:
        os.environ.update(env)
        session, source = Session(self, self.adopt, shell, commands), self._source
        if isinstance(source, Script) and source.as_main:
            work = partial(script.run_as_main, source, session)
        else:
            work = partial(script.open_prompt, self.mininet)
        return int(await self._in_main_thread(partial(session.run, work)))

    async def set_link(self, a: str, b: str, up: bool) -> None:
        for link in self._links(a, b):
            await asyncio.to_thread(link.set_cut, not up)

    async def set_direction(self, a: str, b: str, up: bool) -> None:
        for link in self._links(a, b):
            direction = (link.intf1 if link.intf1.node.name == a else link.intf2).sends
            direction.up, self.site.middles.changed[direction] = up, None
        await self.site.settle()

    async def change_link(self, a: str, b: str, settings: Mapping[str, Any]) -> None:
        for link in self._links(a, b):
            await asyncio.to_thread(link.change, **settings)

    async def set_mac(self, host: str, mac: str) -> None:
        async with self._rewiring:
            await super().set_mac(host, mac)
            await self._await_link(host)

    async def set_ip(self, host: str, ip: str, prefix: int | None) -> None:
        async with self._rewiring:
            await super().set_ip(host, ip, prefix)
            await self._await_link(host)

    async def swap_hosts(self, first: str, second: str) -> None:
        """Each takes the other's interface. That of both must have the same name."""
        if first == second:
            return
        async with self._rewiring:
            one, other = self.stations[first], self.stations[second]
            name, restore = one.interface, await asyncio.gather(one.take_down(), other.take_down())
            await batch("ip", [f"link set {name} name moved", f"link set moved netns {other.pid}"], one.pid)
            await batch("ip", [f"link set {name} netns {one.pid}", f"link set moved name {name}"], other.pid)
            a, b = (self.mininet[host].defaultIntf() for host in (first, second))
            a.link, a.sends, a.shape, b.link, b.sends, b.shape = b.link, b.sends, b.shape, a.link, a.sends, a.shape
            a.link.intf1, b.link.intf1 = a, b
            for host, commands in zip((first, second), restore, strict=True):
                await self.stations[host].follow_interface()
                await self.stations[host].bring_up(*commands)
                await self._await_link(host)

    async def start_link_capture(self, a: str, b: str, recorder: Callable[[bytes, int], object]) -> int:
        node = self.mininet[end_named(a, self.mininet).node]
        ends = [link.intf1 if link.intf1.node is node else link.intf2 for link in self._links(a, b)]
        with inside(pid_of(node)):
            ports = [FramePort(end.name) for end in ends]

        def stop() -> None:
            for port in ports:
                port.flush()
                asyncio.get_running_loop().remove_reader(port.socket)
                port.socket.close()

        for port in ports:
            port.record(recorder, recorder)
        return self._begin(stop)

    def switch(self, name: str) -> Any:
        if name not in self.site.switches:
            raise unknown("switch", name, self.site.switches)
        return self.site.switches[name]

    def _links(self, a: str, b: str) -> list[Link]:
        def ends(link: Any) -> tuple[End, End]:
            one, other = (End(intf.node.name, intf.node.ports[intf]) for intf in link.ends())
            return one, other

        near, far = end_named(a, self.mininet), end_named(b, self.mininet)
        own = [intf.link for intf in self.mininet[near.node].intfList() if isinstance(intf.link, Link)]
        if not (links := [link for link in own if joins(ends(link), near, far)]):
            raise InputError(f"there is no link between {a} and {b}")
        return links

    def _longest_delay_ms(self) -> float:
        links = [link for link in self.mininet.links if isinstance(link, Link)]
        return max((direction.shape.longest_ms for link in links for direction in link.directions), default=0.0)

    async def _ping_one_of_many(self, src: str, dst: str, timeout: float) -> float | None:
        seconds = await self.ping(src, dst, timeout)
        if len(self.stations) ** 2 > self._neighbour_limit / 2:  # all namespaces of a machine share one ARP table
            self.stations[src].forget_neighbour(self.stations[dst].ip)
            self.stations[dst].forget_neighbour(self.stations[src].ip)
        return seconds

    async def _await_link(self, host: str) -> None:
        station, intf = self.stations[host], self.mininet[host].defaultIntf()
        if getattr(intf, "sends", None) and station.interfaces.is_up(station.interface):
            await station.interfaces.wait_until_running(station.interface)
            await self.site.middles.interfaces.wait_until_running(intf.sends.source)
