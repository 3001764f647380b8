"""What was done and seen from one command until the network was at rest again. The judge gets nothing else."""

import bisect
from dataclasses import dataclass, field

from tests.sim.commands import Command
from tests.sim.worlds import World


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
class Episode:
    world: World
    command: Command
    before: dict  # the path of each stream, as a packet found it
    drains_before: set
    limits: dict  # a timeline of each host's throttle, in Mb/s
    writes: dict  # the times at which each switch was written to
    holds: dict  # a timeline of whether each switch has a hold
    asked: float = 0.0  # when the command was given
    faults: list = field(default_factory=list)  # those that began
    packets: list = field(default_factory=list)
    answer: dict | None = None  # the job's report as its user got it, if the controller lived to give one
    record: dict | None = None  # and as it is listed in the end, if it is
    repairs: dict = field(default_factory=dict)  # by id: when a repair was first listed, and its latest report
    failovers: int = 0
    after: dict = field(default_factory=dict)
    listed_paths: list = field(default_factory=list)  # of all flows, also those with no stream
    drains_after: set = field(default_factory=set)

    @property
    def reports(self):
        return [report for report in (self.answer, self.record) if report]

    def admits(self, words):
        """Whether the job or a repair says so."""
        return any(
            words in report["message"] for report in [*self.reports, *(each for _, each in self.repairs.values())]
        )

    def during(self, *kinds):
        return [fault for fault in self.faults if fault.kind in kinds]
