"""The process that runs all of a lab's embedded switches on their veths."""

import asyncio
import logging
import os
from collections import defaultdict
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path

from topo.lab.cables import End
from topo.lab.linux.channel import answer_parent
from topo.lab.linux.interfaces import FramePort, close_ports
from topo.lab.linux.switches import Launch
from topo.lab.softswitches import SoftSwitches
from topo.lab.station import Receiver
from topo.softswitch import steps

# The log of the switch that is being run. Its tasks and callbacks inherit it from the call that made them.
_log_file: ContextVar[Path | None] = ContextVar("log_file", default=None)


class _SwitchLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if path := _log_file.get():
            with suppress(OSError), path.open("a", encoding="utf-8") as file:  # a full disk must not stop the switch
                file.write(f"{self.format(record)}\n")


class Server:
    def __init__(self) -> None:
        self._ports: dict[str, dict[int, FramePort]] = defaultdict(dict)
        self._outputs: dict[End, Receiver] = {}
        self._switches = SoftSwitches(self._outputs)
        self.stop, self.set_paused = self._switches.stop, self._switches.set_paused
        self.set_rates = self._switches.set_rates

    async def start(self, launch: Launch, trace: bool) -> None:
        """A switch that runs already is only given these ports."""
        steps.log.setLevel(steps.EVERY_STEP if trace else logging.NOTSET)
        name, ports = launch.name, self._ports[launch.name]
        _log_file.set(launch.log)
        gone = [number for number, port in ports.items() if not port.is_on(launch.ports.get(number))]
        for number in gone:
            del self._outputs[End(name, number)]
        await close_ports([ports.pop(number) for number in gone])
        for number in launch.ports.keys() - ports.keys():
            ports[number] = FramePort(launch.ports[number])
            ports[number].listen(partial(self._switches.receive, name, number))
            self._outputs[End(name, number)] = ports[number].send
        await self._switches.start(name, launch.address, launch.device_id, launch.setup)
        logging.getLogger("topo").info("%s serves P4Runtime at %s", name, launch.address)

    async def serve(self) -> None:
        await (await answer_parent(self)).closed
        await close_ports([port for ports in self._ports.values() for port in ports.values()])
        os._exit(0)  # quicker than stopping each gRPC server


if __name__ == "__main__":
    terminal = logging.StreamHandler()
    terminal.setLevel(logging.WARNING)
    logging.basicConfig(format="%(asctime)s %(message)s", handlers=[_SwitchLog(), terminal])
    logging.getLogger("topo").setLevel(logging.INFO)  # that of P4's log_msg
    asyncio.run(Server().serve())
