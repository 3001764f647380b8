"""Embedded switches that can be stopped and started again."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial

import grpc

from topo.conventions import SwitchSetup
from topo.lab.cables import End
from topo.softswitch import SoftSwitch
from topo.softswitch.switch import MakeServer


class SoftSwitches:
    def __init__(
        self,
        outputs: Mapping[End, Callable[[bytes], object]],
        make_server: MakeServer = grpc.aio.server,
    ) -> None:
        self.running: dict[str, SoftSwitch] = {}
        self._outputs = outputs
        self._make_server = make_server

    async def start(self, name: str, address: str, device_id: int, setup: SwitchSetup) -> str:
        """Returns the address, with its port chosen if that was 0."""
        if name not in self.running:
            transmit, queues = partial(self._transmit, name), setup.priority_queues or 1
            switch = SoftSwitch(device_id, transmit, setup.cpu_port, self._make_server, priority_queues=queues)
            address = await switch.start(address)
            self.running[name] = switch
        return address

    async def stop(self, name: str) -> None:
        if switch := self.running.pop(name, None):
            await switch.stop()

    async def set_paused(self, name: str, paused: bool) -> None:
        if switch := self.running.get(name):
            (switch.pause if paused else switch.resume)()

    async def set_rates(self, name: str, mbps: Mapping[int, float]) -> None:
        """These ports send no faster than that, so frames wait in the switch's own queues."""
        if switch := self.running.get(name):
            switch.line_rates = dict(mbps)

    async def close(self) -> None:
        await asyncio.gather(*(self.stop(name) for name in list(self.running)))

    def receive(self, name: str, port: int, frame: bytes) -> None:
        if switch := self.running.get(name):
            switch.receive(port, frame)

    def _transmit(self, name: str, port: int, frame: bytes) -> None:
        if output := self._outputs.get(End(name, port)):
            output(frame)
