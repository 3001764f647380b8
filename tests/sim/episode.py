"""What was done and seen from one state of rest to the next. The judge gets nothing else."""

import bisect
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.sim import places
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


class Row(NamedTuple):
    """A flow, as /v1/flows lists it."""

    path: tuple
    state: str
    home: tuple | None
    waypoints: tuple
    kept: bool
    cables: tuple


@dataclass
class Listing:
    """What a controller lists at one moment."""

    flows: dict  # a row by source, destination and match
    drains: set
    down: set  # switches and links
    bypasses: dict  # by link
    failovers: int

    @classmethod
    def of(cls, flows, switches, links, cables):
        """Takes the rows of /v1/flows, /v1/switches and /v1/links, and the places of the world's cables."""
        rows = {
            (row["src"], row["dst"], row["match"]): Row(
                tuple(row["path"]),
                row["state"],
                row["home"] and tuple(row["home"]),
                tuple(row["waypoints"]),
                row["kept"],
                tuple(row["cables"]),
            )
            for row in flows
        }
        by_place = {(row["name"],): row for row in switches}
        for row in links:
            ports = places.link("{a}:{a_port}".format(**row), "{b}:{b_port}".format(**row))
            by_place[ports if ports in cables else places.link(row["a"], row["b"])] = row
        return cls(
            rows,
            {place for place, row in by_place.items() if row["drained"]},
            {place for place, row in by_place.items() if row["state"] == "down"},
            {place: tuple(row["bypass"]) for place, row in by_place.items() if row.get("bypass")},
            sum(row["failovers"] for row in links),
        )

    def row_of(self, stream):
        return self.flows[stream.carrier(self.flows)]


@dataclass
class Order:
    """A command, and what was said of its job."""

    command: Command
    answer: dict | None = None  # the job's report as its user got it, if the controller lived to give one
    record: dict | None = None  # and as it is listed in the end, if it is
    answered: float = math.inf
    listing: Listing | None = None  # at the moment of the answer

    @property
    def reports(self):
        return [report for report in (self.answer, self.record) if report]


@dataclass
class Episode:
    world: World
    orders: list  # given at once; there are none if only a link fails or heals
    before: dict  # the path of each stream, as a packet found it, or None if that did not arrive
    listed_before: Listing
    wishes_before: dict  # by flow, according to the judge's own model
    rested: float  # since when the network has been at rest
    outages: list  # the links that earlier episodes left dead, as faults
    limits: dict  # a timeline of each host's throttle, in Mb/s
    writes: dict  # the times at which each switch was written to
    holds: dict  # a timeline of whether each switch has a hold
    asked: float = 0.0  # when the commands were given
    tree_since: float = 0.0  # since when frames to a group have reached everybody
    faults: list = field(default_factory=list)  # those that began
    packets: list = field(default_factory=list)
    casts: list = field(default_factory=list)  # the packets to a group or to all
    repairs: dict = field(default_factory=dict)  # by id: when a repair was first listed, and its latest report
    called_down: dict = field(default_factory=dict)  # when each switch or link was first seen to be listed as down
    after: dict = field(default_factory=dict)
    listed_after: Listing | None = None
    wishes_after: dict = field(default_factory=dict)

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

    @property
    def failovers(self):
        return self.listed_after.failovers - self.listed_before.failovers

    @property
    def dead(self):
        """The links that are dead in the end."""
        return {fault.target for fault in self.during("link") if fault.end == math.inf}

    @property
    def closed(self):
        """Every place that was dead or drained at some time."""
        failed = {places.link(*fault.target) for fault in self.during(*LINKS)}
        drained = {command.place for command in self.commands if command.verb == "drain"}
        return failed | drained | self.listed_before.drains

    @property
    def stated(self):
        """Whether an update file stated the rate of every stream. It cannot name a class."""
        flows = {*self.listed_before.flows, *self.listed_after.flows}
        return all(command.verb == "apply" for command in self.commands) and not any(match for *_, match in flows)

    def only(self, *kinds):
        """Whether no other fault began. A new flow is no fault."""
        return all(fault.kind in (*kinds, "new flow") for fault in self.faults)

    def admits(self, words):
        """Whether a job or a repair says so."""
        return any(
            words in report["message"] for report in [*self.reports, *(each for _, each in self.repairs.values())]
        )

    def during(self, *kinds):
        return [fault for fault in [*self.outages, *self.faults] if fault.kind in kinds]

    def last_words(self, order):
        """Where the user was warned, what the next controller says of an update counts, and that may be nothing."""
        told = order.reports[0]["message"] if order.reports and self.during(*AWAY) else ""
        if order.record and ("take this update up again" in told or "may forget this update" in told):
            return [order.record]
        if "may forget this update" in told:
            return []
        return order.reports

    def outcome(self, order):
        unknown = {"state": "refused", "message": "it was never begun", "guarantees": []}
        return next(iter(self.last_words(order)), unknown)

    def destination(self, stream, command):
        """The path that the command names for this stream's packets, if it names one."""
        flows = {key: row.path for key, row in self.listed_before.flows.items()}
        if command.verb == "release" and command.stream.match:
            rest = flows.keys() - {command.stream.flow}
            return flows[stream.carrier(rest)] if stream.carrier(flows) not in rest else None
        return command.paths.get(stream.carrier(flows | command.paths))

    def ways(self, stream):
        """The paths through its waypoints that were open to the stream all the time."""
        flows = [(self.listed_before.flows, self.wishes_before), (self.listed_after.flows, self.wishes_after)]
        wanted = [wishes[stream.carrier(rows)].waypoints for rows, wishes in flows]
        ways = self.world.ways(stream.src, stream.dst, self.closed)
        return [way for way in ways if all(places.passes(way, waypoints) for waypoints in wanted)]
