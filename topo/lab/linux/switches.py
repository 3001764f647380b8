"""Starts, stops and freezes the switches of a Mininet lab."""

import asyncio
import os
import signal
import socket
import tempfile
import time
from asyncio.subprocess import Process
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from topo.conventions import SwitchSetup
from topo.errors import HitlessError
from topo.lab.backends import BMV2
from topo.lab.bmv2 import inspect_build
from topo.lab.cables import Shape
from topo.lab.linux.channel import Child
from topo.lab.linux.interfaces import Interfaces
from topo.lab.linux.links import token_bucket
from topo.lab.linux.loopback import keep_to_loopback
from topo.lab.linux.namespaces import batch
from topo.lab.linux.oversize import OversizeCounter
from topo.lab.options import Options
from topo.lab.processes import end, free_port, spawn

START_TIMEOUT = 60.0
PAUSE_TIMEOUT = 10.0


class Launch(NamedTuple):
    name: str
    device_id: int
    address: str  # at which it listens
    thrift_port: int
    setup: SwitchSetup
    ports: Mapping[int, str]
    log: Path | None


class Switches(Protocol):
    thrift: bool  # they serve it

    async def start(self, launch: Launch) -> None:
        """Also for a switch that runs, and is to have other ports."""

    async def stop(self, name: str) -> None: ...

    async def set_paused(self, name: str, paused: bool) -> None: ...

    async def set_rates(self, launch: Launch, shapes: Mapping[int, Shape]) -> None:
        """Has these ports send no faster than their links, so that frames wait in the switch's own queues."""

    def has_died(self, name: str) -> bool: ...

    def remarks(self) -> list[str]: ...

    async def close(self) -> None: ...


class EmbeddedSwitches:
    thrift = False

    def __init__(self, trace: bool) -> None:
        self._trace = trace
        self._child = asyncio.ensure_future(Child.start("topo.lab.linux.embedded", "the embedded switches"))

    async def start(self, launch: Launch) -> None:
        await self._call("start", launch, self._trace)

    async def stop(self, name: str) -> None:
        await self._call("stop", name)

    async def set_paused(self, name: str, paused: bool) -> None:
        await self._call("set_paused", name, paused)

    async def set_rates(self, launch: Launch, shapes: Mapping[int, Shape]) -> None:
        await self._call("set_rates", launch.name, {port: shape.mbps for port, shape in shapes.items()})

    def has_died(self, name: str) -> bool:
        return False

    def remarks(self) -> list[str]:
        return []

    async def close(self) -> None:
        await (await self._child).close()

    async def _call(self, method: str, *args: object) -> None:
        await (await asyncio.shield(self._child)).call(method, *args)


class Bmv2Switches:
    def __init__(self, options: Options, isolated: bool, warn: Callable[[str], None]) -> None:
        """Unless they are `isolated`, they run in the machine's own network namespace."""
        self._build, self._options, self._isolated, self._warn = inspect_build(), options, isolated, warn
        self.thrift = self._build.thrift
        if options.trace and not self._build.logging:
            cure = "use --switch embedded, or `hitless trace`"
            raise HitlessError(f"this {BMV2} was built without logging macros, so it cannot trace packets; {cure}")
        self._oversize = OversizeCounter()
        self._processes: dict[str, Process] = {}
        self._interfaces = Interfaces()
        self._ports: dict[str, list[str]] = {}  # by switch, those that have not been seen down
        self._digests: asyncio.Future[Child] | None = None

    async def start(self, launch: Launch) -> None:
        name = launch.name
        if name in self._processes:
            self._warn(f"BMv2 takes its ports only as it starts, so {name} is restarted, and drops packets meanwhile")
            await self.stop(name)
        nanomsg = self.thrift and launch.setup.nanomsg
        thrift_port = free_port() if nanomsg else launch.thrift_port  # the usual one is then that of digests.py
        if nanomsg and not self._digests:
            self._digests = asyncio.ensure_future(Child.start("topo.lab.linux.digests", "the switches' digests"))
        # Left to itself, a build with the macros formats every line of the trace, and then throws it away.
        trace = self._options.trace or (self._options.foreign and launch.setup.log and self._build.logging)
        argv = [BMV2, "--no-p4", "--device-id", str(launch.device_id), "--log-console"]
        argv += ["--log-level", "trace" if trace else "info"]
        argv += ["--thrift-port", str(thrift_port)] if self.thrift else []
        argv += [word for port, interface in launch.ports.items() for word in ("-i", f"{port}@{interface}")]
        argv += ["--", "--grpc-server-addr", launch.address, "--cpu-port", str(launch.setup.cpu_port)]
        argv += ["--priority-queues", str(queues)] if (queues := launch.setup.priority_queues) != 1 else []
        host, _, port = launch.address.rpartition(":")
        servers = [(host, int(port)), *([(host, thrift_port)] if self.thrift else [])]
        deadline = time.monotonic() + START_TIMEOUT
        self._oversize.note_opened(launch.ports.values())
        self._ports[name] = list(launch.ports.values())
        with launch.log.open("a+b") if launch.log else tempfile.TemporaryFile("a+b") as output:
            earlier = output.tell()
            process = self._processes[name] = await spawn(*argv, stdout=output, stderr=output)
            while not all(map(_listens, servers)):
                if process.returncode is not None or time.monotonic() > deadline:
                    await self.stop(name)
                    output.seek(earlier)
                    last_words = output.read().decode(errors="replace").strip()[-400:] or "it printed nothing"
                    raise HitlessError(f"BMv2 did not start as switch {name}: {last_words}")
                await asyncio.sleep(0.01)
        if self.thrift and not self._isolated and not keep_to_loopback(process.pid, thrift_port):
            self._warn("BMv2's Thrift ports are open on all of this machine's interfaces, and ask for no password")
        if nanomsg and self._digests:
            await (await asyncio.shield(self._digests)).call("start", launch, thrift_port, self._warn)

    async def stop(self, name: str) -> None:
        if self._digests:
            await (await asyncio.shield(self._digests)).call("stop", name)
        if process := self._processes.pop(name, None):
            await end(process, grace=0)

    async def set_paused(self, name: str, paused: bool) -> None:
        if (process := self._processes.get(name)) and process.returncode is None:
            process.send_signal(signal.SIGSTOP if paused else signal.SIGCONT)
            # Its other threads go on forwarding until the one that takes the signal has had a turn.
            deadline = time.monotonic() + PAUSE_TIMEOUT
            while paused and _runs(process.pid) and time.monotonic() < deadline:
                await asyncio.sleep(0.001)

    async def set_rates(self, launch: Launch, shapes: Mapping[int, Shape]) -> None:
        """Frames that wait at a port count against BMv2's socket, so it blocks as it does under Mininet's TCLink."""
        plain = [f"qdisc del dev {name} root" for port, name in launch.ports.items() if port not in shapes]
        await batch("tc", plain, check=False)
        largest = self._options.largest_frame
        await batch("tc", [line for port in shapes for line in token_bucket(launch.ports[port], shapes[port], largest)])

    def has_died(self, name: str) -> bool:
        return name in self._processes and self._processes[name].returncode is not None

    def remarks(self) -> list[str]:
        lines = self._oversize.report()
        for name in self._processes:
            for port in [port for port in self._ports[name] if self._is_down(port)]:
                self._ports[name].remove(port)
                lines.append(
                    f"{port} is down, and with libpcap 1.10 or later BMv2 then receives on none of {name}'s ports; "
                    "fail a link with `link A B down`"
                )
        return lines

    def _is_down(self, port: str) -> bool:
        try:
            return not self._interfaces.is_up(port)
        except OSError:  # it has been deleted, which BMv2 outlives
            return False

    async def close(self) -> None:
        """The switches end with the lab's PID namespace."""
        if self._digests:
            await (await self._digests).close()


def _runs(pid: int) -> bool:
    try:
        return os.waitid(os.P_PID, pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is None
    except ChildProcessError:
        return False


def _listens(address: tuple[str, int]) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0
