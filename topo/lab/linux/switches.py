"""Starts, stops and freezes the switches of a Mininet lab."""

import asyncio
import os
import signal
import socket
import tempfile
import time
from asyncio.subprocess import Process
from collections.abc import Mapping
from typing import Protocol

from topo.errors import HitlessError
from topo.inventory import CPU_PORT
from topo.lab.backends import BMV2
from topo.lab.bmv2 import inspect_build
from topo.lab.cables import End
from topo.lab.linux.channel import Child
from topo.lab.linux.oversize import OversizeCounter
from topo.lab.options import Options
from topo.lab.processes import end, spawn

START_TIMEOUT = 60.0
PAUSE_TIMEOUT = 10.0
FIRST_THRIFT_PORT = 9090


class Switches(Protocol):
    async def open(self, device_ids: Mapping[str, int], interfaces: Mapping[End, str]) -> None: ...

    async def start(self, name: str, address: str) -> None: ...

    async def stop(self, name: str) -> None: ...

    async def set_paused(self, name: str, paused: bool) -> None: ...

    def remarks(self) -> list[str]: ...

    async def close(self) -> None: ...


class EmbeddedSwitches:
    def __init__(self, options: Options) -> None:
        self._logs = options.logs
        self._child: Child | None = None

    async def open(self, device_ids: Mapping[str, int], interfaces: Mapping[End, str]) -> None:
        self._child = await Child.start("topo.lab.linux.embedded", "the embedded switches")
        self._call = self._child.call
        await self._call("attach", device_ids, interfaces, self._logs)

    async def start(self, name: str, address: str) -> None:
        await self._call("start", name, address)

    async def stop(self, name: str) -> None:
        await self._call("stop", name)

    async def set_paused(self, name: str, paused: bool) -> None:
        await self._call("set_paused", name, paused)

    def remarks(self) -> list[str]:
        return []

    async def close(self) -> None:
        if self._child:
            await self._child.close()


class Bmv2Switches:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._oversize = OversizeCounter()
        self._ports: dict[str, list[str]] = {}
        self._arguments: dict[str, list[str]] = {}
        self._processes: dict[str, Process] = {}

    async def open(self, device_ids: Mapping[str, int], interfaces: Mapping[End, str]) -> None:
        build = await asyncio.to_thread(inspect_build)
        if self._options.trace and not build.logging:
            raise HitlessError(f"this {BMV2} was built without logging macros, so it cannot trace packets")
        # Left to itself, a build with the macros formats every line of the trace, and then throws it away.
        logging = ["--log-console", "--log-level", "trace" if self._options.trace else "info"]
        for name, number in device_ids.items():
            arguments = self._arguments[name] = ["--no-p4", "--device-id", str(number), *logging]
            if build.thrift:
                arguments += ["--thrift-port", str(FIRST_THRIFT_PORT + number - 1)]
        for (name, port), interface in interfaces.items():
            self._arguments[name] += ["-i", f"{port}@{interface}"]
            self._ports.setdefault(name, []).append(interface)

    async def start(self, name: str, address: str) -> None:
        if name in self._processes and self._processes[name].returncode is None:
            return
        argv = BMV2, *self._arguments[name], "--", "--grpc-server-addr", address, "--cpu-port", str(CPU_PORT)
        deadline = time.monotonic() + START_TIMEOUT
        self._oversize.note_opened(self._ports.get(name, []))
        log = self._options.logs.get(name)
        with log.open("a+b") if log else tempfile.TemporaryFile("a+b") as output:
            earlier = output.tell()
            process = self._processes[name] = await spawn(*argv, stdout=output, stderr=output)
            while not _listens(address):
                if process.returncode is not None or time.monotonic() > deadline:
                    await self.stop(name)
                    output.seek(earlier)
                    last_words = output.read().decode(errors="replace").strip()[-400:] or "it printed nothing"
                    raise HitlessError(f"BMv2 did not start as switch {name}: {last_words}")
                await asyncio.sleep(0.01)

    async def stop(self, name: str) -> None:
        if process := self._processes.pop(name, None):
            await end(process, grace=0)

    async def set_paused(self, name: str, paused: bool) -> None:
        if (process := self._processes.get(name)) and process.returncode is None:
            process.send_signal(signal.SIGSTOP if paused else signal.SIGCONT)
            # Its other threads go on forwarding until the one that takes the signal has had a turn.
            deadline = time.monotonic() + PAUSE_TIMEOUT
            while paused and _runs(process.pid) and time.monotonic() < deadline:
                await asyncio.sleep(0.001)

    def remarks(self) -> list[str]:
        return self._oversize.report()

    async def close(self) -> None:
        """They end with the lab's PID namespace."""


def _runs(pid: int) -> bool:
    try:
        return os.waitid(os.P_PID, pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is None
    except ChildProcessError:
        return False


def _listens(address: str) -> bool:
    host, _, port = address.rpartition(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0
