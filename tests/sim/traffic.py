"""Numbered packets, and the journey of each as the wires saw it."""

import asyncio
import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from tests.sim import frames
from tests.sim.loop import later, now

MAGIC = b"\xa5sim\x5a"
SLOW_GAP, FAST_GAP = 0.1, (0.01, 0.014)  # seconds between a stream's packets
HURRY_SECONDS = 0.15


@dataclass(frozen=True)
class Stream:
    """It keeps its rate whatever the gaps: few large packets at rest, and many small ones while rules change."""

    src: str
    dst: str
    mbps: float
    kind: str = "ipv4"  # of its frames
    match: str | None = None  # tells it from another stream between the same hosts

    def __str__(self):
        return f"{self.src}>{self.dst}" + (f" {self.match}" if self.match else "")


class Hop(NamedTuple):
    time: float
    near: str
    far: str
    frame: bytes


@dataclass(eq=False)
class Packet:
    stream: Stream
    number: int
    hops: list = field(default_factory=list)  # the first is from its host

    @property
    def sent(self):
        return self.hops[0].time

    @property
    def arrivals(self):
        return [hop for hop in self.hops if hop.far == self.stream.dst]

    @property
    def path(self):
        """The switches that it left by a wire. One that the controller relayed has only the last."""
        return tuple(hop.near for hop in self.hops[1:])

    def __str__(self):
        way = " ".join(f"{hop.near}-{hop.far}@{hop.time:.4f}" for hop in self.hops[:12])
        return f"packet {self.number} of {self.stream} ({way})"


class Traffic:
    def __init__(self, lab, random, trace):
        """`trace` is given every frame on every wire."""
        self._stations = lab.rig.stations
        self._random = random
        self._trace = trace
        self.packets = []
        self.fast_gap = FAST_GAP
        self._fast_until = 0.0
        self._timers = {}  # by stream: its next packet
        self._last = {}  # by stream: when it last sent
        for cable in lab.rig.cables:
            for near, far in ((cable.a, cable.b), (cable.b, cable.a)):
                lab.rig.wires[near].watch = partial(self._see, near.node, far.node)

    def start(self, streams):
        for stream in streams:
            self._last[stream] = now()
            self._timers[stream] = later(self._random.uniform(0, self.fast_gap[0]), self._tick, stream)

    def stop(self):
        while self._timers:
            self._timers.popitem()[1].cancel()

    def hurry(self):
        if now() > self._fast_until:
            for stream, timer in self._timers.items():
                timer.cancel()
                self._timers[stream] = later(self._random.uniform(0, self.fast_gap[0]), self._tick, stream)
        self._fast_until = now() + HURRY_SECONDS

    def send(self, stream, size=0):
        packet = Packet(stream, len(self.packets))
        self.packets.append(packet)
        src, dst = self._stations[stream.src], self._stations[stream.dst]
        src.send(frames.build(stream.kind, src, dst, MAGIC + packet.number.to_bytes(4), size))
        return packet

    async def paths(self, streams, seconds):
        """The path that a packet of each stream takes now; None if it does not arrive in time."""
        probes = [self.send(stream) for stream in streams]
        for _ in range(math.ceil(seconds / 0.02)):
            await asyncio.sleep(0.02)
            if all(probe.arrivals for probe in probes):
                break
        return {probe.stream: probe.path if probe.arrivals else None for probe in probes}

    def _tick(self, stream):
        self.send(stream, round((now() - self._last[stream]) * stream.mbps * 125_000))
        self._last[stream] = now()
        gap = self._random.uniform(*self.fast_gap) if now() < self._fast_until else SLOW_GAP
        self._timers[stream] = later(gap, self._tick, stream)

    def _see(self, near, far, frame):
        time = now()
        self._trace(f"{time!r} {near} {far}".encode() + frame)
        if (at := frame.find(MAGIC)) >= 0:
            number = int.from_bytes(frame[at + len(MAGIC) :][:4])
            self.packets[number].hops.append(Hop(time, near, far, frame))
