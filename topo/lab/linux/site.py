"""Makes the switch processes and the cables be what Mininet's objects say, and tells the controller of them."""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, TypeAlias, TypeVar

from topo.errors import HitlessError, unknown
from topo.formats.labfile import natural
from topo.lab.backends import Backend, best_backend, why_unavailable
from topo.lab.cables import Shape
from topo.lab.linux.channel import Child
from topo.lab.linux.gate import LOOPBACK
from topo.lab.linux.host import other_name
from topo.lab.linux.interfaces import Interfaces
from topo.lab.linux.links import UNREACHABLE_MBPS, Middles, turn_off_offloads
from topo.lab.linux.namespaces import batch, hold_namespace, set_ipv6, set_sysctl
from topo.lab.linux.survey import far_end, take_survey
from topo.lab.linux.switches import Bmv2Switches, EmbeddedSwitches, Launch, Switches
from topo.lab.options import Options
from topo.lab.outputs import create_capture, create_captures, create_file, create_log
from topo.lab.processes import free_port
from topo.lab.rig import Progress, Publish
from topo.lab.threads import wait_on
from topo.wiring import ipv6_addresses

T = TypeVar("T")
Switch: TypeAlias = Any  # that of nodes.py, which is built on this module
log = logging.getLogger(__name__)

GRPC_PORTS_AFTER = 20000  # below the ports that the kernel hands out
THRIFT_PORTS_AFTER = 9089
STARTS_AT_ONCE = 8


def pid_of(node: Any) -> int:
    """A process in the node's network namespace."""
    return int(node.pid) if node.inNamespace else hold_namespace(new=False)


def _cpu_ends(ports: list[Any]) -> list[Any]:
    return [far_end(port) for port in ports if port.node.ports[port] == port.node.launch.setup.cpu_link]


class Site:
    """There is one in a process. Its coroutines run on `loop`, and Mininet's thread waits for them."""

    _current: ClassVar["Site | None"] = None

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        options: Options,
        backend: Backend | None = None,
        address: str | None = None,
        warn: Callable[[str], object] = log.warning,
    ) -> None:
        """A lab gives its `backend`, and the `address` at which its switches are reached."""
        Site._current = self
        self.loop, self.options = loop, options
        self.switches: dict[str, Switch] = {}
        self.unsettled = False  # a switch has been told to start, and has not yet
        self.progress: Progress | None = None  # for the first switches to start
        self.address = address or LOOPBACK
        self.isolated = self.address != LOOPBACK  # the network namespace, and so every port, is the lab's own
        self._backend, self._warn = backend, warn
        self._drivers: dict[Backend, Switches] = {}
        self._opened: dict[Switch, dict[int, Any]] = {}  # the ports of each switch that runs
        self._rates: dict[Switch, dict[int, Shape] | None] = {}  # that each has been given; None after a restart
        self._ready: set[Any] = set()  # the ports that have been set up
        self._hosts: list[Any] = []
        self._files: set[Path] = set()
        self._warned: set[str] = set()
        self._relay: Child | None = None
        self._publish: Publish | None = None
        self._published: object = None
        self._interfaces = Interfaces()
        self._lock = asyncio.Lock()

    @classmethod
    def current(cls) -> "Site":
        """The lab's, or else one in the namespaces of the user's own script."""
        if cls._current is None:
            if reason := why_unavailable("embedded"):
                raise HitlessError(reason)
            loop = asyncio.new_event_loop()
            threading.Thread(target=loop.run_forever, name="hitless", daemon=True).start()
            return cls(loop, Options())
        return cls._current

    @property
    def in_lab(self) -> bool:
        return self._backend is not None

    @cached_property
    def middles(self) -> Middles:
        return Middles(self._started_relay, self.options.port_mtu)

    # For Mininet's thread

    def wait(self, work: Awaitable[T]) -> T:
        return wait_on(self.loop, work)

    def warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self.loop.call_soon_threadsafe(self._warn, text)

    def choose_backend(self, kind: str) -> Backend:
        kinds: dict[str, Backend] = {"auto": self._backend or best_backend(), "bmv2": "bmv2", "embedded": "embedded"}
        if kind not in kinds:
            raise unknown("kind of switch", kind, kinds)
        if kinds[kind] not in (self._backend, *self._drivers) and (reason := why_unavailable(kinds[kind])):
            raise HitlessError(reason)
        return kinds[kind]

    def add_switch(self, switch: Switch) -> tuple[int, Launch]:
        """Returns its number, and how it is to be started."""
        if switch.name in self.switches:
            raise HitlessError(f"there is a switch named {switch.name} already; stop its network first")
        number = next(reversed(self.switches.values())).number + 1 if self.switches else 1
        self.switches[switch.name] = switch
        setup = self.options.setup(switch.name)
        host = "0.0.0.0" if self.isolated and setup.grpc_port else self.address  # the lab's own loopback too
        address = f"{host}:{setup.grpc_port or self._port(GRPC_PORTS_AFTER + number)}"
        taken = self.options.conventions.ports if self.options.conventions else []
        thrift_port = setup.thrift_port or self._port(max([THRIFT_PORTS_AFTER, *taken]) + number)
        device_id = number if setup.device_id is None else setup.device_id
        return number, Launch(switch.name, device_id, address, thrift_port, setup, {}, None)

    def forget_port(self, intf: Any) -> None:
        """It is about to vanish, which its switch outlives."""
        self._ready.discard(intf)
        if intf.node in self._opened:
            self._opened[intf.node].pop(intf.node.ports[intf], None)

    # For the loop

    async def follow(self, publish: Publish | None) -> None:
        """Has `publish` told of the network now, and whenever it changes."""
        self._publish, self._published = publish, None
        await self.settle()

    async def settle(self) -> None:
        async with self._lock:
            self.unsettled = False
            wanted = {switch: switch.data_ports() for switch in self.switches.values() if switch.on}
            if due := {switch: ports for switch, ports in wanted.items() if self._opened.get(switch) != ports}:
                await self._set_up([intf for ports in due.values() for intf in ports.values()])
                await self._apply_links()
                await self._start(due)
            await self._tell()  # before a link gets slower, or the switches would take it for dead
            await self._apply_links()
            if self.options.foreign:
                await self._set_rates()

    async def start_switch(self, switch: Switch) -> None:
        """It starts at the next `settle`."""
        if switch in self._opened and self.driver(switch).has_died(switch.name):
            await self.stop_switch(switch)
        switch.on = self.unsettled = True

    async def stop_switch(self, switch: Switch) -> None:
        async with self._lock:
            switch.on = False
            if self._opened.pop(switch, None) is not None:
                self._rates[switch] = None
                await self.driver(switch).stop(switch.name)

    async def remove_switch(self, switch: Switch) -> None:
        await self.stop_switch(switch)
        if switch.name in self.switches and self.switches[switch.name] is switch:
            del self.switches[switch.name]
            if not self.switches:
                self._hosts.clear()
                await self.settle()

    def driver(self, switch: Switch) -> Switches:
        if switch.backend not in self._drivers:
            bmv2 = switch.backend == "bmv2"
            driver = (
                Bmv2Switches(self.options, self.isolated, self.warn) if bmv2 else EmbeddedSwitches(self.options.trace)
            )
            self._drivers[switch.backend] = driver
        return self._drivers[switch.backend]

    async def remarks(self) -> list[str]:
        """What the user should know after a command at the prompt."""
        return [remark for driver in self._drivers.values() for remark in driver.remarks()]

    async def close(self) -> None:
        await asyncio.gather(*(part.close() for part in (*self._drivers.values(), self._relay) if part))

    async def _apply_links(self) -> None:
        if "middles" in vars(self):
            await self.middles.apply()

    async def _set_rates(self) -> None:
        """Hitless's own program is spared this, since a BMv2 with one full port sends on no other."""
        for switch, ports in self._opened.items():
            sending = {number: port.sends.shape for number, port in ports.items() if getattr(port, "sends", None)}
            slow = {number: shape for number, shape in sending.items() if 0 < (shape.mbps or 0) < UNREACHABLE_MBPS}
            if self._rates.get(switch, {}) != slow:
                self._rates[switch] = slow
                await self.driver(switch).set_rates(switch.launch, slow)

    async def _tell(self) -> None:
        if self._publish:
            survey = take_survey([switch for switch in self.switches.values() if switch.on is not None])
            if survey.inventory != self._published:
                self._published = survey.inventory
                await self._publish(survey)

    async def _set_up(self, ports: list[Any]) -> None:
        """Makes the ports that are new fit for a P4 switch, whichever class of link has made them."""
        ports = [port for port in ports if port not in self._ready]
        for port in ports:
            if not (mtu := self._interfaces.mtu(port.name)):
                hint = "; a lab sees the machine's only with --on-the-machine" if self.isolated else ""
                raise HitlessError(f"{port.node} has the port {port.name}, but there is no such interface here{hint}")
            if mtu < self.options.port_mtu and port.link:  # a real card may not take more
                self._interfaces.set_mtu(port.name, self.options.port_mtu)
            for intf in (port, *_cpu_ends([port])):
                set_ipv6(intf.name, False)
                set_sysctl(f"ipv4/conf/{intf.name}/rp_filter", 1)  # so that the machine neither takes nor routes frames
            for intf in (port, far_end(port)):
                if intf and not hasattr(intf, "sends"):
                    turn_off_offloads(pid_of(intf.node), intf.name)
        peers = [peer for peer in map(far_end, ports) if peer and peer.node.inNamespace]
        hosts = sorted((peer.node for peer in peers if peer is peer.node.defaultIntf()), key=lambda n: natural(n.name))
        # A real card outlives the lab, and is of no use without ARP.
        flags = {port.name: "arp off up" if port.link else "up" for port in (*ports, *_cpu_ends(ports))}
        up = batch("ip", [f"link set dev {name} {flag}" for name, flag in flags.items()])
        ipv6 = ipv6_addresses([*self._hosts, *hosts]) if self.options.ipv6 else {}
        self._hosts += hosts
        await asyncio.gather(up, *(self._set_up_host(host, ipv6.get(host.name)) for host in hosts))
        for port in ports:
            if sends := getattr(port, "sends", None):
                await self._interfaces.wait_until_running(port.name)
                await self.middles.interfaces.wait_until_running(sends.source)
        if files := [(port.name, *pair) for port in ports for pair in self._captures(port)]:
            await (await self._started_relay()).call("record", files)
        self._ready.update(ports)

    async def _set_up_host(self, host: Any, ipv6: str | None) -> None:
        name = host.defaultIntf().name
        commands = [f"link property add dev {name} altname {other_name(host.name, name)}"]
        if ipv6 and not host.params.get("ipv6_address"):
            host.params["ipv6_address"] = ipv6
            commands.append(f"address add {ipv6}/64 dev {name} nodad")
        await batch("ip", commands, host.pid, check=False)  # the other name may be in use

    async def _start(self, due: dict[Switch, dict[int, Any]]) -> None:
        waiting, started = iter(due.items()), 0
        progress, self.progress = self.progress, None

        async def work() -> None:
            nonlocal started
            for switch, ports in waiting:
                names = {number: intf.name for number, intf in ports.items()}
                switch.launch = switch.launch._replace(ports=names, log=self._log(switch))
                await self.driver(switch).start(switch.launch)
                self._opened[switch] = ports
                started += 1
                if progress:
                    progress(started, len(due))

        await asyncio.gather(*(work() for _ in range(STARTS_AT_ONCE)))

    def _captures(self, port: Any) -> Iterator[list[Path]]:
        """Each is a file for the frames that arrive, and one for those that leave."""
        switch = port.node
        if folder := self.options.pcap:
            yield 2 * [create_capture(folder, switch.name, switch.number, switch.ports[port], self._files)]
        if folder := switch.launch.setup.captures:
            yield create_captures(folder, port.name, self._files)

    def _log(self, switch: Switch) -> Path | None:
        if path := switch.launch.setup.log:
            return create_file("logs", path, b"", self._files)
        return self.options.logs and create_log(self.options.logs, switch.name, switch.number, self._files)

    def _port(self, own: int) -> int:
        return own if self.isolated else free_port()

    async def _started_relay(self) -> Child:
        self._relay = self._relay or await Child.start("topo.lab.linux.relay", "the lab's links")
        return self._relay
