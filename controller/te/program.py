"""Routing as a linear or an integer program for HiGHS, over a growing pool of paths.

A column says what changes if one flow leaves its starting path for another. A flow that has no column costs the solver
nothing, which is what lets it handle tens of thousands.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import inf
from typing import Any, cast

import highspy
import numpy as np

from controller.te.control import ControlModel
from controller.te.dijkstra import Path
from controller.te.network import NO_LOAD, Vector
from controller.te.problem import Problem
from controller.te.routing import Routing
from topo.errors import HitlessError, InputError
from topo.progress import job

PEAK, BUSIEST, IDLEST, FIRST_PATH = range(4)  # columns: the peak, two controllers' loads, and then the paths
UNIT = 1000.0  # the starting objective, in the solver's units: well clear of its tolerances
# A short search gains less from restarts and from trying branches out than it pays for them.
SEARCH = {"mip_max_nodes": 50, "mip_allow_restart": False, "mip_pscost_minreliable": 0, "simplex_strategy": 1}


class Program:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.columns: dict[tuple[int, Path], int] = {}
        self.pivots = 0
        self._choice_row: dict[int, int] = {}
        self._highs: Any = cast(Any, highspy).Highs()  # only partly typed
        self._highs.setOptionValue("output_flag", False)
        start = Routing(problem)
        model = problem.control.model if problem.control else ControlModel(alpha=0.0)
        arcs, domains = len(problem.network.ends), len(start.controller_load())
        self._unit = UNIT / (start.cost() if start.cost() > NO_LOAD else 1.0)
        self._scale = self._unit / np.concatenate([problem.network.capacity, np.full(domains, model.capacity)])
        # Rows: arcs, controllers against the busiest, controllers against the idlest, seconds, inserts, moves.
        self._seconds_row = arcs + 2 * domains
        self._inserts_row = self._seconds_row + len(start.seconds)
        self._moves_row = self._inserts_row + len(start.seconds)
        level = start.load * self._scale
        deadlines = np.full(len(start.seconds), problem.deadline * UNIT)
        self._upper = np.concatenate([-level, level[arcs:], deadlines, problem.free_entries, [problem.max_moves]])
        self._add_rows(self._upper)
        self._objective = np.array([1 - model.alpha, model.alpha, -model.alpha])
        self._add_columns(
            self._objective,
            inf,
            [
                dict.fromkeys(range(arcs), -1.0),
                dict.fromkeys(range(arcs, arcs + domains), -1.0),
                dict.fromkeys(range(arcs + domains, arcs + 2 * domains), 1.0),
            ],
        )
        self._duals: list[float] = []

    def _add_rows(self, upper: Vector) -> None:
        nothing = np.zeros(0, dtype=np.int32)
        self._highs.addRows(len(upper), np.full(len(upper), -inf), upper, 0, nothing, nothing, np.zeros(0))

    def _add_columns(self, cost: Vector, upper: float, columns: Sequence[dict[int, float]]) -> None:
        starts = np.cumsum([0, *map(len, columns)], dtype=np.int32)
        rows = np.array([row for column in columns for row in column], dtype=np.int32)
        values = np.array([value for column in columns for value in column.values()])
        count = len(columns)
        bounds = np.zeros(count), np.full(count, upper)
        if (
            self._highs.addCols(count, cost, *bounds, len(rows), starts[:-1], rows, values)
            == highspy.HighsStatus.kError
        ):
            raise InputError(
                "the largest rate is too many times the smallest capacity for the solver; check their units"
            )

    def _entries(self, flow: int, path: Path) -> dict[int, float]:
        problem, arcs = self.problem, len(self.problem.network.ends)
        change = problem.footprint(flow, path)
        for index, mbps in problem.footprint(flow, problem.start[flow]).items():
            change[index] = change.get(index, 0.0) - mbps
        entries = {index: mbps * self._scale[index] for index, mbps in change.items() if abs(mbps) > 1e-12}
        for index in [index for index in entries if index >= arcs]:
            entries[index + len(self._scale) - arcs] = -entries[index]
        limits = {self._moves_row: 1.0}
        for switch, seconds, is_insert in problem.writes(flow, path):
            limits[self._seconds_row + switch] = seconds * UNIT
            limits[self._inserts_row + switch] = float(is_insert)
        entries.update((row, value) for row, value in limits.items() if value and self._upper[row] < inf)
        if flow in self._choice_row:
            entries[self._choice_row[flow]] = 1.0
        return entries

    def offer(self, options: Iterable[tuple[int, Path]], move_cost: float = 0.0) -> int:
        """Adds (flow, path) pairs to the pool, and returns how many were new."""
        start = self.problem.start
        new = [(f, path) for f, path in dict.fromkeys(options) if path != start[f] and (f, path) not in self.columns]
        flows = list(dict.fromkeys(flow for flow, _ in new if flow not in self._choice_row))
        self._choice_row.update((flow, row) for row, flow in enumerate(flows, self._highs.getNumRow()))
        self._add_rows(np.ones(len(flows)))
        self.columns.update((option, column) for column, option in enumerate(new, self._highs.getNumCol()))
        self._add_columns(np.full(len(new), move_cost * UNIT), inf, [self._entries(*option) for option in new])
        return len(new)

    def require_move(self, flow: int) -> None:
        self._highs.changeRowBounds(self._choice_row[flow], 1.0, 1.0)

    def _run(self) -> None:
        # `threads` is left alone: the pool is the whole process's, and HiGHS refuses to run with any other size.
        if self._highs.run() == highspy.HighsStatus.kError:
            raise HitlessError(f"the solver failed: {self._highs.modelStatusToString(self._highs.getModelStatus())}")

    def relax(self) -> float:
        """Solves with flows free to split, and returns the objective."""
        self._run()
        self.pivots += self._highs.getInfo().simplex_iteration_count
        self._highs.setOptionValue("simplex_strategy", 4)  # new columns leave the basis feasible: go on with primal
        solution = self._highs.getSolution()
        self._duals = solution.row_dual
        return float(self._objective @ solution.col_value[:FIRST_PATH]) / self._unit

    def arc_prices(self) -> Vector:
        """What another Mbit/s on each arc would add to the objective of the last relaxation."""
        arcs = len(self.problem.network.ends)
        price: Vector = np.maximum(0.0, -np.array(self._duals[:arcs])) * self._scale[:arcs] / self._unit
        return price

    def utilisation(self) -> Vector:
        """Of each arc, in the last relaxation."""
        arcs, solution = len(self.problem.network.ends), self._highs.getSolution()
        level: Vector = np.array(solution.row_value[:arcs]) - self._upper[:arcs] + solution.col_value[PEAK]
        return np.maximum(level, 0.0) / self._unit

    def improves(self, flow: int, path: Path) -> bool:
        """Whether this column would lower the objective of the last relaxation."""
        if path == self.problem.start[flow] or (flow, path) in self.columns:
            return False
        return sum(self._duals[row] * value for row, value in self._entries(flow, path).items()) > 1e-6

    def shares(self) -> dict[int, dict[Path, float]]:
        """For each flow that has columns, the share of it on each path that the last solution uses."""
        values = self._highs.getSolution().col_value
        shares: dict[int, dict[Path, float]] = defaultdict(dict)
        for (flow, path), column in self.columns.items():
            if values[column] > 1e-6:
                shares[flow][path] = values[column]
        for flow, own in shares.items():
            if (rest := 1 - sum(own.values())) > 1e-6:
                own[self.problem.start[flow]] = rest
        return shares

    def count_moves(self, ceiling: float) -> None:
        """From here on, minimises the flows moved, with the objective held to `ceiling`."""
        self._highs.addRow(
            -inf, ceiling * self._unit, FIRST_PATH, np.arange(FIRST_PATH, dtype=np.int32), self._objective
        )
        cost = np.concatenate([np.zeros(FIRST_PATH), np.ones(len(self.columns))])
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def solve(self, known: Routing, gap: float, seconds: float) -> Routing:
        """The best routing with one path a flow that a bounded search finds, starting from one in the pool."""
        highs, count = self._highs, len(self.columns)
        columns = np.arange(FIRST_PATH, FIRST_PATH + count, dtype=np.int32)
        highs.changeColsIntegrality(count, columns, np.ones(count, dtype=np.uint8))
        for name, value in {**SEARCH, "mip_rel_gap": gap, "time_limit": seconds}.items():
            highs.setOptionValue(name, value)
        highs.setSolution(count, columns, np.array([float(known.paths[flow] == path) for flow, path in self.columns]))
        with job("solving the integer program"):
            self._run()
        if not highs.getSolution().value_valid:
            return known
        return self.rounded()

    def rounded(self) -> Routing:
        """Each flow on the path that has most of it in the last solution."""
        paths = list(self.problem.start)
        for flow, own in self.shares().items():
            paths[flow] = max(own, key=own.__getitem__)
        return Routing(self.problem, paths)
