"""One attempt at a short schedule: first whatever frees contested links, then detours, and last a throttle."""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from controller.plan.detours import Detours
from controller.plan.model import Path
from controller.plan.moves import Ledger, Move, Resources, Schedule
from controller.plan.segments import differing_segments
from controller.plan.waiting import Lane, Waiting
from topo.progress import job

MOST_DETOURS = 2  # for one flow; this is what makes an attempt end
MANY = 8  # flows on the same paths, for which it pays to ask first whether any has a detour
FEW = 100  # moves, each of which is ranked by itself, so that seeds can try more orders
DETOUR_EFFORT = 100  # waiting moves that may be searched for detours, for each move that has been made


def attempt(
    resources: Resources,
    moves: Sequence[Move],
    detours: Detours | None = None,
    direct_rounds: float = math.inf,
    seed: int = 0,
) -> Schedule:
    """Takes `detours` in a deadlock, and freely once `direct_rounds` rounds have passed. A seed shakes up the order."""
    search = _Attempt(resources, moves, detours, seed)
    with job("scheduling", len(search.waiting)) as counted:
        while search.waiting:
            counted.done += search.add_round(direct_rounds)
    return search.ledger.schedule


class _Attempt:
    def __init__(self, resources: Resources, moves: Sequence[Move], detours: Detours | None, seed: int) -> None:
        self.resources, self.detours = resources, detours
        self.random = random.Random(seed) if seed else None
        self.ledger = Ledger(resources)
        self.waiting = Waiting(moves, apart=len(moves) <= FEW)
        self.paths: dict[str, Path] = {}  # where each flow is that has begun to move
        self.detours_taken: Counter[str] = Counter()
        self.moved = len(moves)  # since detours were last looked for

    def add_round(self, direct_rounds: float) -> int:
        """Returns how many moves it has."""
        ledger = self.ledger
        blocked = self._admit_by_merit()
        self.moved += len(ledger.round)
        hurried = len(ledger.schedule.rounds) >= direct_rounds and self.moved * DETOUR_EFFORT >= len(self.waiting)
        if self.waiting and (hurried or not ledger.round):
            self.moved = 0
            self._make_way(polite=True)
        if not ledger.round:
            self._make_way(polite=False)
        if not ledger.round:
            for deadlock in self._rivals([move for lane in blocked for move in lane.moves] or list(self.waiting)):
                victim = min(deadlock, key=lambda move: ledger.cut(move) * self._noise())
                self.waiting.remove(victim)
                ledger.force(victim)
        for move in ledger.round:
            self._follow(move)
        ledger.close_round()
        return len(ledger.schedule.rounds[-1])

    def _noise(self) -> float:
        return self.random.lognormvariate(0, 1) if self.random else 1

    def _demand(self, lanes: Iterable[Lane] | None = None) -> list[float]:
        """Of these lanes, or of all."""
        demand = [0.0] * len(self.ledger.room)
        for lane in self.waiting.lanes.values() if lanes is None else lanes:
            for resource, amount in lane.takes:
                demand[resource] += amount
        return demand

    def _admit(self, lane: Lane, fits: Callable[[Move], bool]) -> None:
        while move := lane.largest(fits):
            self.waiting.remove(move)
            self.ledger.admit(move)

    def _admit_by_merit(self) -> list[Lane]:
        """Returns the lanes that others are waiting for, but which do not fit."""
        room = self.ledger.room
        # A resource's price is the share of the demand for it that cannot be met now.
        price = [
            1 - max(left, 0) / wanted if wanted > max(left, 0) else 0.0
            for wanted, left in zip(self._demand(), room, strict=True)
        ]
        merit: dict[Lane, float] = {}
        awaited_by_none = []
        for lane in list(self.waiting.lanes.values()):
            move = lane.moves[0]
            cost, worth = 0.0, 1.0 if move.then else 0.0
            for resource, _ in move.takes:
                cost += price[resource]
            if not cost:
                self._admit(lane, lambda move: True)
                continue
            for resource, _ in move.gives:
                worth += price[resource]
            if worth:
                merit[lane] = worth / cost * self._noise()
            else:
                awaited_by_none.append(lane)
        ranked = sorted(merit, key=merit.__getitem__, reverse=True)
        for lane in ranked:
            self._admit(lane, self.ledger.fits)
        blocked = [lane for lane in ranked if lane.moves]
        # These can go last at no cost; going early, they would use up the slack that the others need to get by.
        reserved = self._demand(blocked)
        for lane in awaited_by_none:
            self._admit(lane, lambda move: all(room[at] - reserved[at] >= amount for at, amount in move.takes))
        return blocked

    def _make_way(self, polite: bool) -> None:
        """Sends flows aside from what would still be short next round. Polite detours take nothing that is awaited."""
        detours, room = self.detours, self.ledger.room
        if detours is None:
            return
        spare = [left - wanted for left, wanted in zip(room, self._demand(), strict=True)]
        for move in self.ledger.round:
            _add(spare, move.gives, 1)
        moving = {move.flow.name for move in self.ledger.round}
        by_flow: dict[str, list[Move]] = defaultdict(list)
        for move in self.waiting:
            if move.flow.name not in moving and self.detours_taken[move.flow.name] < MOST_DETOURS:
                by_flow[move.flow.name].append(move)

        def blocks(moves: list[Move]) -> list[int]:
            return [resource for move in moves for resource, _ in move.gives if spare[resource] < 0]

        def find(moves: list[Move], mbps: float) -> Path | None:
            flow, short = moves[0].flow, blocks(moves)
            path = self.paths.get(flow.name, flow.old)
            for leave in [short, *([one] for one in short if len(short) > 1)] if short else ():
                if detour := detours.find(flow, mbps, path, leave, room, spare if polite else room):
                    return detour
            return None

        # Of the flows that go from one path to one other, none has a detour if the smallest has none.
        alike: dict[tuple[Path, Path, Path], list[list[Move]]] = defaultdict(list)
        for name, moves in by_flow.items():
            flow = moves[0].flow
            alike[self.paths.get(name, flow.old), flow.new, flow.waypoints].append(moves)
        for group in alike.values():
            if len(group) > MANY and not find(group[0], min(moves[0].flow.mbps for moves in group)):
                for moves in group:
                    del by_flow[moves[0].flow.name]

        for moves in sorted(by_flow.values(), key=lambda moves: -len(blocks(moves)) * moves[0].flow.mbps):
            flow = moves[0].flow
            if detour := find(moves, flow.mbps):
                self._send_aside(moves, self.paths.get(flow.name, flow.old), detour, spare)

    def _send_aside(self, moves: list[Move], path: Path, detour: Path, spare: list[float]) -> None:
        flow = moves[0].flow
        aside = self.resources.move(flow, path, detour)
        onward = [self.resources.move(flow, *pair) for pair in differing_segments(detour, flow.new)]
        for move in moves:
            self.waiting.remove(move)
            _add(spare, move.takes, 1)
        for move in aside, *onward:
            _add(spare, move.takes, -1)
        _add(spare, aside.gives, 1)
        self.ledger.admit(aside)
        for move in onward:
            self.waiting.add(move)
        self.detours_taken[flow.name] += 1
        self.ledger.schedule.detours += 1

    def _rivals(self, blocked: list[Move]) -> Iterator[list[Move]]:
        """Groups that share no short resource. Each is a deadlock of its own, and all are broken in one round."""
        short = [wanted > left for wanted, left in zip(self._demand(), self.ledger.room, strict=True)]
        users: dict[int, list[Move]] = defaultdict(list)
        for move in blocked:
            for resource, _ in move.takes + move.gives:
                if short[resource]:
                    users[resource].append(move)
        seen: set[Move] = set()
        for first in blocked:
            if first not in seen:
                seen.add(first)
                group = [first]
                for move in group:
                    for resource, _ in move.takes + move.gives:
                        found = [other for other in users.pop(resource, ()) if other not in seen]
                        seen.update(found)
                        group += found
                yield group

    def _follow(self, move: Move) -> None:
        flow = move.flow
        if move.then:
            self.waiting.add(move.then)
        if move.tagged:
            self.detours_taken[flow.name] = MOST_DETOURS  # a detour would assume rules without tags
        path = self.paths.get(flow.name, flow.old)
        start = path.index(move.old[0])
        self.paths[flow.name] = path[:start] + move.new + path[start + len(move.old) :]


def _add(amounts: list[float], claims: Iterable[tuple[int, float]], sign: int) -> None:
    for resource, amount in claims:
        amounts[resource] += sign * amount
