"""The process that delays and loses frames where the kernel has no netem, and writes capture files."""

import asyncio
import heapq
import os
import select
import socket
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from topo.lab.cables import Lane, Shape
from topo.lab.linux.channel import answer_parent
from topo.lab.linux.interfaces import FramePort, close_ports
from topo.lab.linux.namespaces import inside
from topo.lab.pcap import Recorder


class Lanes:
    """Runs in a thread, on a loop of its own: asyncio's would cost more for each frame than all else here."""

    def __init__(self) -> None:
        self._poller = select.epoll()
        self._readers: dict[int, Callable[[], object]] = {}
        self._lanes: list[tuple[Lane, FramePort]] = []
        self._arrivals: list[tuple[float, int]] = []  # a heap of each frame in flight: when, and on which lane
        self._stop = os.eventfd(0)
        self._poller.register(self._stop, select.EPOLLIN)

    def add(self, lane: Lane, near: FramePort, far: FramePort) -> None:
        self._lanes.append((lane, far))
        near.listen(partial(self._admit, lane, len(self._lanes) - 1), self._add_reader)

    def _add_reader(self, sock: socket.socket, read: Callable[[], object]) -> None:
        self._readers[sock.fileno()] = read
        self._poller.register(sock, select.EPOLLIN)

    def _admit(self, lane: Lane, number: int, frame: bytes) -> None:
        if lane.admit(frame, time.monotonic()):
            heapq.heappush(self._arrivals, (lane.flight[-1][0], number))

    def run(self) -> None:
        arrivals, poller = self._arrivals, self._poller
        while True:
            # epoll would round this up to whole milliseconds, and so lengthen every link.
            timeout = max(0.0, arrivals[0][0] - time.monotonic()) if arrivals else None
            if select.select([poller], [], [], timeout)[0]:
                for ready, _ in poller.poll(0):
                    if ready == self._stop:
                        return
                    self._readers[ready]()
            now = time.monotonic()
            while arrivals and arrivals[0][0] <= now:
                lane, far = self._lanes[heapq.heappop(arrivals)[1]]
                far.send(lane.flight.popleft()[1])

    def stop(self) -> None:
        os.eventfd_write(self._stop, 1)


class Relay:
    def __init__(self) -> None:
        self._ports: list[FramePort] = []
        self._recording: list[FramePort] = []
        self._lanes = Lanes()
        self._by_source: dict[str, Lane] = {}

    def carry(self, pid: int, lanes: Sequence[tuple[str, str, Shape]]) -> None:
        """Adds or reshapes lanes, each from one interface to another in the namespace of `pid`."""
        for source, target, shape in lanes:
            if source in self._by_source:
                self._by_source[source].reshape(shape)
                continue
            with inside(pid):
                near, far = FramePort(source), FramePort(target)
            self._ports += near, far
            self._by_source[source] = Lane(shape)
            self._lanes.add(self._by_source[source], near, far)

    def record(self, files: Sequence[tuple[str, Path, Path]]) -> None:
        """Each interface comes with a file for the frames that arrive, and one for those that leave."""
        for interface, arriving, leaving in files:
            self._recording.append(FramePort(interface))
            self._recording[-1].record(Recorder(arriving).write, Recorder(leaving).write)

    async def serve(self) -> None:
        channel = await answer_parent(self)
        channel.closed.add_done_callback(lambda _: self._lanes.stop())
        await asyncio.to_thread(self._lanes.run)
        for port in self._recording:
            port.flush()
        await close_ports([*self._ports, *self._recording])


if __name__ == "__main__":
    asyncio.run(Relay().serve())
