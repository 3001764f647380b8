"""The process that runs all of a lab's embedded switches on their veths."""

import asyncio
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path

from topo.lab.cables import End
from topo.lab.linux.channel import answer_parent
from topo.lab.linux.interfaces import FramePort, close_ports
from topo.lab.softswitches import SoftSwitches

# The log of the switch that is being run. Its tasks and callbacks inherit it from the call that made them.
_log_file: ContextVar[Path | None] = ContextVar("log_file", default=None)


class _SwitchLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if path := _log_file.get():
            with suppress(OSError), path.open("a", encoding="utf-8") as file:  # a full disk must not stop the switch
                file.write(f"{self.format(record)}\n")


class Server:
    def __init__(self) -> None:
        self._ports: dict[End, FramePort] = {}

    def attach(self, device_ids: Mapping[str, int], interfaces: Mapping[End, str], logs: Mapping[str, Path]) -> None:
        self._logs = logs
        self._ports = {end: FramePort(interface) for end, interface in interfaces.items()}
        self._switches = SoftSwitches(device_ids, {end: port.send for end, port in self._ports.items()})
        self.stop, self.set_paused = self._switches.stop, self._switches.set_paused
        for end, port in self._ports.items():
            assert end.port is not None
            _log_file.set(logs.get(end.node))
            port.listen(partial(self._switches.receive, end.node, end.port))

    async def start(self, name: str, address: str) -> None:
        _log_file.set(self._logs.get(name))
        await self._switches.start(name, address)
        logging.getLogger("topo").info("%s serves P4Runtime at %s", name, address)

    async def serve(self) -> None:
        await (await answer_parent(self)).closed
        await close_ports(self._ports.values())
        os._exit(0)  # quicker than stopping each gRPC server


if __name__ == "__main__":
    terminal = logging.StreamHandler()
    terminal.setLevel(logging.WARNING)
    logging.basicConfig(format="%(asctime)s %(message)s", handlers=[_SwitchLog(), terminal])
    logging.getLogger("topo").setLevel(logging.INFO)  # that of P4's log_msg
    asyncio.run(Server().serve())
