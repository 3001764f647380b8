"""Two-layer routing: first a sequence of domains, then a path through each of them in turn."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise

from controller.te.dijkstra import Exits, Path, cheapest, grow

Crossing = tuple[int, ...]  # the areas that a path visits, in order
MAX_CROSSINGS = 12  # a mesh of domains has exponentially many


class Layers:
    """The upper layer of a network. Its nodes are areas: the connected pieces of each domain.

    A path that visits no area twice visits no switch twice, and one exists even where a domain is split.
    """

    def __init__(self, exits: Exits, domain_of: Sequence[Hashable]) -> None:
        self.exits = exits
        self.area_of = [-1] * len(exits)
        self.members: list[list[int]] = []
        for first in range(len(exits)):
            if self.area_of[first] < 0:
                self._add_area(first, domain_of)
        self._next: list[set[int]] = [set() for _ in self.members]
        self._previous: list[list[tuple[int, int]]] = [[] for _ in self.members]  # as `Exits`, all of one weight
        for area, members in enumerate(self.members):
            self._next[area] = {self.area_of[far] for switch in members for far, _ in exits[switch]} - {area}
            for other in self._next[area]:
                self._previous[other].append((area, 0))
        self._crossings: dict[tuple[int, int], list[Crossing]] = {}
        self._corridors: dict[Crossing, Exits] = {}

    def _add_area(self, first: int, domain_of: Sequence[Hashable]) -> None:
        members = [first]
        self.area_of[first] = len(self.members)
        for switch in members:
            for neighbour, _ in self.exits[switch]:
                if self.area_of[neighbour] < 0 and domain_of[neighbour] == domain_of[first]:
                    self.area_of[neighbour] = len(self.members)
                    members.append(neighbour)
        self.members.append(members)

    def crossings(self, src: int, dst: int) -> list[Crossing]:
        """The ways from one switch's area to another's: the shortest first, then those that are one area longer."""
        ends = first, last = self.area_of[src], self.area_of[dst]
        if ends not in self._crossings:
            steps_left = grow(self._previous, [1.0], last).distance
            found: list[Crossing] = []
            for length in (steps_left[first], steps_left[first] + 1):
                stack: list[Crossing] = [(first,)] if length < len(self.members) else []
                while stack and len(found) < MAX_CROSSINGS:
                    way = stack.pop()
                    if way[-1] != last:
                        onward = sorted(self._next[way[-1]].difference(way), reverse=True)
                        stack += [(*way, area) for area in onward if len(way) + steps_left[area] <= length]
                    elif len(way) - 1 == length:
                        found.append(way)
            self._crossings[ends] = found
        return self._crossings[ends]

    def corridor(self, crossing: Crossing) -> Exits:
        """The network as a path that follows `crossing` may use it: within each area, and on to the next."""
        if crossing not in self._corridors:
            exits: list[Sequence[tuple[int, int]]] = [()] * len(self.exits)
            for place, area in enumerate(crossing):
                allowed = crossing[place : place + 2]
                for switch in self.members[area]:
                    exits[switch] = [way for way in self.exits[switch] if self.area_of[way[0]] in allowed]
            self._corridors[crossing] = exits
        return self._corridors[crossing]

    def follow(self, crossing: Crossing, weight: Sequence[float], src: int, dst: int) -> Path | None:
        """The lower layer: each domain, knowing only itself, hands the flow to the nearest switch of the next."""
        path: Path = (src,)
        legs = [(self.corridor(pair), self.members[pair[1]]) for pair in pairwise(crossing)]
        for exits, targets in [*legs, (self.corridor(crossing[-1:]), [dst])]:
            leg = cheapest(exits, weight, path[-1], targets)
            if leg is None:
                return None
            path += leg[1:]
        return path


def two_layer_path(
    neighbours: Mapping[str, Mapping[str, float]], domain_of: Mapping[str, str], src: str, dst: str
) -> tuple[str, ...] | None:
    """A simple path through the fewest domains, or None if there is no path. `neighbours` gives each link's weight."""
    names = list(dict.fromkeys([src, dst, *neighbours, *(far for near in neighbours.values() for far in near)]))
    number = {name: index for index, name in enumerate(names)}
    exits: list[list[tuple[int, int]]] = [[] for _ in names]
    weight: list[float] = []
    for name, near in neighbours.items():
        for far, cost in near.items():
            exits[number[name]].append((number[far], len(weight)))
            weight.append(cost)
    layers = Layers(exits, [domain_of.get(name) for name in names])
    ends = number[src], number[dst]
    crossings = layers.crossings(*ends)
    paths = [layers.follow(way, weight, *ends) for way in crossings if len(way) == len(crossings[0])]
    # Links known in one direction only can make a dead end of an area: then any path is better than none.
    found = [path for path in paths if path] or [path for path in [cheapest(exits, weight, ends[0], ends[1:])] if path]
    named = [tuple(names[switch] for switch in path) for path in found]
    return min(named, key=lambda path: sum(neighbours[a][b] for a, b in pairwise(path)), default=None)
