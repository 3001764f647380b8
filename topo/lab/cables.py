"""The links of a lab, those to hosts included, and how a link treats frames."""

import math
import random
import re
from collections import deque
from collections.abc import Collection
from dataclasses import astuple, dataclass
from typing import NamedTuple

from topo.conventions import Interface
from topo.errors import InputError, unknown
from topo.graph import Topology, settings_of

HOST_INTERFACE = "eth0"
INTERFACE_NAME = re.compile(r"\w[\w.-]{0,14}", re.ASCII)  # those that Linux allows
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
class Shape:
    """How a link treats the frames of one direction. The fields are those of `topo.graph.Link`."""

    mbps: float | None = None
    delay_ms: float | None = None
    loss: float | None = None
    jitter_ms: float | None = None
    queue: int | None = None

    def __str__(self) -> str:
        """As the prompt's `link` takes it."""
        given = zip(("bw={:g}", "delay={:g}ms", "loss={:g}", "jitter={:g}ms", "queue={}"), astuple(self), strict=True)
        return " ".join(form.format(value) for form, value in given if value)

    @property
    def waiting_frames(self) -> int:
        return self.queue or queue_frames(self.mbps)

    @property
    def flying_frames(self) -> int:
        """Where nothing waits for bandwidth, a queue's size limits the frames in flight, as in netem."""
        return self.queue if self.queue and not self.mbps else FLIGHT_FRAMES

    @property
    def longest_ms(self) -> float:
        return (self.delay_ms or 0.0) + (self.jitter_ms or 0.0)


@dataclass(frozen=True, slots=True)
class Cable:
    a: End
    b: End
    shape: Shape


def end_named(text: str, nodes: Collection[str]) -> End:
    """`s1` stands for all of a node's cables, and `s1:3` for the one at that port."""
    node, _, port = text.rpartition(":")
    if text not in nodes and node in nodes and re.fullmatch(r"[0-9]{1,5}", port):
        return End(node, int(port))
    if text not in nodes:
        raise unknown("node", text, nodes)
    return End(text, None)


def joins(cable: tuple[End, End], a: End, b: End) -> bool:
    """`a` and `b` are as `end_named` gives them."""
    return any(
        all(end.node == named.node and named.port in (None, end.port) for end, named in zip(cable, way, strict=True))
        for way in ((a, b), (b, a))
    )


def cables_of(topology: Topology) -> list[Cable]:
    """A host is the `a` end of its cable."""
    links = [*topology.links, *topology.parallel]
    ports = [port for link in links for port in (link.a_port, link.b_port)]
    if None in ports or any(host.port is None or host.mac is None for host in topology.hosts):
        raise InputError(f"{topology.name} lacks port numbers or MAC addresses: pass it through topo.wiring.wire")
    return [Cable(End(x.a, x.a_port), End(x.b, x.b_port), Shape(**settings_of(x))) for x in links] + [
        Cable(End(x.name, None), End(x.switch, x.port), Shape(**settings_of(x))) for x in topology.hosts
    ]


def ports_of(topology: Topology) -> dict[str, tuple[int, ...]]:
    ports: dict[str, list[int]] = {name: [] for name in topology.switches}
    for cable in cables_of(topology):
        for end in (cable.a, cable.b):
            if end.port is not None:
                ports[end.node].append(end.port)
    return {name: tuple(sorted(numbers)) for name, numbers in ports.items()}


def interfaces_of(topology: Topology) -> dict[End, Interface]:
    """A host's is eth0, as in p4lang's tutorials, whose files have commands that name it. A file may choose others."""
    given, numbers = topology.conventions.interfaces if topology.conventions else {}, device_ids(topology)
    interfaces = {End(host.name, None): Interface(HOST_INTERFACE, host.mac) for host in topology.hosts}
    for switch, ports in ports_of(topology).items():
        plain = re.fullmatch(r"[A-Za-z]\w{0,7}", switch, re.ASCII)
        for port in ports:
            interfaces[End(switch, port)] = Interface(
                f"{switch}-eth{port}" if plain else f"sw{numbers[switch]}_p{port}"
            )
    for end in (end for end in interfaces if end in given):
        name, mac = given[end]
        interfaces[end] = Interface(name if INTERFACE_NAME.fullmatch(name) else interfaces[end].name, mac)
    return interfaces


def device_ids(topology: Topology) -> dict[str, int]:
    return {name: number for number, name in enumerate(topology.switches, 1)}


def queue_frames(mbps: float | None) -> int:
    """Linux's 1,000 frames would be seconds of delay on the slow links that labs use."""
    return min(1000, max(16, round(mbps * _FRAMES_A_MEGABIT * QUEUE_SECONDS))) if mbps else 1000


class Lane:
    """One direction of a link: its loss, a bounded queue served at its bandwidth, and then its delay.

    Frames never overtake, whatever the jitter, and even when the shape changes.
    """

    def __init__(self, shape: Shape, seed: str | None = None) -> None:
        self._random = random.Random(seed)
        self._busy_until = -math.inf
        self._departures: deque[float] = deque()
        self._last_arrival = -math.inf
        self.flight: deque[tuple[float, bytes]] = deque()  # each frame with its time of arrival
        self.reshape(shape)

    def reshape(self, shape: Shape) -> None:
        self._seconds_a_byte = 8e-6 / shape.mbps if shape.mbps else 0.0
        self._delay, self._jitter = (shape.delay_ms or 0.0) / 1000, (shape.jitter_ms or 0.0) / 1000
        self._loss = (shape.loss or 0.0) / 100
        self._room, self._room_in_flight = shape.waiting_frames, shape.flying_frames

    def admit(self, frame: bytes, now: float) -> bool:
        """Puts the frame in `flight`, unless it is lost or the link is full."""
        if len(self.flight) >= self._room_in_flight or (self._loss and self._random.random() < self._loss):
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
        delay = max(0.0, self._delay + self._random.uniform(-1, 1) * self._jitter) if self._jitter else self._delay
        self._last_arrival = max(self._last_arrival, now + delay)
        self.flight.append((self._last_arrival, frame))
        return True
