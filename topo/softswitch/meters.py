"""Counters and two-rate, three-colour meters."""

from dataclasses import dataclass

from topo.softswitch import clock

GREEN, YELLOW, RED = 0, 1, 2


@dataclass(slots=True)
class Counter:
    packets: int = 0
    octets: int = 0

    def count(self, length: int) -> None:
        self.packets += 1
        self.octets += length


class Meter:
    """Two token buckets, full at first (RFC 2698, colour-blind). Rates are in bytes or packets a second."""

    __slots__ = ("_committed", "_filled_at", "_peak", "cburst", "cir", "pburst", "pir")

    def __init__(self, cir: float, cburst: int, pir: float, pburst: int) -> None:
        self.cir, self.cburst, self.pir, self.pburst = cir, cburst, pir, pburst
        self._committed, self._peak = float(cburst), float(pburst)
        self._filled_at = clock.seconds()

    def colour(self, cost: int) -> int:
        now = clock.seconds()
        elapsed, self._filled_at = now - self._filled_at, now
        self._peak = min(self._peak + elapsed * self.pir, self.pburst)
        self._committed = min(self._committed + elapsed * self.cir, self.cburst)
        if self._peak < cost:
            return RED
        self._peak -= cost
        if self._committed < cost:
            return YELLOW
        self._committed -= cost
        return GREEN
