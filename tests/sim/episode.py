"""What was done and seen from one or two commands until the network was at rest again. The judge gets nothing else."""

import bisect
from dataclasses import dataclass, field

from tests.sim.commands import Command
from tests.sim.worlds import World

LINKS = ("link", "one way", "stall")
AWAY = ("crash", "stop", "freeze", "cut off")  # the faults that take a controller away


class Timeline:
    """A value through time."""

    def __init__(self, value):
        self._times, self._values = [0.0], [value]

    def set(self, time, value):
        if value != self._values[-1]:
            self._times.append(time)
            self._values.append(value)

    def at(self, time):
        return self._values[bisect.bisect(self._times, time) - 1]


@dataclass
class Order:
    """A command, and what was said of its job."""

    command: Command
    answer: dict | None = None  # the job's report as its user got it, if the controller lived to give one
    record: dict | None = None  # and as it is listed in the end, if it is

    @property
    def reports(self):
        return [report for report in (self.answer, self.record) if report]


@dataclass
class Episode:
    world: World
    orders: list  # given at once
    before: dict  # the path of each stream, as a packet found it
    drains_before: set
    kept_before: dict  # the path that each stream is listed as kept on
    limits: dict  # a timeline of each host's throttle, in Mb/s
    writes: dict  # the times at which each switch was written to
    holds: dict  # a timeline of whether each switch has a hold
    asked: float = 0.0  # when the commands were given
    faults: list = field(default_factory=list)  # those that began
    packets: list = field(default_factory=list)
    repairs: dict = field(default_factory=dict)  # by id: when a repair was first listed, and its latest report
    failovers: int = 0
    after: dict = field(default_factory=dict)
    listed_paths: list = field(default_factory=list)  # of all flows, also those with no stream
    drains_after: set = field(default_factory=set)
    kept_after: dict = field(default_factory=dict)

    @property
    def commands(self):
        return [order.command for order in self.orders]

    @property
    def answer(self):
        return self.orders[0].answer

    @property
    def record(self):
        return self.orders[0].record

    @property
    def reports(self):
        return [report for order in self.orders for report in order.reports]

    def admits(self, words):
        """Whether a job or a repair says so."""
        return any(
            words in report["message"] for report in [*self.reports, *(each for _, each in self.repairs.values())]
        )

    def during(self, *kinds):
        return [fault for fault in self.faults if fault.kind in kinds]
