"""The network in numbers: switches are indices, and each link is two arcs, 2n one way and 2n + 1 back."""

import statistics
from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import inf

import numpy as np
from numpy.typing import NDArray

from controller.te.dijkstra import Path, Tree, grow
from topo.errors import InputError
from topo.graph import Link

Vector = NDArray[np.float64]

ASSUMED_MBPS = 40_000.0  # for links of unknown capacity; the figure of the TLR paper
NO_LOAD = 1e-30  # a utilisation too small to divide by
HOP_MS = 1e-6  # so that of two paths with the same delay, the one with fewer hops wins


class Network:
    def __init__(self, links: Sequence[Link], switches: Iterable[str] = ()) -> None:
        self.names = list(dict.fromkeys([*switches, *(end for link in links for end in (link.a, link.b))]))
        self.number = {name: index for index, name in enumerate(self.names)}
        known = [link.delay_ms for link in links if link.delay_ms is not None]
        usual_delay = statistics.median(known) if known else 1.0
        self.ends: list[tuple[int, int]] = []
        self.delay: list[float] = []
        capacity: list[float] = []
        for link in links:
            if link.mbps is not None and not link.mbps > 0:
                raise InputError(f"link {link.a}-{link.b} has a capacity of {link.mbps:g} Mbit/s; it must be positive")
            a, b = self.number[link.a], self.number[link.b]
            self.ends += [(a, b), (b, a)]
            self.delay += 2 * [HOP_MS + (usual_delay if link.delay_ms is None else link.delay_ms)]
            capacity += 2 * [link.mbps or ASSUMED_MBPS]
        self.capacity: Vector = np.array(capacity, dtype=float)
        self.tail, self.head = np.array(self.ends, dtype=np.intp).reshape(-1, 2).T
        self.arc = {ends: arc for arc, ends in enumerate(self.ends)}
        self.exits: list[list[tuple[int, int]]] = [[] for _ in self.names]
        for (a, b), arc in self.arc.items():
            self.exits[a].append((b, arc))
        self._trees: dict[int, Tree] = {}
        self._arcs: dict[Path, list[int]] = {}

    def arcs(self, path: Path) -> list[int]:
        if path not in self._arcs:
            self._arcs[path] = [self.arc[hop] for hop in pairwise(path)]
        return self._arcs[path]

    def tree(self, src: int) -> Tree:
        """The least-delay paths from a switch."""
        if src not in self._trees:
            self._trees[src] = grow(self.exits, self.delay, src)
        return self._trees[src]

    def least_delay(self, src: int, dst: int) -> Path | None:
        tree = self.tree(src)
        return tree.path_to(dst) if tree.distance[dst] < inf else None

    def named(self, path: Path) -> tuple[str, ...]:
        return tuple(self.names[switch] for switch in path)

    def arc_name(self, arc: int) -> tuple[str, str]:
        a, b = self.ends[arc]
        return self.names[a], self.names[b]
