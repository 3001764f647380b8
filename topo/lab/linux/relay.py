"""The process that delays frames where the kernel has no netem, and writes capture files."""

import asyncio
from collections.abc import Mapping, Sequence
from pathlib import Path

from topo.lab.cables import Cable
from topo.lab.linux.channel import answer_parent
from topo.lab.linux.interfaces import FramePort, close_ports
from topo.lab.pcap import Recorder
from topo.lab.wire import Wire, precise_loop


class Relay:
    def __init__(self) -> None:
        self._ports: list[FramePort] = []
        self._wires: list[Wire] = []

    def join(self, cables: Sequence[tuple[Cable, str, str]]) -> None:
        for cable, *interfaces in cables:
            ends = [FramePort(interface) for interface in interfaces]
            self._ports += ends
            for near, far in (ends, ends[::-1]):
                self._wires.append(Wire(cable, far.send))
                near.listen(self._wires[-1].send)

    def record(self, files: Mapping[str, Path]) -> None:
        for interface, path in files.items():
            self._ports.append(FramePort(interface))
            self._ports[-1].record(Recorder(path).write)

    async def serve(self) -> None:
        await (await answer_parent(self)).closed
        for wire in self._wires:
            wire.close()
        for port in self._ports:
            port.flush()
        await close_ports(self._ports)


if __name__ == "__main__":
    with asyncio.Runner(loop_factory=precise_loop) as runner:
        runner.run(Relay().serve())
