"""A path for each flow, with running totals of the load and of the writes that it takes to get there."""

from collections.abc import Sequence

import numpy as np

from controller.te.dijkstra import Path
from controller.te.network import Vector
from controller.te.problem import Problem

ROUNDING = 1e-9  # running totals drift by less than this


class Routing:
    def __init__(self, problem: Problem, paths: Sequence[Path] | None = None) -> None:
        self.problem = problem
        self.paths = list(problem.start if paths is None else paths)
        self.seconds = np.zeros(len(problem.network.names))
        self.inserts = np.zeros(len(problem.network.names))
        self.moved = 0
        load = problem.idle_load().tolist()
        for flow, path in enumerate(self.paths):
            for index, mbps in problem.footprint(flow, path).items():
                load[index] += mbps
            self._count_writes(flow, path, 1)
        self.load: Vector = np.array(load, dtype=float)

    def _count_writes(self, flow: int, path: Path, sign: int) -> None:
        if path != self.problem.start[flow]:
            self.moved += sign
            for switch, seconds, is_insert in self.problem.writes(flow, path):
                self.seconds[switch] += sign * seconds
                self.inserts[switch] += sign * is_insert

    def move(self, flow: int, path: Path) -> None:
        for sign, route in ((-1, self.paths[flow]), (1, path)):
            for index, mbps in self.problem.footprint(flow, route).items():
                self.load[index] += sign * mbps
            self._count_writes(flow, route, sign)
        self.paths[flow] = path

    def allows(self, flow: int, path: Path) -> bool:
        """Whether this move would keep the deadline, the number of moves, the table sizes and the links' ceilings."""
        problem = self.problem
        if problem.ceiling is not None:
            entered = set(problem.network.arcs(path)).difference(problem.network.arcs(self.paths[flow]))
            if any(self.load[arc] + problem.mbps[flow] > problem.ceiling[arc] + ROUNDING for arc in entered):
                return False
        return self._can_write(flow, path)

    def can_move(self, flow: int) -> bool:
        """A quick test before searching: every new path needs a write at both of its ends."""
        path = self.paths[flow]
        return self._can_write(flow, (path[-1], path[0]))

    def _can_write(self, flow: int, path: Path) -> bool:
        problem, present = self.problem, self.paths[flow]
        has_moved = present != problem.start[flow]
        if not has_moved and path != present and self.moved >= problem.max_moves:
            return False
        return all(
            self.seconds[switch] + seconds <= problem.deadline + ROUNDING
            and self.inserts[switch] + is_insert <= problem.free_entries[switch]
            for switch, seconds, is_insert in problem.writes(flow, path)
            if not (has_moved and switch in present)  # those writes are counted already
        )

    def within_limits(self) -> bool:
        problem = self.problem
        return bool(
            self.expected_seconds() <= problem.deadline + ROUNDING
            and self.moved <= problem.max_moves
            and (self.inserts <= problem.free_entries).all()
            and (problem.ceiling is None or (self.load[: len(problem.ceiling)] <= problem.ceiling + ROUNDING).all())
        )

    def utilisation(self) -> Vector:
        capacity = self.problem.network.capacity
        return self.load[: len(capacity)] / capacity

    def controller_load(self) -> Vector:
        return self.load[len(self.problem.network.ends) :]

    def peak(self) -> float:
        return float(self.utilisation().max(initial=0.0))

    def bottleneck(self) -> tuple[str, str] | None:
        return self.problem.network.arc_name(int(self.utilisation().argmax())) if self.peak() > 0 else None

    def cost(self) -> float:
        return float(self.problem.cost(self.load))

    def expected_seconds(self) -> float:
        """Switches write in parallel, so the busiest one decides."""
        return round(float(self.seconds.max(initial=0.0)), 9)
