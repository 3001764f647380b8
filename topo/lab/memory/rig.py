"""Joins embedded switches and simulated hosts."""

import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import grpc

from topo.errors import InputError
from topo.graph import Topology
from topo.lab.cables import Cable, End, Lane, cables_of, device_ids, end_named, joins, ports_of
from topo.lab.following import arp_entries
from topo.lab.memory.host import SimulatedHost
from topo.lab.options import Options
from topo.lab.outputs import create_capture
from topo.lab.pcap import Recorder
from topo.lab.rig import Progress, Publish, Rig
from topo.lab.softswitches import SoftSwitches
from topo.lab.station import Receiver
from topo.lab.survey import Survey, inventory_of
from topo.lab.wire import Wire
from topo.softswitch.switch import MakeServer


class MemoryRig(Rig):
    stations: dict[str, SimulatedHost]

    def __init__(self, topology: Topology, options: Options, make_server: MakeServer = grpc.aio.server) -> None:
        super().__init__()
        self.topology, self._options = topology, options
        self.cables = cables_of(topology)
        self.plugged = {cable.a.node: cable for cable in self.cables if cable.a.port is None}  # where each host is now
        self._shapes = {cable: cable.shape for cable in self.cables}
        self._publish: Publish | None = None
        self._recorders = {
            End(name, port): Recorder(create_capture(options.pcap, name, number, port, set()))
            for number, (name, ports) in enumerate(ports_of(topology).items(), 1)
            for port in ports
            if options.pcap
        }
        self.wires: dict[End, Wire] = {}  # by the end that sends
        outputs: dict[End, Receiver] = {}
        self._switches = SoftSwitches(outputs, make_server)
        self._device_ids = device_ids(topology)
        self.switches = self._switches.running
        self._addresses = dict.fromkeys(topology.switches, "127.0.0.1:0")
        self._placeholders: dict[str, socket.socket] = {}  # keep the ports of stopped switches from other labs
        known = arp_entries(options.conventions, topology.hosts)
        self.stations = {host.name: SimulatedHost(host, options.mtu, known[host.name]) for host in topology.hosts}
        for cable in self.cables:
            for near, far in ((cable.a, cable.b), (cable.b, cable.a)):
                lane = Lane(cable.shape, seed=str(near))  # so that a simulation runs alike every time
                wire = self.wires[near] = Wire(lane, self._input(far), options.largest_frame)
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
        self._addresses[name] = await self._switches.start(
            name, self._addresses[name], self._device_ids[name], self._options.setup(name)
        )
        await self._set_rates(name)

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

    async def follow(self, publish: Publish) -> None:
        self._publish = publish
        inventory = inventory_of(self.topology, self._addresses, self._options)
        working = len(self.switches), sum(link.loss != 100 for link in inventory.links)
        await publish(Survey(self.topology, inventory, working))

    async def set_link(self, a: str, b: str, up: bool) -> None:
        for cable in self._between(a, b):
            self.wires[cable.a].up = self.wires[cable.b].up = up

    async def set_direction(self, a: str, b: str, up: bool) -> None:
        for cable in self._between(a, b):
            self.wires[cable.a if cable.a.node == a else cable.b].up = up

    async def change_link(self, a: str, b: str, settings: Mapping[str, Any]) -> None:
        cables, old = self._between(a, b), self.topology
        ends = {cable.b for cable in cables}
        links, parallel = (
            [replace(link, **settings) if (link.b, link.b_port) in ends else link for link in listed]
            for listed in (old.links, old.parallel)
        )
        hosts = [replace(host, **settings) if (host.switch, host.port) in ends else host for host in old.hosts]
        self.topology = replace(old, links=links, parallel=parallel, hosts=hosts)
        if self._publish:  # before the link gets slower, or the switches would take it for dead
            await self.follow(self._publish)
        for cable in cables:
            self._shapes[cable] = replace(self._shapes[cable], **settings)
            for end in (cable.a, cable.b):
                self.wires[end].lane.reshape(self._shapes[cable])
                await self._set_rates(end.node)

    async def _set_rates(self, switch: str) -> None:
        if self._options.foreign:
            ends = [(end, shape.mbps) for cable, shape in self._shapes.items() for end in (cable.a, cable.b)]
            rates = {end.port: mbps for end, mbps in ends if end.node == switch and end.port and mbps}
            await self._switches.set_rates(switch, rates)

    async def swap_hosts(self, first: str, second: str) -> None:
        if first != second:
            self.plugged[first], self.plugged[second] = self.plugged[second], self.plugged[first]
            for host in (first, second):
                self._plug(host, self.plugged[host])
            await self.forget_neighbours([first, second])

    async def start_link_capture(self, a: str, b: str, recorder: Callable[[bytes, int], object]) -> int:
        wires = [self.wires[end] for cable in self._between(a, b) for end in (cable.a, cable.b)]
        earlier = {wire: wire.watch for wire in wires}

        def watch(other: Receiver | None, frame: bytes) -> None:
            recorder(frame, time.time_ns())
            if other:
                other(frame)

        def stop() -> None:
            for wire, other in earlier.items():
                wire.watch = other

        for wire, other in earlier.items():
            wire.watch = partial(watch, other)
        return self._begin(stop)

    def _between(self, a: str, b: str) -> list[Cable]:
        named = [end_named(name, [*self.stations, *self.topology.switches]) for name in (a, b)]
        at = {cable: End(host, None) for host, cable in self.plugged.items()}  # hosts may have changed places
        if cables := [cable for cable in self.cables if joins((at.get(cable, cable.a), cable.b), *named)]:
            return cables
        raise InputError(f"there is no link between {a} and {b}")

    def _longest_delay_ms(self) -> float:
        return max((shape.longest_ms for shape in self._shapes.values()), default=0.0)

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
