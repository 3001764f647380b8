"""Distances in hops. Plain breadth-first search, so that bringing a network up never waits for networkx to load."""

from collections.abc import Mapping, Sequence

from topo.graph import Topology
from topo.progress import track

Neighbours = Mapping[str, Sequence[str]]


def neighbours(topology: Topology) -> dict[str, list[str]]:
    around: dict[str, list[str]] = {name: [] for name in topology.switches}
    for link in topology.links:
        around[link.a].append(link.b)
        around[link.b].append(link.a)
    return around


def hops_from(around: Neighbours, start: str) -> dict[str, int]:
    """The distance to every switch that can be reached, nearest first."""
    hops = {start: 0}
    queue = [start]
    for name in queue:
        for other in around[name]:
            if other not in hops:
                hops[other] = hops[name] + 1
                queue.append(other)
    return hops


def components(around: Neighbours) -> list[list[str]]:
    seen: set[str] = set()
    parts = []
    for start in around:
        if start not in seen:
            parts.append(list(hops_from(around, start)))
            seen.update(parts[-1])
    return parts


def farthest_pair(around: Neighbours, symmetric: bool = False) -> tuple[str, str, int]:
    """The ends of a longest shortest path, in the order of their numbers, and its length.

    A `symmetric` network, which looks the same from every switch, needs only one search.
    """
    order = {name: index for index, name in enumerate(around)}
    first = next(iter(around))
    best = (first, first, 0)
    for part in components(around):
        a, b, length = _farthest_in(around, part, symmetric or all(len(around[name]) == 2 for name in part))
        if length > best[2]:
            best = (a, b, length) if order[a] < order[b] else (b, a, length)
    return best


def _farthest_in(around: Neighbours, part: list[str], symmetric: bool) -> tuple[str, str, int]:
    """Each search bounds how far every other switch can reach, which settles sparse networks in a few searches."""
    best = (part[0], part[0], 0)
    at_most = dict.fromkeys(part, len(part))
    at_least = dict.fromkeys(part, 0)
    for turn in range(16):
        start = min(at_least, key=at_least.__getitem__) if turn % 2 else max(at_most, key=at_most.__getitem__)
        hops = hops_from(around, start)
        reach = max(hops.values())
        if reach > best[2]:
            best = (start, max(hops, key=hops.__getitem__), reach)
        if symmetric or (turn == 0 and _all_between(around, hops, best[1])):
            return best
        at_most = {name: min(bound, reach + hops[name]) for name, bound in at_most.items()}
        at_least = {name: max(bound, hops[name], reach - hops[name]) for name, bound in at_least.items()}
        if max(at_most.values()) <= best[2]:
            return best
    start, reach = _search_together(around, part, [name for name in part if at_most[name] > best[2]])
    if reach <= best[2]:
        return best
    hops = hops_from(around, start)
    return start, max(hops, key=hops.__getitem__), reach


def _all_between(around: Neighbours, hops: dict[str, int], end: str) -> bool:
    """Whether every switch lies on a shortest path from the start of `hops` to `end`.

    Then any two are joined by way of one of those ends, in no more hops than lie between the ends.
    """
    return all(hops[name] + back == hops[end] for name, back in hops_from(around, end).items())


def _search_together(around: Neighbours, part: list[str], starts: list[str]) -> tuple[str, int]:
    """The start that reaches farthest, and how far. Many searches run at once, one to each bit of an integer."""
    best = (starts[0], 0)
    for offset in track(range(0, len(starts), 4096), "measuring the diameter"):
        batch = starts[offset : offset + 4096]
        front = {name: 1 << bit for bit, name in enumerate(batch)}
        seen = dict.fromkeys(part, 0) | front
        reach = 0
        while front:
            if reach > best[1]:
                best = (batch[next(iter(front.values())).bit_length() - 1], reach)
            arrived: dict[str, int] = {}
            for name, searches in front.items():
                for other in around[name]:
                    arrived[other] = arrived.get(other, 0) | searches
            front = {}
            for name, searches in arrived.items():
                if new := searches & ~seen[name]:
                    front[name] = new
                    seen[name] |= new
            reach += 1
    return best
