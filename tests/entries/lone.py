"""One switch of either kind that runs commanded.p4, loaded as a lab would load it. Neither needs root."""

import asyncio
import contextlib
import socket
from typing import NamedTuple

from controller.entries import foreign
from controller.entries.deployment import prepare
from controller.entries.files import EntryFile
from controller.entries.tables import Tables
from tests.softswitch.rigs import DEVICE_ID, Embedded
from topo.graph import Switch
from topo.inventory import Device, Inventory


class Lone(NamedTuple):
    rig: object
    device: Device
    tables: Tables

    async def play(self, commands):
        return await self.tables.add(None, EntryFile("commands", commands, ["s1"]))

    async def send(self, *frames):
        """The port and the frame of each that leaves."""
        return await self.rig.exchange([(1, each) for each in frames], lambda: asyncio.sleep(0))


def frame(small=0, ip=0, port=1, priority=0, wide=0):
    return bytes(6) + ip.to_bytes(4) + wide.to_bytes(16) + (small << 4 | priority).to_bytes(2) + bytes([port, 0, 0, 0])


async def listening(address):
    host, port = address.split(":")
    async with asyncio.timeout(30):
        while True:
            with contextlib.suppress(OSError), socket.create_connection((host, int(port))):
                return
            await asyncio.sleep(0.02)


@contextlib.asynccontextmanager
async def lone(rig, program, commands=None, thrift=True):
    """`commands` is a file, which is read as a lab file's cli_input."""
    async with rig:
        thrift = rig.thrift if thrift and not isinstance(rig, Embedded) else None
        for address in filter(None, (rig.address, thrift)):
            await listening(address)
        device = Device("s1", rig.address, DEVICE_ID, thrift=thrift, priority_queues=rig.priority_queues)
        deployment = prepare({"s1": Switch("s1", cli_input=commands)}, program)
        yield Lone(rig, device, await foreign.load(Inventory({"s1": device}), deployment))
