"""The links of a lab, those to hosts included, and how a link treats frames."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from topo.errors import InputError
from topo.graph import Topology

ETHERNET_HEADER = 14
VLAN_TAG = 4  # Linux allows for one beyond the MTU
QUEUE_SECONDS = 0.25  # of 1,000-byte frames that wait for a link's bandwidth
_FRAMES_A_MEGABIT = 125  # of that size
FLIGHT_FRAMES = 50_000  # on their way over one link
BUCKET_SECONDS = 0.001  # an idle link passes this much at once, since timers are no finer


class End(NamedTuple):
    """A switch's port, or a host, whose port is None."""

    node: str
    port: int | None


@dataclass(frozen=True, slots=True)
class Cable:
    a: End
    b: End
    mbps: float | None
    delay_ms: float | None


def cables_of(topology: Topology) -> list[Cable]:
    """A host is the `a` end of its cable."""
    ports = [port for link in topology.links for port in (link.a_port, link.b_port)]
    if None in ports or any(host.port is None or host.mac is None for host in topology.hosts):
        raise InputError(f"{topology.name} lacks port numbers or MAC addresses: pass it through topo.wiring.wire")
    return [Cable(End(x.a, x.a_port), End(x.b, x.b_port), x.mbps, x.delay_ms) for x in topology.links] + [
        Cable(End(x.name, None), End(x.switch, x.port), x.mbps, x.delay_ms) for x in topology.hosts
    ]


def ports_of(topology: Topology) -> dict[str, tuple[int, ...]]:
    ports: dict[str, list[int]] = {name: [] for name in topology.switches}
    for cable in cables_of(topology):
        for end in (cable.a, cable.b):
            if end.port is not None:
                ports[end.node].append(end.port)
    return {name: tuple(sorted(numbers)) for name, numbers in ports.items()}


def device_ids(topology: Topology) -> dict[str, int]:
    return {name: number for number, name in enumerate(topology.switches, 1)}


def queue_frames(mbps: float | None) -> int:
    """Linux's 1,000 frames would be seconds of delay on the slow links that labs use."""
    return min(1000, max(16, round(mbps * _FRAMES_A_MEGABIT * QUEUE_SECONDS))) if mbps else 1000


class Lane:
    """One direction of a link: a bounded queue served at its bandwidth, then its delay. Frames never overtake."""

    __slots__ = ("_busy_until", "_delay", "_departures", "_room", "_seconds_a_byte", "flight")

    def __init__(self, mbps: float | None, delay_ms: float | None) -> None:
        self._seconds_a_byte = 8e-6 / mbps if mbps else 0.0
        self._delay = (delay_ms or 0.0) / 1000
        self._room = queue_frames(mbps)
        self._busy_until = -math.inf
        self._departures: deque[float] = deque()
        self.flight: deque[tuple[float, bytes]] = deque()  # each frame with its time of arrival

    def admit(self, frame: bytes, now: float) -> bool:
        """Puts the frame in `flight`, unless the link is full."""
        if len(self.flight) >= FLIGHT_FRAMES:
            return False
        if self._seconds_a_byte:
            departures = self._departures
            while departures and departures[0] <= now:
                departures.popleft()
            if len(departures) >= self._room:
                return False
            self._busy_until = max(self._busy_until, now - BUCKET_SECONDS) + len(frame) * self._seconds_a_byte
            now = max(now, self._busy_until)
            departures.append(now)
        self.flight.append((now + self._delay, frame))
        return True
