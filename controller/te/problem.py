"""What a method is given: flows on their present paths, the limits of the update, and the objective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from controller.te.control import ControlPlane
from controller.te.dijkstra import Path, cheapest
from controller.te.network import Network, Vector
from controller.te.pairs import cheapest_between

PAPER_WRITE_TIMES = (0.005, 0.011)  # seconds an insert and a modify take on the hardware that DSRSU assumes


@dataclass(frozen=True, slots=True)
class Settings:
    """What tunes a method without changing the problem. The defaults are the papers'."""

    load_factor: float = 0.65  # DSRSU's λ
    seed: int = 0
    fireflies: int = 200
    iterations: int = 500
    orders: int = 1000  # runs of TLR from which DFA collects its routes
    solver_seconds: float = 20.0  # for each of auto's two searches, which normally end by their work, and so repeat


@dataclass(frozen=True, eq=False)
class Problem:
    """Load is one vector, in Mbit/s: an entry for each arc, followed by one for each controller."""

    network: Network
    mbps: Sequence[float]  # by flow
    start: Sequence[Path]  # by flow
    background: Vector  # by arc: load that cannot be moved
    insert_seconds: Vector  # by switch
    modify_seconds: Vector  # by switch
    free_entries: Vector  # by switch
    deadline: float = inf
    max_moves: float = inf
    control: ControlPlane | None = None
    ceiling: Vector | None = None  # by arc: load that may not be exceeded

    def unlimited(self) -> "Problem":
        """The same flows, with no limit on the update and no domains."""
        free_entries = np.full(len(self.network.names), inf)
        return replace(self, deadline=inf, max_moves=inf, free_entries=free_entries, control=None)

    def idle_load(self) -> Vector:
        """The load without any of the flows."""
        if self.control is None:
            return self.background.copy()
        return np.concatenate([self.background + self.control.standing_load(), np.zeros(len(self.control.domains))])

    def footprint(self, flow: int, path: Path) -> dict[int, float]:
        """What a flow on this path adds to the load."""
        if self.control is None:
            return dict.fromkeys(self.network.arcs(path), self.mbps[flow])
        use = dict(self.control.footprint(path))
        for arc in self.network.arcs(path):
            use[arc] = use.get(arc, 0.0) + self.mbps[flow]
        return use

    def writes(self, flow: int, path: Path) -> Iterator[tuple[int, float, bool]]:
        """The switch, the seconds, and whether it is an insert, for each write that moves a flow (DSRSU's eq. 1)."""
        old = self.start[flow]
        if path != old:
            held = set(old)
            for switch in path:
                is_insert = switch not in held
                yield switch, (self.insert_seconds if is_insert else self.modify_seconds)[switch], is_insert

    def cost(self, load: Vector) -> Vector:
        """The objective of one load, or of each row of many: peak utilisation, or Φ (equation 16) with domains."""
        arcs = len(self.network.ends)
        peak: Vector = (load[..., :arcs] / self.network.capacity).max(axis=-1, initial=0.0)
        if self.control is None:
            return peak
        model = self.control.model
        imbalance: Vector = np.ptp(load[..., arcs:], axis=-1) / model.capacity
        return model.alpha * imbalance + (1 - model.alpha) * peak

    def cheapest_paths(self, flow: int, weight: Sequence[float]) -> list[Path]:
        """The cheapest path for a flow; with domains, the cheapest for each sequence of domains that it may take."""
        src, dst = self.start[flow][0], self.start[flow][-1]
        if self.control is None:
            return [path for _, path in cheapest_between(self.network.exits, weight, [(src, dst)]).values()]
        views = [self.control.layers.corridor(way) for way in self.control.layers.crossings(src, dst)]
        return [path for exits in views if (path := cheapest(exits, weight, src, (dst,)))]

    def strays(self, path: Path) -> bool:
        return self.control is not None and self.control.strays(path)

    def largest_first(self) -> list[int]:
        return sorted(range(len(self.mbps)), key=lambda flow: -self.mbps[flow])
