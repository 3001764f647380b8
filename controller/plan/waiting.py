"""The moves that a scheduler has yet to make, kept so that a round need not look at each of them.

Flows that swap two nearly full paths need about as many rounds as there are flows. But their moves differ only in rate.
"""

import heapq
import itertools
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Hashable, Iterable, Iterator

from controller.plan.moves import Ledger, Move


class Lane:
    """Moves that take and give the same resources, the slowest flow first."""

    __slots__ = ("key", "moves", "takes")

    def __init__(self, key: Hashable, first: Move) -> None:
        self.key = key
        self.moves = [first]
        self.takes = first.takes  # of all together

    def count(self, move: Move, sign: int) -> None:
        pairs = zip(self.takes, move.takes, strict=True)
        self.takes = [(resource, total + sign * amount) for (resource, total), (_, amount) in pairs]

    def largest(self, fits: Callable[[Move], bool]) -> Move | None:
        moves = self.moves
        if not moves or not fits(moves[0]):
            return None
        return moves[bisect_right(moves, False, 1, key=lambda move: not fits(move)) - 1]


class Waiting:
    def __init__(self, moves: Iterable[Move], apart: bool = False) -> None:
        """With `apart`, each move has a lane of its own."""
        self.lanes: dict[Hashable, Lane] = {}
        self._apart = apart
        self._places: dict[Move, tuple[int, Lane]] = {}  # in the order in which they came
        self._numbers = itertools.count()
        for move in moves:
            self.add(move)

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[Move]:
        return iter(self._places)

    def _rank(self, move: Move) -> tuple[float, int]:
        return move.flow.mbps, -self._places[move][0]

    def add(self, move: Move) -> None:
        key = move if self._apart else (*dict(move.takes), move.then is None, None, *dict(move.gives))
        if lane := self.lanes.get(key):
            self._places[move] = next(self._numbers), lane
            insort(lane.moves, move, key=self._rank)
            lane.count(move, 1)
        else:
            lane = self.lanes[key] = Lane(key, move)
            self._places[move] = next(self._numbers), lane

    def remove(self, move: Move) -> None:
        lane = self._places[move][1]
        if len(lane.moves) == 1:
            lane.moves.clear()
            del self.lanes[lane.key]
        else:
            del lane.moves[bisect_left(lane.moves, self._rank(move), key=self._rank)]
            lane.count(move, -1)
        del self._places[move]

    def admit_largest_first(self, ledger: Ledger) -> None:
        """Admits all that fit. Of equal ones, the one that came first goes first."""
        offers: list[tuple[float, int, Move, Lane]] = []

        def offer(lane: Lane) -> None:
            if move := lane.largest(ledger.fits):
                heapq.heappush(offers, (-move.flow.mbps, self._places[move][0], move, lane))

        for lane in self.lanes.values():
            offer(lane)
        while offers:
            *_, move, lane = heapq.heappop(offers)
            if ledger.fits(move):
                self.remove(move)
                ledger.admit(move)
            offer(lane)
