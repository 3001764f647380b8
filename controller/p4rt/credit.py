"""Bounds the packet-ins that a switch has sent and the controller has not read: see p4src/include/punt.p4.

The switch pays for each packet-in with credit, by its size, and the controller gives back what it has read.
"""

import asyncio
import struct
from collections.abc import Callable

from controller import timing

UNIT_BYTES = 256
WINDOW = 2048  # units; the buffers between a switch and a suspended controller hold several times as much
RETURN_EVERY = WINDOW // 8
ALL = 2**32 - 1  # fills the window


class Credit:
    def __init__(self, send: Callable[[bytes], object]) -> None:
        self._send = send
        self._read = 0  # units that have not been returned
        self._quiet: asyncio.TimerHandle | None = None
        self._grant(ALL)

    def on_read(self, frame: bytes) -> None:
        self._read += 1 + len(frame) // UNIT_BYTES
        if self._read >= RETURN_EVERY:
            self._grant(self._read)
            # A user's egress may shorten a frame that has been paid for. What that loses is made up after a burst.
            self.close()
            self._quiet = asyncio.get_running_loop().call_later(timing.CREDIT_QUIET, self._grant, ALL)

    def close(self) -> None:
        if self._quiet:
            self._quiet.cancel()

    def _grant(self, units: int) -> None:
        self._read = 0
        self._send(struct.pack("!II", units, WINDOW))
