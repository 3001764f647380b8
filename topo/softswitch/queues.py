"""The egress queues of a switch: one for each port and priority, each with a depth and a rate."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping

from topo.softswitch.packet import LENGTH, Packet

Scope = tuple[int, ...]  # all queues, those of a port, or the one of a port and a priority


class Setting(dict[Scope, int]):
    def change(self, scope: Scope, value: int) -> None:
        for narrower in [each for each in self if each[: len(scope)] == scope]:
            del self[narrower]
        self[scope] = value

    def of(self, port: int, priority: int, default: int) -> int:
        return self.get((port, priority), self.get((port,), self.get((), default)))


class Queues:
    """How they are set. As on BMv2, that outlasts a pipeline."""

    def __init__(self, priorities: int, line_rates: Callable[[], Mapping[int, float]]) -> None:
        self.priorities = priorities
        self.line_rates = line_rates  # Mbit/s, by port
        self.depths = Setting()
        self.rates = Setting()  # packets a second; 0 is no limit


class SlowPort:
    """Holds packets until their own queue's rate and the line allow them. Of those, the highest priority goes first."""

    def __init__(self, port: int, queues: Queues, release: Callable[[int, Packet], None]) -> None:
        self._port = port
        self._queues = queues
        self._release = release
        self._loop = asyncio.get_running_loop()
        self._waiting: list[deque[tuple[float, Packet]]] = [deque() for _ in range(queues.priorities)]
        self._last_due = [float("-inf")] * queues.priorities
        self._line_free = float("-inf")
        self._timer: asyncio.TimerHandle | None = None

    def add(self, priority: int, packet: Packet) -> None:
        now, rate = self._loop.time(), self._queues.rates.of(self._port, priority, 0)
        self._last_due[priority] = due = max(now, self._last_due[priority] + (1 / rate if rate else 0))
        self._waiting[priority].append((due, packet))
        self._serve(now)

    def _serve(self, now: float) -> None:
        """Times follow from each other and not from the clock, so a timer that is late does not lower the rate."""
        if self._timer:
            self._timer.cancel()
        while occupied := [queue for queue in self._waiting if queue]:
            start = max(self._line_free, min(queue[0][0] for queue in occupied))
            if start > now:
                self._timer = self._loop.call_at(start, lambda due: self._serve(max(due, self._loop.time())), start)
                return
            _, packet = next(queue for queue in reversed(occupied) if queue[0][0] <= start).popleft()
            mbps = self._queues.line_rates().get(self._port)
            self._line_free = start + (packet[LENGTH] * 8e-6 / mbps if mbps else 0)
            self._release(self._port, packet)
