"""Bounds the packet-ins that a switch has sent and the controller has not read: see p4src/include/punt.p4.

It works like TCP's receive window. Each packet-in fills some of the window, by its size, and the controller frees what
it has read.
"""

import asyncio
import struct
from collections.abc import Callable

from controller import timing

UNIT_BYTES = 256
WINDOW = 2048  # units; the buffers between a switch and a suspended controller hold several times as much
RETURN_EVERY = WINDOW // 8
ALL = 2**32 - 1  # frees the whole window


class PacketInWindow:
    def __init__(self, send: Callable[[bytes], object]) -> None:
        self._send = send
        self._read = 0  # units that have not been freed
        self._quiet: asyncio.TimerHandle | None = None
        self._grant(ALL)

    def on_read(self, frame: bytes) -> None:
        self._read += 1 + len(frame) // UNIT_BYTES
        if self._read >= RETURN_EVERY:
            self._grant(self._read)
            # A user's egress may shorten a frame that has been counted. What that loses is made up after a burst.
            self.close()
            self._quiet = asyncio.get_running_loop().call_later(timing.PACKET_IN_QUIET, self._grant, ALL)

    def close(self) -> None:
        if self._quiet:
            self._quiet.cancel()

    def _grant(self, units: int) -> None:
        self._read = 0
        self._send(struct.pack("!II", units, WINDOW))
