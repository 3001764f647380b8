"""What the capacity-aware schedulers work with: moves, and the room on links and in tables that they compete for."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

from controller.plan.model import Flow, Path, Update
from controller.plan.segments import differing_segments, meet_inside, span

SLACK = 3e-7  # forgives rounding in sums of rates, but less than the verifier does

Claims = list[tuple[int, float]]  # resources and amounts


@dataclass(slots=True, eq=False)
class Move:
    """One segment of a flow changes in one round. It `takes` before the round and `gives` after it."""

    flow: Flow
    old: Path
    new: Path
    tagged: bool
    takes: Claims
    gives: Claims
    then: "Move | None" = None  # the next move of the same segment


@dataclass(slots=True)
class Throttle:
    """`flow` is limited from round `first` to round `last`, counted from 0, or to the end."""

    flow: Flow
    mbps: float
    first: int = 0
    last: int | None = None


@dataclass(slots=True)
class Schedule:
    rounds: list[list[Move]] = field(default_factory=list)
    throttles: list[Throttle] = field(default_factory=list)
    overflows: bool = False
    detours: int = 0

    @property
    def harm(self) -> tuple[bool, float]:
        """Whether a table overflows, and the Mbps by which flows are cut: less is better."""
        cuts: dict[str, float] = {}
        for throttle in self.throttles:
            name = throttle.flow.name
            cuts[name] = max(cuts.get(name, 0), throttle.flow.mbps - throttle.mbps)
        return self.overflows, round(sum(cuts.values()), 5)


class Resources:
    """Numbers each direction of each link that has a capacity, then each table that has a size."""

    def __init__(self, update: Update) -> None:
        self.update = update
        self.links: dict[tuple[str, str], int] = {}
        self.tables: dict[str, int] = {}
        room: list[float] = []
        for link in update.links or ():
            for arc in (link.a, link.b), (link.b, link.a):
                if link.mbps is not None and arc not in self.links:
                    self.links[arc] = len(room)
                    room.append(link.mbps)
        for switch, size in update.table_sizes.items():
            self.tables[switch] = len(room)
            room.append(size)
        for flow in update.flows:
            for arc in pairwise(flow.old):
                if arc in self.links:
                    room[self.links[arc]] -= flow.mbps
            for switch in flow.old[:-1] if self.tables else ():
                if switch in self.tables:
                    room[self.tables[switch]] -= 1
        self.room = [max(left, 0) + SLACK for left in room]  # at the start

    def is_link(self, resource: int) -> bool:
        return resource < len(self.links)

    def move(self, flow: Flow, old: Path, new: Path, tagged: bool = False) -> Move:
        takes: Claims = []
        gives: Claims = []
        if mbps := flow.mbps:
            before = [*map(self.links.get, pairwise(old))]
            after = [*map(self.links.get, pairwise(new))]
            takes = [(link, mbps) for link in after if link is not None and link not in before]
            gives = [(link, mbps) for link in before if link is not None and link not in after]
        if tables := self.tables:
            takes += [(tables[switch], 1) for switch in new[1:-1] if switch in tables and (tagged or switch not in old)]
            gives += [(tables[switch], 1) for switch in old[1:-1] if switch in tables and (tagged or switch not in new)]
        return Move(flow, old, new, tagged, takes, gives)

    def segments(self, per_packet: bool = False) -> list[Move]:
        """Every segment that can move on its own, under a tag where one write cannot move it otherwise."""
        return [
            self.move(flow, old, new, meet_inside(old, new))
            for flow in self.update.flows
            if flow.old != flow.new
            for old, new in ([span(flow.old, flow.new)] if per_packet else differing_segments(flow.old, flow.new))
        ]

    def whole_flows(self) -> list[Move]:
        """Every flow that changes, from end to end under a tag."""
        return [self.move(flow, flow.old, flow.new, tagged=True) for flow in self.update.flows if flow.old != flow.new]


class Ledger:
    """The room that is left, as a schedule is built round by round.

    A throttled flow is booked at its full rate, so room can be negative: nothing enters there until it is paid back,
    and then the limit can be lifted.
    """

    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self.room = list(resources.room)
        self.round: list[Move] = []
        self.schedule = Schedule()
        self._debts: list[tuple[Throttle, Claims]] = []

    def fits(self, move: Move) -> bool:
        room = self.room
        for resource, amount in move.takes:  # noqa: SIM110 - all() takes thrice as long in this innermost loop
            if room[resource] < amount:
                return False
        return True

    def admit(self, move: Move) -> None:
        for resource, amount in move.takes:
            self.room[resource] -= amount
        self.round.append(move)

    def allowance(self, move: Move) -> float:
        """The rate at which the move would fit on its links now."""
        mbps = move.flow.mbps
        for resource, _ in move.takes:
            if self.room[resource] < mbps and self.resources.is_link(resource):
                mbps = max(0.0, self.room[resource])
        return mbps

    def cut(self, move: Move) -> float:
        """The Mbps that a flow must give up to make this move now; infinite if a table is full."""
        if self.resources.tables and any(
            self.room[resource] < amount and not self.resources.is_link(resource) for resource, amount in move.takes
        ):
            return math.inf
        return move.flow.mbps - self.allowance(move)

    def yield_rate(self, move: Move) -> float:
        """The cut as a share of the flow's rate, which FCFU calls its yield."""
        return self.cut(move) / (move.flow.mbps or 1)

    def force(self, move: Move) -> None:
        """Admits a move that does not fit, throttled. If a table is full, the verifier will name it."""
        self.schedule.overflows |= self.cut(move) == math.inf
        if (mbps := self.allowance(move)) < move.flow.mbps:
            throttle = Throttle(move.flow, math.floor(mbps * 1e6) / 1e6, len(self.schedule.rounds))
            self.schedule.throttles.append(throttle)
            self._debts.append((throttle, move.takes))
        self.admit(move)

    def close_round(self) -> None:
        for move in self.round:
            for resource, amount in move.gives:
                self.room[resource] += amount
        for throttle, takes in self._debts:
            if all(self.room[resource] >= 0 for resource, _ in takes):
                throttle.last = len(self.schedule.rounds)
        self._debts = [debt for debt in self._debts if debt[0].last is None]
        self.schedule.rounds.append(self.round)
        self.round = []
