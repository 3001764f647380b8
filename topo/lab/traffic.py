"""Numbered UDP streams, and the count of what happened to them."""

import asyncio
import math
import random
import struct
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from topo.errors import InputError
from topo.lab.options import DEFAULT_MTU, LARGEST_MTU
from topo.lab.pacer import Pacer
from topo.lab.station import Station

HEADERS = 28  # IPv4 and UDP
LARGEST_PAYLOAD = LARGEST_MTU - HEADERS
_NUMBER = struct.Struct("!Q")
_PATTERNS = 4093  # a prime, so that sizes never fall in step with a ring buffer
_NOISE = random.Random(0).randbytes(_PATTERNS + LARGEST_PAYLOAD)


@dataclass(frozen=True, slots=True)
class Stream:
    """`rate` datagrams a second between two hosts, with payloads of `sizes[0]` to `sizes[1]` bytes."""

    src: str
    dst: str
    rate: float
    sizes: tuple[int, int] = (32, DEFAULT_MTU - HEADERS)

    def __post_init__(self) -> None:
        if not 0 < self.rate < math.inf:
            raise InputError(f"a stream's rate must be above 0 packets a second, not {self.rate}")
        if not _NUMBER.size <= self.sizes[0] <= self.sizes[1] <= LARGEST_PAYLOAD:
            raise InputError(f"a stream's sizes must be a range within {_NUMBER.size} to {LARGEST_PAYLOAD} bytes")


@dataclass(frozen=True, slots=True)
class Tally:
    sent: int = 0  # short of rate times duration on a busy machine, since a stalled sender makes up only a few
    received: int = 0  # each number counts once
    lost: int = 0
    reordered: int = 0  # arrived after one that was sent later
    doubled: int = 0  # extra copies
    changed: int = 0  # payloads that differ from what was sent
    longest_gap: float = 0.0  # seconds with no arrival

    @property
    def harmed(self) -> int:
        return self.lost + self.reordered + self.doubled + self.changed

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.sent + other.sent,
            self.received + other.received,
            self.lost + other.lost,
            self.reordered + other.reordered,
            self.doubled + other.doubled,
            self.changed + other.changed,
            max(self.longest_gap, other.longest_gap),
        )

    def __radd__(self, zero: int) -> "Tally":
        """Lets `sum` start from its 0."""
        return self if zero == 0 else NotImplemented


@dataclass(frozen=True, slots=True)
class Transfer:
    """A TCP connection so far."""

    received: int  # bytes, all intact
    broken: bool


class Ledger:
    """Makes one stream's payloads and checks those that arrive. A payload follows from its number and the seed."""

    def __init__(self, sizes: tuple[int, int], seed: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._smallest, self._spread = sizes[0] - _NUMBER.size, sizes[1] - sizes[0] + 1
        self._salt = random.Random(seed).getrandbits(32)
        self._seen = bytearray()
        self._highest = -1
        self._received = self._reordered = self._doubled = self._changed = 0
        self._longest_gap = 0.0
        self.last_arrival = self._last_sent = self._clock()

    @property
    def complete(self) -> bool:
        return self._received == len(self._seen)

    def next_payload(self) -> bytes:
        self._last_sent = self._clock()
        if not self._seen:
            self.last_arrival = self._last_sent
        self._seen.append(False)
        return self._payload(len(self._seen) - 1)

    def arrived(self, payload: bytes) -> None:
        number = int.from_bytes(payload[: _NUMBER.size])
        if len(payload) < _NUMBER.size or number >= len(self._seen):
            self._changed += 1
            return
        self._changed += payload != self._payload(number)
        if self._seen[number]:
            self._doubled += 1
            return
        now = self._clock()
        if self._received or number:  # the first packet's way there is no gap
            self._longest_gap = max(self._longest_gap, now - self.last_arrival)
        self.last_arrival = now
        self._seen[number] = True
        self._received += 1
        self._reordered += number < self._highest
        self._highest = max(self._highest, number)

    def tally(self, final: bool) -> Tally:
        """Until it is `final`, packets behind the newest arrival may be on their way and do not count as lost."""
        sent, gap = len(self._seen), self._longest_gap
        if final and self._highest < sent - 1:
            gap = max(gap, self._last_sent - self.last_arrival)
        lost = (sent if final else self._highest + 1) - self._received
        return Tally(sent, self._received, lost, self._reordered, self._doubled, self._changed, gap)

    def _payload(self, number: int) -> bytes:
        mixed = (number + self._salt) * 0x9E3779B97F4A7C15 >> 32 & 0xFFFFFFFF  # Fibonacci hashing
        start = mixed % _PATTERNS
        return _NUMBER.pack(number) + _NOISE[start : start + self._smallest + (mixed >> 12) % self._spread]


class _Flow:
    def __init__(self, stream: Stream, seed: int, stations: Mapping[str, Station]) -> None:
        self.ledger = Ledger(stream.sizes, seed, asyncio.get_running_loop().time)
        self._target = stations[stream.dst]
        self._sender = stations[stream.src].open_udp()
        self._receiver = self._target.open_udp(self.ledger.arrived)

    def send(self) -> None:
        self._sender.send(self.ledger.next_payload(), self._target.ip, self._receiver.number)

    def close(self) -> None:
        self._sender.close()
        self._receiver.close()


class Generator:
    """Sends streams from the moment that it is made."""

    def __init__(self, streams: Sequence[Stream], stations: Mapping[str, Station]) -> None:
        self._flows = [_Flow(stream, seed, stations) for seed, stream in enumerate(streams)]
        self._pacer = Pacer([(stream.rate, flow.send) for stream, flow in zip(streams, self._flows, strict=True)])

    def tallies(self, final: bool) -> list[Tally]:
        return [flow.ledger.tally(final) for flow in self._flows]

    async def drain(self, timeout: float) -> None:
        """Stops sending, and waits until all has arrived or nothing has for `timeout` seconds."""
        self._pacer.stop()
        clock = asyncio.get_running_loop().time
        stopped = clock()
        while waiting := [flow.ledger.last_arrival for flow in self._flows if not flow.ledger.complete]:
            if clock() > max(stopped, *waiting) + timeout:
                break
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.02)  # for a double of the last packet

    def close(self) -> None:
        self._pacer.stop()
        for flow in self._flows:
            flow.close()
