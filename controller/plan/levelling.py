"""Evens out the rounds of a schedule.

Greedy rounds shrink: the first has most moves and the last a handful. Yet every round waits for its longest old stretch
to empty, and writes and markers that fall into that wait cost no time. So moves that nobody waits for go later.
"""

import math
from collections import Counter
from itertools import pairwise

from controller.plan.moves import SLACK, Move, Resources, Schedule

FEW = 32  # a round of so many moves takes hardly longer than a round of one


def level(resources: Resources, schedule: Schedule) -> None:
    """Adds no round, and gives none a longer stretch to wait for. A flow that leaves a full link is not kept on it."""
    rounds = schedule.rounds
    share = max(FEW, math.ceil(sum(map(len, rounds)) / (len(rounds) or 1)))
    if schedule.throttles or schedule.overflows or not resources.links or all(len(moves) <= share for moves in rounds):
        return
    spare, lengths = _spare(resources, rounds), _lengths(resources, rounds)
    longest = [max(map(lengths.__getitem__, moves)) for moves in rounds]
    counts = Counter(move.flow.name for move in lengths)
    full = {arc for arc, link in resources.links.items() if resources.room[link] <= 10 * SLACK}

    def latest(move: Move, now: int) -> int:
        found = now
        if counts[move.flow.name] == 1 and not move.tagged and full.isdisjoint(pairwise(move.old)):
            for later in range(now + 1, len(rounds)):
                if any(spare[later][resource] < amount for resource, amount in move.gives):
                    break
                if len(rounds[later]) < share and lengths[move] <= longest[later]:
                    found = later
        return found

    for now, moves in enumerate(rounds):
        gone: set[Move] = set()
        for move in sorted(moves, key=lengths.__getitem__):
            if len(moves) - len(gone) > share and (later := latest(move, now)) > now:
                for number in range(now, later):
                    for resource, amount in move.takes:
                        spare[number][resource] += amount
                    for resource, amount in move.gives:
                        spare[number + 1][resource] -= amount
                rounds[later].append(move)
                gone.add(move)
        rounds[now] = [move for move in moves if move not in gone]


def _spare(resources: Resources, rounds: list[list[Move]]) -> list[list[float]]:
    """The room that is left during each round."""
    room, spare = list(resources.room), []
    for moves in rounds:
        for move in moves:
            for resource, amount in move.takes:
                room[resource] -= amount
        spare.append(list(room))
        for move in moves:
            for resource, amount in move.gives:
                room[resource] += amount
    return spare


def _lengths(resources: Resources, rounds: list[list[Move]]) -> dict[Move, float]:
    """Of each old stretch, in milliseconds. A switch counts as one."""
    delays = {
        arc: 1 + (link.delay_ms or 0)
        for link in resources.update.links or ()
        for arc in ((link.a, link.b), (link.b, link.a))
    }
    return {move: sum(map(delays.__getitem__, pairwise(move.old))) for moves in rounds for move in moves}
