"""Joins embedded switches and simulated hosts."""

import socket
from contextlib import suppress
from functools import partial

import grpc

from topo.graph import Topology
from topo.lab.cables import Cable, End, device_ids
from topo.lab.memory.host import SimulatedHost
from topo.lab.options import Options
from topo.lab.pcap import Recorder
from topo.lab.rig import Progress, Rig
from topo.lab.softswitches import SoftSwitches
from topo.lab.station import Receiver
from topo.lab.wire import Wire
from topo.softswitch.switch import MakeServer


class MemoryRig(Rig):
    stations: dict[str, SimulatedHost]

    def __init__(self, topology: Topology, options: Options, make_server: MakeServer = grpc.aio.server) -> None:
        super().__init__(topology)
        self._recorders = {end: Recorder(path) for end, path in options.captures.items()}
        self.wires: dict[End, Wire] = {}  # by the end that sends
        outputs: dict[End, Receiver] = {}
        self._switches = SoftSwitches(device_ids(topology), outputs, make_server)
        self.switches = self._switches.running
        self._addresses = dict.fromkeys(topology.switches, "127.0.0.1:0")
        self._placeholders: dict[str, socket.socket] = {}  # keep the ports of stopped switches from other labs
        self.stations = {host.name: SimulatedHost(host, options.mtu) for host in topology.hosts}
        for cable in self.cables:
            for near, far in ((cable.a, cable.b), (cable.b, cable.a)):
                wire = self.wires[near] = Wire(cable, self._input(far), options.largest_frame)
                outputs[near] = self._recorded(near, wire.send)
        for host, cable in self.plugged.items():
            self._plug(host, cable)

    async def start(self, progress: Progress) -> dict[str, str]:
        for count, name in enumerate(self.topology.switches, 1):
            await self.start_switch(name)
            progress(count, len(self.topology.switches))
        return self._addresses

    async def close(self) -> None:
        await super().close()
        for wire in self.wires.values():
            wire.close()
        await self.forget_neighbours(list(self.stations))  # which ends their timers
        await self._switches.close()
        for recorder in self._recorders.values():
            recorder.close()
        for placeholder in self._placeholders.values():
            placeholder.close()

    async def start_switch(self, name: str) -> None:
        if placeholder := self._placeholders.pop(name, None):
            placeholder.close()
        self._addresses[name] = await self._switches.start(name, self._addresses[name])

    async def stop_switch(self, name: str) -> None:
        await self._switches.stop(name)
        self._keep_port(name)

    def _keep_port(self, name: str) -> None:
        if name not in self._placeholders:
            placeholder = self._placeholders[name] = socket.socket()
            placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            with suppress(OSError):
                placeholder.bind(("127.0.0.1", int(self._addresses[name].rpartition(":")[2])))

    async def set_paused(self, name: str, paused: bool) -> None:
        await self._switches.set_paused(name, paused)

    async def _set_cable(self, cable: Cable, up: bool) -> None:
        self.wires[cable.a].up = self.wires[cable.b].up = up

    async def _set_sending(self, end: End, up: bool) -> None:
        self.wires[end].up = up

    async def _exchange(self, first: str, second: str) -> None:
        self._plug(first, self.plugged[second])
        self._plug(second, self.plugged[first])
        await self.forget_neighbours([first, second])

    def _plug(self, host: str, cable: Cable) -> None:
        self.stations[host].transmit = self.wires[cable.a].send
        self.wires[cable.b].deliver = self.stations[host].receive

    def _input(self, end: End) -> Receiver:
        if end.port is None:
            return self.stations[end.node].receive
        return self._recorded(end, partial(self._switches.receive, end.node, end.port))

    def _recorded(self, end: End, forward: Receiver) -> Receiver:
        if not (recorder := self._recorders.get(end)):
            return forward

        def record_and_forward(frame: bytes) -> None:
            recorder.write(frame)
            forward(frame)

        return record_and_forward
