"""Builds and runs a Mininet lab, from inside its namespaces."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from topo.graph import Host, Topology
from topo.lab.backends import Backend
from topo.lab.cables import Cable, End, device_ids, ports_of
from topo.lab.linux import gate, links
from topo.lab.linux.bulk import BulkTransfer
from topo.lab.linux.channel import Child
from topo.lab.linux.host import INTERFACE, LinuxHost
from topo.lab.linux.interfaces import Interfaces, close_ports
from topo.lab.linux.namespaces import batch, set_ipv6, set_sysctl
from topo.lab.linux.nodes import LabNet, run_host_command
from topo.lab.linux.switches import Bmv2Switches, EmbeddedSwitches, Switches
from topo.lab.options import Options
from topo.lab.rig import Progress, Rig, Shell
from topo.lab.traffic import Transfer
from topo.wiring import ipv6_addresses

GRPC_PORTS_AFTER = 20000  # below the ports that the kernel hands out
STARTS_AT_ONCE = 8


class LinuxRig(Rig):
    stations: dict[str, LinuxHost]

    def __init__(
        self,
        run_prompt: Callable[["LinuxRig", Shell, str | None], Awaitable[int]],
        topology: Topology,
        backend: Backend,
        options: Options,
        address: str,
        neighbour_limit: int,
        warn: Callable[[str], object],
    ) -> None:
        super().__init__(topology)
        self.stations = {}
        self.down: set[Cable] = set()
        self._run_prompt, self._options, self._address, self._warn = run_prompt, options, address, warn
        self._names = links.interface_names(ports_of(topology))
        self._addresses = {name: f"{address}:{GRPC_PORTS_AFTER + n}" for name, n in device_ids(topology).items()}
        self._switches: Switches = Bmv2Switches(options) if backend == "bmv2" else EmbeddedSwitches(options)
        self._transfers: dict[int, list[BulkTransfer]] = {}
        self._relay: Child | None = None
        self._interfaces = Interfaces()
        self._rewiring = asyncio.Lock()
        # All namespaces of a machine share one ARP table.
        self._crowded = len(topology.hosts) ** 2 > neighbour_limit / 2

    async def start(self, progress: Progress) -> dict[str, str]:
        set_ipv6("all", False)
        set_sysctl("ipv4/ip_forward", 0)
        await gate.open_inner_end(self._address)
        self.mininet = await asyncio.to_thread(LabNet, self.topology)
        hosts = self.topology.hosts
        pids = {host.name: self.mininet[host.name].pid for host in hosts}
        ipv6 = ipv6_addresses(hosts) if self._options.ipv6 else {}
        self.stations = {host.name: LinuxHost(host, pids[host.name], ipv6.get(host.name)) for host in hosts}
        relayed = await links.lay(self.cables, self._names, pids, self._options)
        self.mininet.show_cables(self.cables, self._names)
        await asyncio.gather(self._start_relay(relayed), self._start_switches(progress), *map(self._configure, hosts))
        for name in (gate.INNER, *self._names.values()):
            await self._interfaces.wait_until_running(name)
        return self._addresses

    async def close(self) -> None:
        await super().close()
        ports = [host.port for host in self.stations.values() if host.port]
        await asyncio.gather(
            close_ports(ports), self._switches.close(), *([self._relay.close()] if self._relay else [])
        )

    async def start_switch(self, name: str) -> None:
        await self._switches.start(name, self._addresses[name])

    async def stop_switch(self, name: str) -> None:
        await self._switches.stop(name)

    async def set_paused(self, name: str, paused: bool) -> None:
        await self._switches.set_paused(name, paused)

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

    async def prompt(self, shell: Shell, script: str | None) -> int:
        return await self._run_prompt(self, shell, script)

    async def remarks(self) -> list[str]:
        """What the user should know after a command at the prompt."""
        return self._switches.remarks()

    async def set_mac(self, host: str, mac: str) -> None:
        async with self._rewiring:
            await super().set_mac(host, mac)
            await self._settle(host, self.plugged[host])

    async def set_ip(self, host: str, ip: str, prefix: int | None) -> None:
        async with self._rewiring:
            await super().set_ip(host, ip, prefix)
            await self._settle(host, self.plugged[host])

    async def swap_hosts(self, first: str, second: str) -> None:
        async with self._rewiring:
            await super().swap_hosts(first, second)

    async def _ping_one_of_many(self, src: str, dst: str, timeout: float) -> float | None:
        seconds = await self.ping(src, dst, timeout)
        if self._crowded:
            self.stations[src].forget_neighbour(self.stations[dst].ip)
            self.stations[dst].forget_neighbour(self.stations[src].ip)
        return seconds

    async def _set_cable(self, cable: Cable, up: bool) -> None:
        async with self._rewiring:
            (self.down.discard if up else self.down.add)(cable)
            if cable.a.port is None:
                near = links.set_sending(INTERFACE, self.stations[self.host_at(cable.a)].pid, up)
            else:
                near = links.set_sending(self._names[cable.a], None, up)
            await asyncio.gather(near, links.set_sending(self._names[cable.b], None, up))

    async def _set_sending(self, end: End, up: bool) -> None:
        await links.set_sending(self._names[end], None, up)

    async def _exchange(self, first: str, second: str) -> None:
        one, other = self.stations[first], self.stations[second]
        restore = await asyncio.gather(one.take_down(), other.take_down())
        await batch("ip", [f"link set {INTERFACE} name moved", f"link set moved netns {other.pid}"], one.pid)
        await batch("ip", [f"link set {INTERFACE} netns {one.pid}", f"link set moved name {INTERFACE}"], other.pid)
        for name, cable, commands in zip(
            (first, second), (self.plugged[second], self.plugged[first]), restore, strict=True
        ):
            host = self.stations[name]
            await host.follow_interface()
            if cable in self.down:  # an interface loses its queue when it moves
                await links.set_sending(INTERFACE, host.pid, False)
            await host.bring_up(*commands)
            await self._settle(name, cable)

    async def _settle(self, host: str, cable: Cable) -> None:
        await self.stations[host].interfaces.wait_until_running(INTERFACE)
        await self._interfaces.wait_until_running(self._names[cable.b])

    async def _configure(self, host: Host) -> None:
        station = self.stations[host.name]
        station.interfaces.turn_off_offloads(INTERFACE)
        await station.bring_up()
        for command in host.commands:
            if fault := await asyncio.to_thread(run_host_command, self.mininet[host.name], command):
                self._warn(f"`{command}` failed on {host.name}: {fault}")
        if host.gateway:  # unless a command has set it
            route = f"route add default via {host.gateway} dev {INTERFACE} onlink"
            await batch("ip", [route], station.pid, check=False)
        await station.interfaces.wait_until_running(INTERFACE)

    async def _start_relay(self, relayed: list[tuple[Cable, str, str]]) -> None:
        captures = self._options.captures
        if relayed or captures:
            self._relay = await Child.start("topo.lab.linux.relay", "the lab's links")
            await self._relay.call("join", relayed)
            await self._relay.call("record", {self._names[end]: path for end, path in captures.items()})

    async def _start_switches(self, progress: Progress) -> None:
        await self._switches.open(device_ids(self.topology), self._names)
        waiting, started = iter(self.topology.switches), 0

        async def work() -> None:
            nonlocal started
            for name in waiting:
                await self.start_switch(name)
                started += 1
                progress(started, len(self.topology.switches))

        await asyncio.gather(*(work() for _ in range(STARTS_AT_ONCE)))
