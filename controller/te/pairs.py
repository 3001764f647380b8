"""Cheapest paths for many pairs of switches under one set of weights."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from heapq import heappop, heappush
from itertools import count
from math import inf

from controller.te.dijkstra import Exits, Path, grow
from topo.progress import track

Pair = tuple[int, int]

# One tree serves all of a source's pairs, but visits every switch. A search from both ends visits far fewer.
SWITCHES_A_SEARCH = 500  # so a source may have one such search for every so many switches, in place of a tree
MOST_SEARCHES = 6


def cheapest_between(exits: Exits, weight: Sequence[float], pairs: Iterable[Pair]) -> dict[Pair, tuple[float, Path]]:
    """The cost and the path of each pair that has one. Arcs 2n and 2n + 1 must be the two directions of a link."""
    targets: dict[int, set[int]] = defaultdict(set)
    for src, dst in pairs:
        targets[src].add(dst)
    found: dict[Pair, tuple[float, Path]] = {}
    for src, own in track(targets.items(), "finding paths"):
        if len(own) <= min(MOST_SEARCHES, len(exits) // SWITCHES_A_SEARCH):
            found |= {(src, dst): way for dst in own if (way := from_both_ends(exits, weight, src, dst))}
        else:
            tree = grow(exits, weight, src, own if len(own) == 1 else ())
            found |= {(src, dst): (tree.distance[dst], tree.path_to(dst)) for dst in own if tree.distance[dst] < inf}
    return found


def from_both_ends(exits: Exits, weight: Sequence[float], src: int, dst: int) -> tuple[float, Path] | None:
    """Bidirectional Dijkstra. Side 0 searches from `src`, and side 1 from `dst` against the arcs."""
    distances = ({src: 0.0}, {dst: 0.0})
    parents: tuple[dict[int, int], dict[int, int]] = ({}, {})
    frontiers = ([(0.0, 0, src)], [(0.0, 0, dst)])
    arrival = count(1)  # ties go to the first comer, so that arcs which cost nothing are searched breadth first
    best, meeting = 0.0 if src == dst else inf, src
    while frontiers[0] and frontiers[1] and frontiers[0][0][0] + frontiers[1][0][0] < best:
        side = len(frontiers[1]) < len(frontiers[0])
        mine, theirs, frontier = distances[side], distances[not side], frontiers[side]
        so_far, _, switch = heappop(frontier)
        if so_far > mine[switch]:
            continue
        for neighbour, arc in exits[switch]:
            further = so_far + weight[arc ^ side]
            if further < mine.get(neighbour, inf):
                mine[neighbour], parents[side][neighbour] = further, switch
                heappush(frontier, (further, next(arrival), neighbour))
                if neighbour in theirs and further + theirs[neighbour] < best:
                    best, meeting = further + theirs[neighbour], neighbour
    if best == inf:
        return None
    halves = [meeting], [meeting]
    for half, parent in zip(halves, parents, strict=True):
        while half[-1] in parent:
            half.append(parent[half[-1]])
    return best, (*reversed(halves[0]), *halves[1][1:])
