"""Splits a network into domains of about equal size, each connected where it can be, with few links between them."""

import heapq
import math
from collections import Counter
from dataclasses import replace

from topo.errors import InputError
from topo.graph import Topology
from topo.hops import Neighbours, components, hops_from, neighbours

_TOLERANCE = 0.1  # how far from the mean size a domain may be, if that cuts fewer links
_STARTS = 6  # the split is tried from this many switches, and the best is kept
_ROUNDING = 0.99  # sizes are whole numbers, so a domain may always be less than one switch off the mean


def with_domains(topology: Topology, count: int | None) -> Topology:
    """The topology with every switch in a domain, or none."""
    if count is not None:
        domain_of = partition(topology, count)
        switches = {name: replace(switch, domain=domain_of[name]) for name, switch in topology.switches.items()}
        return replace(topology, switches=switches)
    without = [name for name, switch in topology.switches.items() if switch.domain is None]
    if 0 < len(without) < len(topology.switches):
        raise InputError(
            f"{topology.name}: switch {without[0]} has no domain, but others do; name one, or use --domains"
        )
    return topology


def partition(topology: Topology, n: int) -> dict[str, str]:
    """The domain, "d1" to "dN", of every switch. The same network always gives the same answer."""
    if not 1 <= n <= len(topology.switches):
        raise InputError(f"cannot make {n} domains of {len(topology.switches)} switches")
    around = neighbours(topology)
    names = list(around)
    starts = names[:: math.ceil(len(names) / _STARTS)]
    attempts = [_refine(around, _divide(around, n, start)) for start in starts]
    best = min(attempts, key=lambda owner: _score(around, owner, n))
    numbers: dict[int, int] = {}
    return {name: f"d{numbers.setdefault(best[name], len(numbers) + 1)}" for name in names}


def _divide(around: Neighbours, n: int, start: str) -> dict[str, int]:
    """Cuts one domain after another off the rim of what is left."""
    owner: dict[str, int] = {}
    rest = around
    for domain in range(n - 1):
        to_come = n - domain - 1
        taken = _cut_off(rest, start if start in rest else next(iter(rest)), len(rest) / (to_come + 1), to_come)
        owner.update(dict.fromkeys(taken, domain))
        rest = _without(rest, taken)
    return owner | dict.fromkeys(rest, n - 1)


def _cut_off(around: Neighbours, start: str, size: float, spare: int) -> set[str]:
    """About `size` switches whose removal splits nothing, leaving at least `spare`."""
    taken: set[str] = set()
    parts = sorted(components(around), key=len)
    if len(parts) > 1:
        # A part is a domain already. Only where parts outnumber domains, or are tiny, do they have to share one.
        while (
            len(parts) > 1
            and len(taken) + len(parts[0]) / 2 < size
            and len(around) - len(taken) - len(parts[0]) >= spare
        ):
            taken.update(parts.pop(0))
        if len(taken) >= size / 2:
            return taken
        start = start if start in parts[0] else parts[0][0]
        around = {name: around[name] for name in parts[0]}
        spare = max(0, spare - sum(map(len, parts[1:])))
    size -= len(taken)
    order = _growth_order(around, next(reversed(hops_from(around, start))))
    # Taking a prefix of the order strands all but the largest piece of the rest, so those pieces go along with it.
    largest = _largest_pieces(around, order)
    allowed = [k for k in range(1, len(order)) if largest[k] >= spare]
    if not allowed:  # a hub with only leaves around it
        return taken | {order[0]}
    grown = set(order[: min(allowed, key=lambda k: abs(len(order) - largest[k] - size))])
    kept = max(components(_without(around, grown)), key=len)
    return taken | (around.keys() - kept)


def _growth_order(around: Neighbours, seed: str) -> list[str]:
    """Grows a region from `seed`, always by the switch that adds least to its border, the nearest among equals."""
    rank = {name: index for index, name in enumerate(hops_from(around, seed))}
    cost = {name: len(around[name]) for name in rank}
    order: dict[str, None] = {}
    heap = [(0, 0, seed)]
    while heap:
        name = heapq.heappop(heap)[2]
        if name not in order:
            order[name] = None
            for other in around[name]:
                if other not in order:
                    cost[other] -= 2  # taking it now removes this link from the border, instead of adding it
                    heapq.heappush(heap, (cost[other], rank[other], other))
    return list(order)


def _largest_pieces(around: Neighbours, order: list[str]) -> list[int]:
    """For each k, the size of the largest connected piece of order[k:], by union-find from the end."""
    parent: dict[str, str] = {}
    size: dict[str, int] = {}
    largest = [0]
    for name in reversed(order):
        parent[name], size[name] = name, 1
        for root in around[name]:
            if root in parent:
                while parent[root] != root:
                    parent[root] = parent[parent[root]]
                    root = parent[root]
                if root != name:
                    parent[root] = name
                    size[name] += size[root]
        largest.append(max(largest[-1], size[name]))
    return largest[::-1]


def _refine(around: Neighbours, owner: dict[str, int]) -> dict[str, int]:
    """Moves border switches, with whatever hangs on them, while that evens out sizes or cuts fewer links."""
    sizes = Counter(owner.values())
    mean = len(owner) / len(sizes)

    def excess(size: int) -> float:
        return max(0.0, abs(size - mean) - max(_TOLERANCE * mean, _ROUNDING)) ** 2

    for _ in range(50):
        moved = False
        for name in around:
            home = owner[name]
            targets = sorted({owner[other] for other in around[name]} - {home})
            if not targets or sizes[home] == 1:
                continue
            group = _dependants(around, owner, name)
            links = Counter(owner[other] for member in group for other in around[member] if other not in group)
            for target in targets:
                left, grown = sizes[home] - len(group), sizes[target] + len(group)
                imbalance = excess(left) + excess(grown) - excess(sizes[home]) - excess(sizes[target])
                if left and (round(imbalance, 6), links[home] - links[target], grown - sizes[home]) < (0, 0, 0):
                    owner.update(dict.fromkeys(group, target))
                    sizes[home], sizes[target] = left, grown
                    moved = True
                    break
        if not moved:
            break
    return owner


def _dependants(around: Neighbours, owner: dict[str, int], name: str) -> set[str]:
    """A switch, and those that its leaving would cut off from the bulk of its domain.

    Searches start from each of its neighbours in step and merge when they meet, so the bulk is never walked.
    """
    home = owner[name]
    search_of = {other: other for other in around[name] if owner[other] == home}
    members = {other: [other] for other in search_of}
    fronts = {other: [other] for other in search_of}
    group = {name}
    while len(fronts) > 1:
        search = min(fronts, key=lambda key: len(members[key]))
        front, fronts[search] = fronts[search], []
        if not front:
            group.update(members[search])
            del fronts[search]
        for other in (other for member in front for other in around[member] if other != name and owner[other] == home):
            met = search_of.get(other)
            if met is None:
                search_of[other] = search
                members[search].append(other)
                fronts[search].append(other)
            elif met != search:
                search_of.update(dict.fromkeys(members[met], search))
                members[search] += members.pop(met)
                fronts[search] += fronts.pop(met)
    return group


def _score(around: Neighbours, owner: dict[str, int], n: int) -> tuple[int, float, int]:
    """Lower is better: connected first, then balanced, then few cut links."""
    inside = {name: [other for other in others if owner[other] == owner[name]] for name, others in around.items()}
    mean = len(owner) / n
    spread = max(abs(size - mean) for size in Counter(owner.values()).values())
    cut = sum(len(around[name]) - len(inside[name]) for name in around)
    return len(components(inside)), max(spread, _TOLERANCE * mean, _ROUNDING), cut


def _without(around: Neighbours, gone: set[str]) -> Neighbours:
    return {
        name: [other for other in others if other not in gone] for name, others in around.items() if name not in gone
    }
