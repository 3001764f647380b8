"""Estimates a flow's rate from readings of its counters. Nothing here does I/O."""

from collections import deque
from typing import NamedTuple

from controller import timing

FRAME_MBITS = 1514 * 8e-6  # of a full frame


class Usage(NamedTuple):
    packets: int = 0
    octets: int = 0
    pps: float = 0.0
    mbps: float = 0.0
    inelastic_mbps: float = 0.0  # the part that is not TCP, and so does not slow down by itself
    certain_mbps: float = 0.0  # what that part is at least, whatever the noise
    provisional: bool = False  # the flow began within the window, and may be faster than this

    @property
    def tcp_mbps(self) -> float:
        return self.mbps - self.inelastic_mbps

    def within(self, mbps: float) -> "Usage":
        """As far as a path of that capacity carries it. `certain_mbps` stays what the host offers."""
        if self.mbps <= mbps:
            return self
        return self._replace(mbps=mbps, inelastic_mbps=min(self.inelastic_mbps, mbps))


class Reading(NamedTuple):
    """The counters stood so at some moment between `asked` and `answered`."""

    asked: float
    answered: float
    packets: int
    octets: int
    non_tcp_octets: int

    @property
    def at(self) -> float:
        return (self.asked + self.answered) / 2


class RateEstimator:
    def __init__(self, born: float, now: float) -> None:
        """`born` is when the flow was installed, or 0 if that was before this controller started."""
        self.born = born
        self.active = now  # when it was last seen to carry a packet
        self.usage: Usage | None = None
        # Each reading, and whether the flow was already running by then.
        self._readings: deque[tuple[Reading, bool]] = deque(maxlen=round(timing.WINDOW / timing.SHORTEST_WINDOW) + 1)
        if born:
            self._readings.append((Reading(born, born, 0, 0, 0), False))

    @property
    def last(self) -> Reading | None:
        return self._readings[-1][0] if self._readings else None

    def restart(self) -> None:
        """The counters may have been reset. The rate stands until there are two new readings."""
        self._readings.clear()

    def add(self, reading: Reading) -> None:
        if (last := self.last) and reading.packets < last.packets:  # the entry was written anew
            self.restart()
            last = None
        running = reading.packets > (last.packets if last else 0)
        if running and last:
            self.active = reading.answered
        if last and reading.at - last.at < timing.SHORTEST_WINDOW and (last.packets or reading.at <= last.at):
            return
        if last:
            self.usage = self._estimate(reading) if running else Usage(reading.packets, reading.octets)
        self._readings.append((reading, running))

    def _estimate(self, end: Reading) -> Usage:
        readings = list(self._readings)
        start, was_running = readings.pop()
        while was_running and end.at - start.at < timing.WINDOW and readings and readings[-1][1]:
            start = readings.pop()[0]
        seconds, packets, octets = end.at - start.at, end.packets - start.packets, end.octets - start.octets
        doubt = (start.answered - start.asked + end.answered - end.asked) / 2 + timing.JITTER
        error = min(1.0, doubt / seconds + 1 / packets)
        mbps = octets * 8e-6 / seconds
        # The two counters are read one after the other, so a flow with no TCP may seem to have a trace of it.
        share = max(0, end.non_tcp_octets - start.non_tcp_octets) / octets
        inelastic = mbps if share > 1 - min(error, 0.1) else mbps * share
        return Usage(
            end.packets, end.octets, packets / seconds, mbps, inelastic, inelastic * (1 - error), not was_running
        )
