"""One direction of a link, on the event loop."""

import asyncio
import math

from topo.lab.cables import ETHERNET_HEADER, Lane
from topo.lab.station import Receiver

BATCH = 64  # frames delivered before the loop serves others


class Wire:
    __slots__ = ("_largest", "_loop", "_timer", "deliver", "lane", "up", "watch")

    def __init__(self, lane: Lane, deliver: Receiver, largest_frame: float = math.inf) -> None:
        self.deliver = deliver
        self.up = True
        self.watch: Receiver | None = None  # sees each frame that is sent, also while the wire is down
        self._largest = largest_frame
        self.lane = lane
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.Handle | None = None

    def send(self, frame: bytes) -> None:
        """Never delivers from within the call, so a long path does not become a deep stack."""
        if self.watch:
            self.watch(frame)
        now = self._loop.time()
        fits = ETHERNET_HEADER <= len(frame) <= self._largest
        if self.up and fits and self.lane.admit(frame, now) and self._timer is None:
            self._wait(now)

    def close(self) -> None:
        self.up = False
        if self._timer:
            self._timer.cancel()

    def _wait(self, now: float) -> None:
        due = self.lane.flight[0][0]
        self._timer = self._loop.call_soon(self._arrive) if due <= now else self._loop.call_at(due, self._arrive)

    def _arrive(self) -> None:
        flight, now = self.lane.flight, self._loop.time()
        try:
            for _ in range(BATCH):
                if not flight or flight[0][0] > now:
                    break
                self.deliver(flight.popleft()[1])
        finally:
            self._timer = None
            if flight:
                self._wait(now)
