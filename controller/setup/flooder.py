"""Sends a frame from the controller to host-facing ports, within its sender's allowance. It crosses no link."""

import asyncio
from collections.abc import Callable, Collection

from controller import clock, timing
from controller.metrics import Metrics
from controller.network.model import Port
from controller.network.state import NetworkState
from controller.tasks import Tasks

COPIES_A_SECOND = 100  # what one port's broadcasts may cost in packet-outs
BURST_BROADCASTS = 50
YIELD_EVERY = 8  # then the loop gets a turn, in which the answer may come
MAX_FLOODS = 256
MAX_REMEMBERED = 4096


class Flooder:
    def __init__(self, state: NetworkState, metrics: Metrics, tasks: Tasks) -> None:
        self._state = state
        self._metrics = metrics
        self._tasks = tasks
        self._ports: list[Port] = []
        self._version = -1
        self._allowances: dict[Port, tuple[float, float]] = {}  # the broadcasts that a port had left, and when
        self._sent: dict[int, tuple[Port, float]] = {}  # by a frame's hash: where it came from, and when
        self._floods = 0

    def ports(self) -> list[Port]:
        state = self._state
        if self._version != state.version:
            self._version = state.version
            self._ports = [(name, port) for name in state.switches for port in state.host_ports(name)]
        return self._ports

    def allow(self, origin: Port, copies: int = 0) -> bool:
        """Takes one broadcast from the port's allowance, or the share of one that so many `copies` are."""
        now = clock.now()
        left, then = self._allowances.get(origin, (BURST_BROADCASTS, now))
        left = min(BURST_BROADCASTS, left + (now - then) * max(1.0, COPIES_A_SECOND / max(1, len(self.ports()))))
        cost = copies / max(copies, len(self.ports())) if copies else 1
        allowed = left >= cost and self._floods < MAX_FLOODS
        self._allowances[origin] = left - allowed * cost, now
        if not allowed:
            self._metrics.discard(origin[0], "broadcast_limit")
        return allowed

    def is_echo(self, frame: bytes, at: Port) -> bool:
        """Whether this is our own broadcast, come back over a link that no probe has found yet."""
        origin, when = self._sent.get(hash(frame), (at, 0.0))
        seconds = timing.HOST_ECHO if self._state.hosts_at.get(at) else timing.FLOOD_ECHO
        return origin != at and clock.now() - when < seconds

    def broadcast(self, frame: bytes, origin: Port, only: Collection[Port] | None = None) -> None:
        if (only is None or only) and self.allow(origin, len(only or ())):
            self._tasks.spawn(self.flood(frame, origin, only=only))

    def carry(self, frame: bytes, origin: Port, only: Collection[Port] | None = None) -> None:
        """Broadcasts a host's data. A user's hooks must see that at every switch, so then the switches flood it."""
        if not self._state.hooks:
            self.broadcast(frame, origin, only)
        elif self.allow(origin, len(only or ())):
            self._state.switches[origin[0]].enter(origin[1], frame, flood=True)

    async def flood(
        self,
        frame: bytes,
        origin: Port | None,
        answered: Callable[[], bool] | None = None,
        only: Collection[Port] | None = None,
    ) -> None:
        """With `answered`, ports where no host is known come first, and the flood ends early."""
        state = self._state
        if origin:
            self._sent.pop(hash(frame), None)
            self._sent[hash(frame)] = origin, clock.now()
            if len(self._sent) > MAX_REMEMBERED:
                del self._sent[next(iter(self._sent))]
        ports = [port for port in only or self.ports() if port != origin]
        if answered:
            ports.sort(key=lambda port: bool(state.hosts_at.get(port)))
        self._floods += 1
        try:
            for count, (switch, port) in enumerate(ports, 1):
                state.switches[switch].send(port, frame)
                if count % YIELD_EVERY == 0:
                    await asyncio.sleep(0)
                    if answered and answered():
                        return
        finally:
            self._floods -= 1
