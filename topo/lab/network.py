"""One interface to a running lab, whatever its backend."""

import ipaddress
import math
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from topo.errors import HitlessError, InputError, unknown
from topo.formats.linkfields import mininet_settings
from topo.graph import Topology
from topo.inventory import Inventory
from topo.lab.backends import Backend, why_unavailable
from topo.lab.cables import ETHERNET_HEADER, ports_of
from topo.lab.control_delay import ControlDelay, control_delays, delayed
from topo.lab.following import followed
from topo.lab.options import DEFAULT_MTU, Options, Script
from topo.lab.processes import allow_open_files
from topo.lab.rig import PING_TIMEOUT, Rig
from topo.lab.survey import Survey
from topo.lab.survey import inventory_of as inventory_of
from topo.lab.terminal import lend_terminal, run_shell
from topo.lab.traffic import HEADERS, Stream, Tally, Transfer

if TYPE_CHECKING:
    from topo.softswitch import SoftSwitch


class Traffic:
    """Streams that are being sent. Tallies come in the order of the streams."""

    def __init__(self, rig: Rig, key: int) -> None:
        self._rig, self._key = rig, key
        self._final: list[Tally] | None = None

    async def peek(self) -> list[Tally]:
        """The count so far. A packet counts as lost only once a later one has arrived."""
        return await self._rig.peek_traffic(self._key) if self._final is None else self._final

    async def stop(self) -> list[Tally]:
        """Stops sending, waits for stragglers, and gives the final count."""
        if self._final is None:
            self._final = await self._rig.stop_traffic(self._key)
        return self._final


class Transfers:
    """TCP connections that send as fast as they can."""

    def __init__(self, rig: Rig, key: int) -> None:
        self._rig, self._key = rig, key

    async def peek(self) -> list[Transfer]:
        return await self._rig.peek_transfers(self._key)


class Network:
    """`topology` is the network as it was described or built. `inventory` follows its changes, but for faults."""

    def __init__(
        self,
        topology: Topology,
        backend: Backend,
        rig: Rig,
        inventory: Inventory,
        switches: "dict[str, SoftSwitch]",
        options: Options,
    ) -> None:
        self.topology = topology
        self.backend = backend
        self.inventory = inventory
        self.switches = switches  # empty unless they are in this process
        self.options = options
        self._rig = rig
        self.pid: int | None = None  # of the process from which a Mininet lab descends
        self.on_change: Callable[[Survey], Awaitable[None]] | None = None  # the change waits for it
        self.survey: Survey | None = None  # the latest
        self._hosts = dict.fromkeys(host.name for host in topology.hosts)

    async def _follow(self, survey: Survey, built: bool) -> None:
        self.survey, self.inventory = survey, survey.inventory
        if built:
            self.topology = replace(survey.topology, name=self.topology.name)
            self._hosts = dict.fromkeys(host.name for host in self.topology.hosts)
        if self.on_change:
            await self.on_change(survey)

    async def ping(self, src: str, dst: str, timeout: float = PING_TIMEOUT) -> float | None:
        """Seconds from one echo request to its reply, ARP included; None if there is no reply in time."""
        return await self._rig.ping(self._host(src), self._host(dst), timeout)

    async def pingall(self, timeout: float = PING_TIMEOUT) -> list[tuple[str, str]]:
        """Pings once from every host to every other, and returns the pairs that failed."""
        if self.options.foreign:
            return [pair for src in self._hosts for pair in await self._rig.ping_in_turn(src, timeout)]
        return await self._rig.pingall(timeout)

    async def forget_neighbours(self, *hosts: str) -> None:
        """Empties the ARP caches of these hosts, or of all. Static entries stay."""
        await self._rig.forget_neighbours([self._host(host) for host in hosts or self._hosts])

    async def tcp(self, src: str, dst: str, nbytes: int) -> bool:
        """Whether `nbytes` arrive intact over a new TCP connection. Mininet only."""
        return await self._rig.tcp(self._host(src), self._host(dst), nbytes)

    @asynccontextmanager
    async def transfers(
        self, pairs: Iterable[tuple[str, str]], congestion_control: str | None = None
    ) -> AsyncIterator[Transfers]:
        """A TCP connection from the first host of each pair to the second. Mininet only."""
        key = await self._rig.start_transfers([(self._host(a), self._host(b)) for a, b in pairs], congestion_control)
        try:
            yield Transfers(self._rig, key)
        finally:
            await self._rig.finish(key)

    async def start_traffic(self, streams: Iterable[Stream]) -> Traffic:
        streams = list(streams)
        for stream in streams:
            if self._host(stream.src) == self._host(stream.dst):
                raise InputError(f"a stream needs two hosts, but both of its ends are {stream.src}")
            if HEADERS + stream.sizes[1] > self.options.mtu:
                raise InputError(f"a payload of {stream.sizes[1]} bytes does not fit an MTU of {self.options.mtu}")
        return Traffic(self._rig, await self._rig.start_traffic(streams))

    async def send(self, host: str, *frames: bytes) -> None:
        """Puts Ethernet frames on the host's link, as they are."""
        await self._rig.send(self._host(host), self._checked(frames))

    @asynccontextmanager
    async def capture(self, host: str) -> AsyncIterator[list[bytes]]:
        """A list that fills with the frames that arrive at the host, whoever they are for."""
        frames: list[bytes] = []
        async with self.tap(host, frames.append):
            yield frames

    @asynccontextmanager
    async def tap(self, host: str, receiver: Callable[[bytes], object]) -> AsyncIterator[None]:
        key = await self._rig.start_capture(self._host(host), receiver)
        try:
            yield
        finally:
            await self._rig.finish(key)

    @asynccontextmanager
    async def tap_link(self, a: str, b: str, recorder: Callable[[bytes, int], object]) -> AsyncIterator[None]:
        """`recorder` gets the frames of both directions, each with its time in nanoseconds."""
        key = await self._rig.start_link_capture(self._node(a), self._node(b), recorder)
        try:
            yield
        finally:
            await self._rig.finish(key)

    @asynccontextmanager
    async def flood(self, host: str, frames: Sequence[bytes], rate: float) -> AsyncIterator[None]:
        """Sends the frames round and round, `rate` a second."""
        if not frames or not 0 < rate < math.inf:
            raise InputError("a flood needs at least one frame, and a rate above 0")
        key = await self._rig.start_flood(self._host(host), self._checked(frames), rate)
        try:
            yield
        finally:
            await self._rig.finish(key)

    async def set_link(self, a: str, b: str, up: bool) -> None:
        """A link that is down drops new frames both ways, and its ends are not told. One end may be a host."""
        await self._rig.set_link(self._node(a), self._node(b), up)

    async def change_link(self, a: str, b: str, **settings: object) -> None:
        """Sets `bw`, `delay`, `loss`, `jitter` or `queue` both ways, in Mininet's units, and keeps the others."""
        await self._rig.change_link(self._node(a), self._node(b), mininet_settings(settings, f"link {a} {b}"))

    async def set_direction(self, a: str, b: str, up: bool) -> None:
        """The same for the frames that switch `a` sends to switch `b` alone."""
        await self._rig.set_direction(self._switch(a), self._switch(b), up)

    async def stop_switch(self, name: str) -> None:
        await self._rig.stop_switch(self._switch(name))

    async def start_switch(self, name: str) -> None:
        """Brings a stopped switch back at its old address, with no pipeline."""
        await self._rig.start_switch(self._switch(name))

    async def pause_switch(self, name: str) -> None:
        """Freezes a switch. Its connections stay open."""
        await self._rig.set_paused(self._switch(name), True)

    async def resume_switch(self, name: str) -> None:
        await self._rig.set_paused(self._switch(name), False)

    async def set_mac(self, host: str, mac: str) -> None:
        if not re.fullmatch(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}", mac.lower()) or not mac.strip("0:"):
            raise InputError(f"{mac!r} is not a host's MAC address, such as 02:00:00:00:00:01")
        await self._rig.set_mac(self._host(host), mac.lower())

    async def set_ip(self, host: str, ip: str) -> None:
        """The host keeps its prefix length, unless `ip` has one."""
        try:
            address = ipaddress.IPv4Interface(ip)
        except ValueError as error:
            raise InputError(f"{ip!r} is not an IPv4 address") from error
        await self._rig.set_ip(self._host(host), str(address.ip), address.network.prefixlen if "/" in ip else None)

    async def swap_hosts(self, first: str, second: str) -> None:
        """The two change places. They keep their addresses and their traffic, and lose their ARP caches."""
        await self._rig.swap_hosts(self._host(first), self._host(second))

    async def start_tasks(self, env: Mapping[str, str]) -> None:
        """Starts the tasks and scripts of the lab's file, with `env` added to their environment."""
        if self.options.conventions and self.options.conventions.tasks:
            await self._rig.start_tasks(self.options.conventions.tasks, dict(env))

    async def prompt(self, env: Mapping[str, str], script: Path | None = None) -> int:
        """Runs Mininet's prompt, or a script of its commands, and returns an exit status. Mininet only.

        Input that is not a terminal is read as a script. `env` is added to the environment of `sh` commands. The
        lab of a `Script` that runs as a program runs that now.
        """
        try:
            commands = script.read_text(encoding="utf-8-sig") if script and str(script) != "-" else None
        except OSError as error:
            raise InputError(f"cannot read {script}: {error.strerror}") from error
        except UnicodeError as error:
            raise InputError(f"cannot read {script}: it is not UTF-8 text") from error
        with lend_terminal():
            return await self._rig.prompt(lambda line: run_shell(line, env), commands, dict(env))

    def _checked(self, frames: Iterable[bytes]) -> list[bytes]:
        checked, largest = [bytes(frame) for frame in frames], self.options.largest_frame
        for frame in checked:
            if not ETHERNET_HEADER <= len(frame) <= largest:
                raise InputError(f"links carry frames of {ETHERNET_HEADER} to {largest} bytes, not {len(frame)}")
        return checked

    def _host(self, name: str) -> str:
        if name not in self._hosts:
            raise unknown("host", name, self._hosts)
        return name

    def _node(self, name: str) -> str:
        """A host, a switch, or a switch's port such as s1:3."""
        if name not in self._hosts and name.rpartition(":")[0] not in self.topology.switches:
            self._switch(name)
        return name

    def _switch(self, name: str) -> str:
        if name not in self.topology.switches:
            raise unknown("switch", name, self.topology.switches)
        return name


@asynccontextmanager
async def open_network(
    source: Topology | Script,
    backend: Backend,
    *,
    ipv6: bool = False,
    mtu: int | None = None,
    pcap: Path | None = None,
    logs: Path | None = None,
    spare_logs: Path | None = None,
    trace: bool = False,
    capacity: float | None = None,
    priority_queues: int | None = None,
    foreign: bool = False,
    controlled: bool = True,
    on_the_machine: bool = False,
    control_delay: ControlDelay | None = None,
    controller_at: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> AsyncIterator[Network]:
    """Brings up a wired topology, or the network of a Python file.

    `ipv6` gives Linux hosts an IPv6 address, and `mtu` is the hosts'. `pcap` is a folder for a capture of every switch
    port. `logs` is one for a log of every switch of a Mininet lab, to which `trace` adds each step of each packet.
    `control_delay` is in milliseconds each way, for every switch or by switch; `controller_at` adds to it the delay of
    the quickest path from that switch. `progress` is told how many of the switches have started.

    `spare_logs` is the folder for logs if neither `logs` nor the lab's file names one. `foreign` says that the
    program is not built on Hitless's, and `controlled` that a controller will be started for them.
    """
    if reason := why_unavailable(backend):
        raise HitlessError(reason)
    topology = source if isinstance(source, Topology) else Topology(Path(source.path).stem, {}, [])
    pcap, logs = pcap and pcap.absolute(), logs and logs.absolute()
    if conventions := followed(topology, backend, controlled and not foreign, logs):
        logs = logs or next((setup.log.parent for setup in conventions.switches.values() if setup.log), None)
    mtu = ((conventions and conventions.mtu) or DEFAULT_MTU) if mtu is None else mtu
    logs = logs or spare_logs
    options = Options(mtu, ipv6, trace, pcap, logs, capacity, priority_queues, foreign, conventions, on_the_machine)
    if trace and backend == "memory":
        raise HitlessError("a network in memory keeps no logs, so it cannot log each step")
    if topology is source:
        control_delays(topology, control_delay, controller_at)  # refuses bad ones before anything starts
    ports = ports_of(topology)
    allow_open_files(4096 + 8 * len(ports) + 4 * sum(map(len, ports.values())))
    async with AsyncExitStack() as stack:
        rig: Rig
        if backend == "memory":
            from topo.lab.memory.rig import MemoryRig

            rig = MemoryRig(topology, options)
            switches, pid = rig.switches, None
            stack.push_async_callback(rig.close)
        else:
            from topo.lab.linux.launch import launch_rig

            rig, pid = await stack.enter_async_context(launch_rig(source, backend, options))
            switches = {}
        await rig.start(progress or (lambda started, total: None))
        net = Network(topology, backend, rig, Inventory({}), switches, options)
        net.pid = pid
        reached: dict[str, str] = {}  # for the address of each switch, the one that has its control delay

        async def publish(survey: Survey) -> None:
            devices = survey.inventory.switches
            if new := {name: device.address for name, device in devices.items() if device.address not in reached}:
                delays = control_delays(replace(survey.topology, name=topology.name), control_delay, controller_at)
                through = await stack.enter_async_context(delayed(new, delays)) if any(delays.values()) else new
                reached.update({new[name]: address for name, address in through.items()})
            devices = {name: replace(device, address=reached[device.address]) for name, device in devices.items()}
            survey = survey._replace(inventory=replace(survey.inventory, switches=devices))
            await net._follow(survey, built=topology is not source)

        await rig.follow(publish)
        yield net
