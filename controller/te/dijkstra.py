"""Cheapest paths over numbered switches and arcs.

The searches call this thousands of times, each time with new weights: plain lists make that far cheaper than a graph
library would, and leave path setup free of heavy imports.
"""

from collections.abc import Container, Sequence
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

Path = tuple[int, ...]
Exits = Sequence[Sequence[tuple[int, int]]]  # for each switch, its (neighbour, arc) pairs


class Tree(NamedTuple):
    distance: list[float]
    parent: list[int]
    reached: int | None  # the target at which the search stopped

    def path_to(self, switch: int) -> Path:
        backwards = [switch]
        while (switch := self.parent[switch]) >= 0:
            backwards.append(switch)
        return tuple(reversed(backwards))


def grow(exits: Exits, weight: Sequence[float], src: int, targets: Container[int] = ()) -> Tree:
    """Cheapest paths from `src`, as far as the nearest target. An infinite weight closes an arc."""
    distance = [inf] * len(exits)
    parent = [-1] * len(exits)
    distance[src] = 0.0
    frontier = [(0.0, src)]
    while frontier:
        so_far, switch = heappop(frontier)
        if so_far > distance[switch]:
            continue
        if switch in targets:
            return Tree(distance, parent, switch)
        for neighbour, arc in exits[switch]:
            further = so_far + weight[arc]
            if further < distance[neighbour]:
                distance[neighbour] = further
                parent[neighbour] = switch
                heappush(frontier, (further, neighbour))
    return Tree(distance, parent, None)


def cheapest(exits: Exits, weight: Sequence[float], src: int, targets: Container[int]) -> Path | None:
    tree = grow(exits, weight, src, targets)
    return None if tree.reached is None else tree.path_to(tree.reached)
