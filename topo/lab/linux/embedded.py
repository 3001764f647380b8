"""The process that runs all of a lab's embedded switches on their veths."""

import asyncio
import os
from collections.abc import Mapping
from functools import partial

from topo.lab.cables import End
from topo.lab.linux.channel import Channel, answer_parent
from topo.lab.linux.interfaces import FramePort, close_ports
from topo.lab.softswitches import SoftSwitches


class Server:
    def __init__(self) -> None:
        self._ports: dict[End, FramePort] = {}
        self._channel: Channel

    def attach(self, device_ids: Mapping[str, int], interfaces: Mapping[End, str]) -> None:
        """After this, calls go to the switches."""
        self._ports = {end: FramePort(interface) for end, interface in interfaces.items()}
        switches = SoftSwitches(device_ids, {end: port.send for end, port in self._ports.items()})
        for end, port in self._ports.items():
            assert end.port is not None
            port.listen(partial(switches.receive, end.node, end.port))
        self._channel.target = switches

    async def serve(self) -> None:
        self._channel = await answer_parent(self)
        await self._channel.closed
        await close_ports(self._ports.values())
        os._exit(0)  # quicker than stopping each gRPC server


if __name__ == "__main__":
    asyncio.run(Server().serve())
