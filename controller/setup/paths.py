"""Chooses paths by ZHPro's weight (equations 9 and 10): a link's delay, plus what its rules cost to install."""

import heapq
import logging
from collections.abc import Callable, Collection, Hashable, Mapping
from itertools import pairwise

from controller import clock
from controller.network.state import NetworkState
from controller.p4rt.switch import WriteError
from controller.plan.model import Path
from controller.te.two_layer import two_layer_path

log = logging.getLogger(__name__)

ALPHA = 1.0  # for a millisecond of delay
BETA = 1.0  # for a link none of whose rules exist: about the milliseconds that a write takes
FULL_SECONDS = 10.0  # a switch whose table was full is gone round for so long
CACHED_NODES = 500_000

Graph = Mapping[str, Mapping[str, float]]
Weight = Callable[[str, str, float], float | None]  # from a link's ends and plain weight; None forbids it


class Search:
    """Dijkstra's search from one switch, which goes only as far as it is asked to, and later goes on from there."""

    def __init__(self, graph: Graph, source: str, closed: Collection[str], weight: Weight | None = None) -> None:
        """Paths may end at a `closed` switch but not cross it."""
        self._graph = graph
        self._source = source
        self._closed = closed
        self._weight = weight
        self._heap = [(0.0, source, source)]
        self.parents: dict[str, str] = {}

    def path_to(self, target: str) -> Path | None:
        heap, parents, weight = self._heap, self.parents, self._weight
        while target not in parents and heap:
            distance, here, parent = heapq.heappop(heap)
            if here in parents:
                continue
            parents[here] = parent
            if here in self._closed and here != self._source:
                continue
            for there, plain in self._graph[here].items():
                if there not in parents and (cost := weight(here, there, plain) if weight else plain) is not None:
                    heapq.heappush(heap, (distance + cost, there, here))
        if target not in parents:
            return None
        path = [target]
        while path[-1] != self._source:
            path.append(parents[path[-1]])
        return tuple(reversed(path))


class Paths:
    """Where traffic may go: over working links that are not drained. All is cached until that changes."""

    def __init__(self, state: NetworkState, domains: Mapping[str, str] | None = None) -> None:
        """`domains` has each switch's, where each domain has a controller."""
        self._state = state
        self._version = -1
        self._graph: dict[str, dict[str, float]] = {}
        self._closed: set[str] = set()
        self._searches: dict[str, Search] = {}
        self._parts: dict[str, frozenset[str]] = {}
        self._full: dict[str, float] = {}
        self._domains = domains

    @property
    def graph(self) -> Graph:
        state = self._state
        if self._version != state.version:
            self._version, self._searches, self._parts = state.version, {}, {}
            self._closed = {place[0] for place in state.drains if len(place) == 1}
            self._graph = {
                a: {
                    b: ALPHA * link.delay_ms + BETA
                    for b, link in links.items()
                    if state.working(a, b) and (link.a, link.b) not in state.drains
                }
                for a, links in state.neighbours.items()
            }
        return self._graph

    def connected(self, a: str, b: str) -> bool:
        graph = self.graph
        return a == b or b in graph[a] or not self._parts_of(a).isdisjoint(self._parts_of(b))

    def reach(self, switch: str) -> Hashable:
        """Equal for switches that are connected to each other and to the same others."""
        self.prepare()
        return switch if switch in self._closed else self._parts[switch]

    def prepare(self) -> None:
        """Does now what the next first packet would otherwise wait for."""
        graph = self.graph
        if len(self._parts) + len(self._closed) < len(graph):
            for switch in graph:
                self._parts_of(switch)

    def _parts_of(self, switch: str) -> frozenset[str]:
        """The connected parts that a switch can reach: its own, or those of its neighbours if it is drained."""
        if switch in self._closed:
            return frozenset().union(*(self._parts_of(n) for n in self._graph[switch] if n not in self._closed))
        if switch not in self._parts:
            part = self._parts[switch] = frozenset([switch])
            frontier = [switch]
            while frontier:
                for there in self._graph[frontier.pop()]:
                    if there not in self._parts and there not in self._closed:
                        self._parts[there] = part
                        frontier.append(there)
        return self._parts[switch]

    @property
    def full(self) -> Collection[str]:
        now = clock.now()
        self._full = {switch: when for switch, when in self._full.items() if now - when < FULL_SECONDS}
        return self._full

    def note_full(self, error: WriteError) -> None:
        if error.switch not in self.full:
            log.warning("%s; new flows go round it where they can", error)
            self._full[error.switch] = clock.now()

    def search(self, source: str) -> Search:
        graph = self.graph
        search = self._searches.pop(source, None) or Search(graph, source, self._closed)
        self._searches[source] = search
        if len(self._searches) * len(graph) > CACHED_NODES:
            del self._searches[next(iter(self._searches))]
        return search

    def shortest(self, src: str, dst: str, weight: Weight | None = None) -> Path | None:
        if weight:
            return Search(self.graph, src, self._closed, weight).path_to(dst)
        return self.search(src).path_to(dst)

    def for_new_flow(self, src: str, dst: str, reverse: Path | None) -> Path | None:
        """`reverse` is the path of the opposite direction, if that is installed."""
        full = self.full
        if src in full or dst in full:
            return None
        if self._domains and self._domains[src] != self._domains[dst] and not full:
            across = two_layer_path(self.graph, self._domains, src, dst)
            if across and not self._state.drain_on(across):
                return across
        path = self.shortest(src, dst)
        if path is None or (set(full).isdisjoint(path[1:-1]) and reverse in (None, path[::-1])):
            return path
        back = dict(pairwise(reverse or ()))
        on_reverse = set(reverse or ())

        def weight(here: str, there: str, plain: float) -> float | None:
            # Of the four rules that a link needs, only the two of the opposite direction can exist already.
            present = ((here in on_reverse) + (back.get(there) == here)) / 4
            return None if there in full else plain - BETA * present

        return self.shortest(src, dst, weight)
