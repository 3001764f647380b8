"""Numbered packets, and the journey of each as the wires saw it."""

import asyncio
import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from tests.sim import frames, places
from tests.sim.lab import until
from tests.sim.loop import later, now

MAGIC = b"\xa5sim\x5a"
SLOW_GAP, FAST_GAP = 0.1, (0.01, 0.014)  # seconds between a stream's packets
CAST_SLOWER = 3  # a frame to a group costs as much as several others
HURRY_SECONDS = 0.15
STORM_HOPS = 200


@dataclass(frozen=True)
class Stream:
    """It keeps its rate whatever the gaps: few large packets at rest, and many small ones while rules change."""

    src: str
    dst: str
    mbps: float
    kind: str = "ipv4"  # of its frames
    match: str | None = None  # the class that a command names when it names this stream

    @property
    def flow(self):
        return self.src, self.dst, self.match

    def carrier(self, flows):
        """Which of `flows` carries it: the first class that it fits, or else its pair."""
        classes = ((self.src, self.dst, match) for match in frames.CLASSES if match in frames.fits(self.kind))
        return next((key for key in classes if key in flows), (self.src, self.dst, None))

    def __str__(self):
        return f"{self.src}>{self.dst}" + (f" {self.match}" if self.match else "")


@dataclass(frozen=True)
class Cast:
    """A stream to a group that its receivers join, or to all hosts."""

    src: str
    receivers: tuple
    joined: bool

    def __str__(self):
        return f"{self.src}>{','.join(self.receivers) if self.joined else 'all'}"


class Hop(NamedTuple):
    time: float
    near: str
    far: str
    frame: bytes
    ends: tuple  # `near` and `far`; or their ports, on a cable that goes by those


@dataclass(eq=False)
class Packet:
    stream: Stream
    number: int
    hops: list = field(default_factory=list)  # the first is from its host
    spared: bool = False  # by lossy links, since it is sent to find a path
    dropped: bool = False  # by one of those

    @property
    def sent(self):
        return self.hops[0].time

    @property
    def arrivals(self):
        return [hop for hop in self.hops if hop.far == self.stream.dst]

    @property
    def missed(self):
        """The receivers of a cast that did not get it."""
        return sorted(set(self.stream.receivers) - {hop.far for hop in self.hops})

    @property
    def path(self):
        """The switches that it left by a wire. One that the controller relayed has only the last."""
        return tuple(hop.near for hop in self.hops[1:])

    def __str__(self):
        way = " ".join(f"{hop.near}-{hop.far}@{hop.time:.4f}" for hop in self.hops[:12])
        return f"packet {self.number} of {self.stream} ({way})"


class Traffic:
    def __init__(self, lab, world, random, trace):
        """`trace` is given every frame on every wire."""
        self.wires = {}  # by their ends
        self._stations = lab.rig.stations
        self._random = random
        self._trace = trace
        self.packets = []
        self.storm = None  # the packet for which all wires were cut, since it would have gone round for ever
        self.fast_gap = FAST_GAP
        self._fast_until = 0.0
        self._timers = {}  # by stream: its next packet
        self._last = {}  # by stream: when it last sent
        for cable in lab.rig.cables:
            for near, far in ((cable.a, cable.b), (cable.b, cable.a)):
                ports = f"{near.node}:{near.port}", f"{far.node}:{far.port}"
                ends = ports if places.link(*ports) in world.cables else (near.node, far.node)
                wire = self.wires[ends] = lab.rig.wires[near]
                wire.watch = partial(self._see, near.node, far.node, ends)
                if loss := world.loss(*ends):
                    wire.lane.admit = partial(self._lose, loss, wire.lane.admit)

    def start(self, streams):
        for stream in streams:
            self._last[stream] = now()
            self._timers[stream] = later(self._random.uniform(0, self.fast_gap[0]), self._tick, stream)

    def join(self, host):
        """The host joins the group, and says so again whenever it is asked."""
        station = self._stations[host]
        report = frames.join(station)
        station.tap(lambda frame: frames.is_query(frame) and later(0.01, station.send, report))
        station.send(report)

    def stop(self):
        while self._timers:
            self._timers.popitem()[1].cancel()

    def hurry(self, seconds=HURRY_SECONDS):
        if now() > self._fast_until:
            for stream, timer in self._timers.items():
                timer.cancel()
                self._timers[stream] = later(self._random.uniform(0, self.fast_gap[0]), self._tick, stream)
        self._fast_until = max(self._fast_until, now() + seconds)

    def send(self, stream, size=0, spared=False):
        packet = Packet(stream, len(self.packets), spared=spared)
        self.packets.append(packet)
        src, mark = self._stations[stream.src], MAGIC + packet.number.to_bytes(4)
        if isinstance(stream, Cast):
            src.send((frames.to_group if stream.joined else frames.to_all)(src, mark))
        else:
            src.send(frames.build(stream.kind, src, self._stations[stream.dst], mark, size))
        return packet

    async def paths(self, streams, seconds):
        """The path that a packet of each stream takes now; None if it does not arrive in time."""
        probes = [self.send(stream, spared=True) for stream in streams]
        for _ in range(math.ceil(seconds / 0.02)):
            await asyncio.sleep(0.02)
            if all(probe.arrivals for probe in probes):
                break
        return {probe.stream: probe.path if probe.arrivals else None for probe in probes}

    async def reaches_all(self, casts, seconds):
        """Whether a frame of each cast now gets to all its receivers."""
        probes = [self.send(cast, spared=True) for cast in casts]
        return await until(lambda: not any(probe.missed for probe in probes), seconds)

    def _tick(self, stream):
        gap = self._random.uniform(*self.fast_gap) if now() < self._fast_until else SLOW_GAP
        if isinstance(stream, Cast):
            self.send(stream)
            gap *= CAST_SLOWER
        else:
            self.send(stream, round((now() - self._last[stream]) * stream.mbps * 125_000))
        self._last[stream] = now()
        self._timers[stream] = later(gap, self._tick, stream)

    def _packet_in(self, frame):
        at = frame.find(MAGIC)
        return self.packets[int.from_bytes(frame[at + len(MAGIC) :][:4])] if at >= 0 else None

    def _lose(self, loss, admit, frame, time):
        packet = self._packet_in(frame)
        if self._random.random() >= loss or (packet and packet.spared):
            return admit(frame, time)
        if packet:
            packet.dropped = True
        return False

    def _see(self, near, far, ends, frame):
        time = now()
        self._trace(f"{time!r} {near} {far}".encode() + frame)
        if packet := self._packet_in(frame):
            packet.hops.append(Hop(time, near, far, frame, ends))
            if len(packet.hops) > STORM_HOPS and not self.storm:
                self.storm = packet
                for wire in self.wires.values():
                    wire.up = False
