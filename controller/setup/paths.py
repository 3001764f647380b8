"""Chooses paths by ZHPro's weight (equations 9 and 10): a link's delay, plus what its rules cost to install."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping
from itertools import pairwise

from controller import clock, timing
from controller.network.cables import Hop, along, hops_of, switches_of
from controller.network.model import Link, Place
from controller.network.state import NetworkState
from controller.p4rt.switch import WriteError
from controller.plan.model import Path
from controller.plan.validate import misses
from controller.setup.searches import Graph, Searches, Weight
from controller.setup.through import path_through
from controller.te.two_layer import two_layer_path

log = logging.getLogger(__name__)

ALPHA = 1.0  # for a millisecond of delay
BETA = 1.0  # for a link none of whose rules exist: about the milliseconds that a write takes
UNKNOWN_MBPS = 1000.0  # for a link that has no capacity, where it is compared with one that has


def weight_of(state: NetworkState, link: Link) -> float:
    return ALPHA * state.nominal_ms(link) + BETA


class Paths:
    """Where traffic may go: over working links that are not drained. All is cached until that changes.

    A search gives switches alone. Where two of them have several cables, `cabled` then chooses one.
    """

    def __init__(
        self, state: NetworkState, domains: Mapping[str, str] | None = None, drains: Collection[Place] | None = None
    ) -> None:
        """`domains` has each switch's, where each domain has a controller."""
        self._state = state
        self._version = -1
        self._graph: dict[str, dict[str, float]] = {}
        self._closed: set[str] = set()
        self._searches: Searches | None = None
        self._parts: dict[str, frozenset[str]] = {}
        self._full: dict[str, float] = {}
        self._domains = domains
        self.drains = state.drains if drains is None else drains
        self._healed = False

    def supposing(self, drains: Collection[Place], healed: bool = False) -> "Paths":
        """The paths that there would be with these drains, and if `healed`, with all that is down working again."""
        other = Paths(self._state, self._domains, drains)
        other._full, other._healed = self._full, healed
        return other

    @property
    def graph(self) -> Graph:
        state = self._state
        if self._version != state.version:
            self._version, self._searches, self._parts = state.version, None, {}
            self._closed = {place[0] for place in self.drains if len(place) == 1}
            self._graph = {a: {} for a in state.neighbours}
            for a, others in state.neighbours.items():
                for b in others:
                    for link in state.cables(a, b):
                        if (self._healed or state.works(link)) and not state.is_drained(link, self.drains):
                            self._graph[a][b] = min(weight_of(state, link), self._graph[a].get(b, math.inf))
        return self._graph

    def is_open(self, switches: Path) -> bool:
        graph = self.graph
        return all(b in graph.get(a, ()) for a, b in pairwise(switches)) and self._closed.isdisjoint(switches[1:-1])

    def open_hops(self, a: str, b: str) -> list[Hop]:
        """From a switch to its neighbour: one for each cable that traffic may take."""
        return [self._state.hop(link, a) for link in self._state.open_cables(a, b, self.drains)]

    def cabled(
        self, path: Path, rank: Callable[[Hop], tuple[bool, ...]] = lambda hop: (), flows_on: Counter[Hop] | None = None
    ) -> Path:
        """Chooses a cable wherever the path names none: the lowest in `rank`, and then the one that has the fewest
        flows for its capacity.
        """
        state, found = self._state, path[:1]
        counts = state.flows_on if flows_on is None else flows_on

        def order(hop: Hop) -> tuple[float, ...]:
            return *rank(hop), (counts[hop] + 1) / (state.capacity.get((min(hop), max(hop))) or UNKNOWN_MBPS)

        for hop in hops_of(path):
            if len(cables := state.cables(*hop)) > 1 or any(link.further for link in cables):
                hop = min(self.open_hops(*hop), key=order, default=hop)
            found += along(hop)[1:]
        return state.canonical(found)

    def _fewest_flows(self, a: str, b: str) -> int:
        state = self._state
        if len(state.cables(a, b)) == 1:
            return state.flows_on[a, b]
        return min((state.flows_on[hop] for hop in self.open_hops(a, b)), default=0)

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
        self._routing()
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
        self._full = {switch: when for switch, when in self._full.items() if now - when < timing.FULL_TABLE}
        return self._full

    def note_full(self, error: WriteError) -> None:
        if error.switch not in self.full:
            log.warning("%s; new flows go round it where they can", error)
            self._full[error.switch] = clock.now()

    def tree(self, source: str) -> Mapping[str, str]:
        """Each switch's predecessor on its shortest path from `source`."""
        return self._routing().parents(source)

    def shortest(self, src: str, dst: str, weight: Weight | None = None) -> Path | None:
        return self._routing().shortest(src, dst, weight)

    def through(self, src: str, waypoints: Path, dst: str, weight: Weight | None = None) -> Path | None:
        """A short path that passes the waypoints in order. None if none is found."""
        inner = [switch for switch in waypoints if switch not in (src, dst)]

        def shortest(first: str, last: str, avoided: frozenset[str]) -> Path | None:
            def cost(a: str, b: str, plain: float) -> float | None:
                return None if b in avoided else weight(a, b, plain) if weight else plain

            return self.shortest(first, last, cost)

        if inner and (src == dst or any((switch,) in self.drains for switch in inner)):
            return None
        path = path_through((src, *inner, dst), shortest) if inner else self.shortest(src, dst, weight)
        return None if path is None or misses(path, waypoints) else path

    def round_link(self, a: str, b: str) -> Path | None:
        return self._routing().round_link(a, b)

    def _routing(self) -> Searches:
        graph = self.graph
        self._searches = self._searches or Searches(graph, self._closed)
        return self._searches

    def for_new_flow(self, src: str, dst: str, reverse: Path | None) -> Path | None:
        """`reverse` is the path of the opposite direction, if that is installed."""
        full, reverse = self.full, reverse and switches_of(reverse)
        if src in full or dst in full:
            return None
        path = self.shortest(src, dst) if reverse else self._routing().least_used(src, dst, self._fewest_flows)
        if path and self._domains and self._domains[src] != self._domains[dst] and not full:
            across = two_layer_path(self.graph, self._domains, src, dst)
            if across and self.is_open(across) and not self._as_good(path, across):
                return across
        if path is None or (set(full).isdisjoint(path[1:-1]) and reverse in (None, path[::-1])):
            return path
        back = dict(pairwise(reverse or ()))
        on_reverse = set(reverse or ())

        def weight(here: str, there: str, plain: float) -> float | None:
            # Of the four rules that a link needs, only the two of the opposite direction can exist already.
            present = ((here in on_reverse) + (back.get(there) == here)) / 4
            return None if there in full else plain - BETA * present

        return self.shortest(src, dst, weight)

    def _as_good(self, path: Path, across: Path) -> bool:
        """Whether `path` is an equal of the two-layer route: as many links, and as many changes of domain."""
        domains = self._domains or {}
        changes = [sum(domains[a] != domains[b] for a, b in pairwise(each)) for each in (path, across)]
        return len(path) == len(across) and changes[0] == changes[1]
