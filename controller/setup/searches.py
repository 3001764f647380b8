"""Shortest paths between named switches, in a network that does not change meanwhile. Trees are kept."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from math import inf

from controller.plan.model import Path
from controller.te.dijkstra import Tree, cheapest, grow

CACHED_NODES = 500_000  # in all kept trees together
EQUAL = 1.0  # weights that differ by no more are as good as each other: a link's delay is measured no finer

Graph = Mapping[str, Mapping[str, float]]
Weight = Callable[[str, str, float], float | None]  # from a link's ends and plain weight; None forbids it


class Searches:
    def __init__(self, graph: Graph, closed: Collection[str]) -> None:
        """Paths may start or end at a `closed` switch but not cross it. Links weigh the same both ways."""
        self._names = list(graph)
        self._number = {name: number for number, name in enumerate(graph)}
        self._arcs: list[tuple[str, str, float]] = []
        self._exits: list[list[tuple[int, int]]] = []  # of each switch: a neighbour, and the arc that leads there
        for a, neighbours in graph.items():
            self._exits.append([(self._number[b], len(self._arcs) + n) for n, b in enumerate(neighbours)])
            self._arcs += [(a, b, weight) for b, weight in neighbours.items()]
        self._weights = [weight for _, _, weight in self._arcs]
        self._closed = {self._number[name] for name in closed if name in graph}
        self._trees: dict[int, Tree] = {}
        self._parents: dict[str, dict[str, str]] = {}

    def _exits_from(self, source: int) -> list[list[tuple[int, int]]]:
        if not self._closed:
            return self._exits
        return [[] if at in self._closed and at != source else exits for at, exits in enumerate(self._exits)]

    def _tree(self, source: int) -> Tree:
        known = source in self._trees
        tree = self._trees.pop(source) if known else grow(self._exits_from(source), self._weights, source)
        self._trees[source] = tree  # the latest comes last
        if len(self._trees) * len(self._names) > CACHED_NODES:
            self._parents.pop(self._names[oldest := next(iter(self._trees))], None)
            del self._trees[oldest]
        return tree

    def parents(self, source: str) -> Mapping[str, str]:
        """Of the switches that `source` reaches, nearest first. It is its own."""
        if source not in self._parents:
            names, (distance, parent, _) = self._names, self._tree(self._number[source])
            reached = sorted((at for at, up in enumerate(parent) if up >= 0), key=distance.__getitem__)
            self._parents[source] = {source: source} | {names[at]: names[parent[at]] for at in reached}
        return self._parents[source]

    def shortest(self, src: str, dst: str, weight: Weight | None = None) -> Path | None:
        first, last = self._number[src], self._number[dst]
        if weight:
            weights = [inf if (cost := weight(*arc)) is None else cost for arc in self._arcs]
            tree = grow(self._exits_from(first), weights, first, (last,))
        else:
            tree = self._tree(first)
        return None if tree.distance[last] == inf else tuple(self._names[at] for at in tree.path_to(last))

    @cached_property
    def _bridges(self) -> set[frozenset[int]]:
        """The links that are on no cycle, by Tarjan's method. Importing networkx for it would slow every start."""
        parent: dict[int, int] = {}  # in depth-first order; a root is its own
        stack = [(at, at) for at in range(len(self._exits))]
        while stack:
            at, up = stack.pop()
            if at not in parent:
                parent[at] = up
                stack += [(there, at) for there, _ in self._exits[at] if there not in parent]
        rank = {at: number for number, at in enumerate(parent)}
        low = dict(rank)  # the least rank that a switch's subtree reaches without the link to its parent
        for at, up in reversed(parent.items()):
            low[at] = min([low[at], *(low[there] for there, _ in self._exits[at] if there != up)])
        return {frozenset((at, up)) for at, up in parent.items() if at != up and low[at] == rank[at]}

    def round_link(self, a: str, b: str) -> Path | None:
        """The shortest path from `a` to its neighbour `b` that does not take the link between them."""
        first, last = self._number[a], self._number[b]
        if frozenset((first, last)) in self._bridges:  # a search would go through all of one side in vain
            return None
        exits = list(self._exits_from(first))
        exits[first] = [way for way in exits[first] if way[0] != last]
        path = cheapest(exits, self._weights, first, (last,))
        return tuple(self._names[at] for at in path) if path else None

    def least_used(self, src: str, dst: str, flows_on: Callable[[str, str], int]) -> Path | None:
        """Of the paths that are as good as the shortest, the one whose links carry the fewest flows."""
        names, weights, first, last = self._names, self._weights, self._number[src], self._number[dst]
        tree = self._tree(first)
        if (distance := tree.distance)[last] == inf:
            return None
        # Back from `dst`, one link at a time, for as many links as the shortest path has.
        # For each switch: the flows on its best way to `dst`, that way's excess weight, and its next switch.
        layers: list[dict[int, tuple[int, float, int]]] = [{last: (0, 0.0, last)}]
        for _ in tree.path_to(last)[1:]:
            layer: dict[int, tuple[int, float, int]] = {}
            for here, (flows, excess, _) in layers[-1].items():
                for before, arc in self._exits[here]:
                    extra = distance[before] + weights[arc] - distance[here]
                    nearer = distance[before] < distance[here] and (before == first or before not in self._closed)
                    if nearer and extra <= EQUAL:
                        way = flows + flows_on(names[before], names[here]), excess + extra, here
                        layer[before] = min(way, layer.get(before, way))
            layers.append(layer)
        path = [first]
        for layer in reversed(layers[1:]):
            path.append(layer[path[-1]][2])
        return tuple(names[at] for at in path)
