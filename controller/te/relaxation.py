"""The linear relaxation, in which flows may split: solved by generating paths, and a lower bound on any routing."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np
from numpy.typing import NDArray

from controller.te.dijkstra import Path
from controller.te.forced import forced_peak
from controller.te.network import Vector
from controller.te.pairs import cheapest_between
from controller.te.problem import Problem
from controller.te.program import Program
from controller.te.routing import Routing
from topo.progress import track

log = logging.getLogger(__name__)

ROUNDS = 60
TOLERANCE = 1e-4
BOUND_PIVOTS = 4000  # a few seconds on the largest programs
FAR = 0.9  # while the bound is below this share of the objective, paths are added generously


def generate_paths(program: Program, flows: Sequence[int], max_pivots: float = inf, floor: float = 0.0) -> float:
    """Adds paths for `flows` until none would help or the objective is down to `floor`. Leaves the program solved.

    Without domains, returns a bound on the peak that holds however early this stops: whatever the prices of the arcs,
    the traffic pays at least for its cheapest paths, and the capacity at peak utilisation must be worth that much.
    """
    problem, network = program.problem, program.problem.network
    fixed = Routing(problem).load
    for flow in flows:
        fixed[network.arcs(problem.start[flow])] -= problem.mbps[flow]

    bound = 0.0 if problem.control else _bound_at(problem, flows, fixed, 1 / network.capacity)
    objective = program.relax()
    for _ in track(range(ROUNDS), "solving the linear program"):
        price = program.arc_prices()
        if objective <= floor or not price.any():
            break
        if problem.control is None:
            bound = max(bound, _bound_at(problem, flows, fixed, price))
        if bound >= (1 - TOLERANCE) * objective or program.pivots > max_pivots:
            break
        fill = program.utilisation() / objective
        options = _improving(program, flows, price, fill)
        if not options:
            break
        program.offer(
            options + (_detours(problem, flows, fill) if problem.control is None and bound < FAR * objective else [])
        )
        objective = program.relax()
    return bound


def _ways(problem: Problem, flows: Sequence[int], weight: Vector) -> list[tuple[float, Path]]:
    """For each flow, the cost of its cheapest path, and that path."""
    pairs = [(problem.start[flow][0], problem.start[flow][-1]) for flow in flows]
    found = cheapest_between(problem.network.exits, weight.tolist(), pairs)
    return [found[pair] for pair in pairs]


def _bound_at(problem: Problem, flows: Sequence[int], fixed: Vector, price: Vector) -> float:
    ways = zip(flows, _ways(problem, flows, price), strict=True)
    paid = fixed @ price + sum(problem.mbps[flow] * cost for flow, (cost, _) in ways)
    return float(paid / (problem.network.capacity @ price))


def _cheapest(
    problem: Problem, flows: Sequence[int], crowded: NDArray[np.bool_], steered: Vector
) -> list[tuple[int, Path]]:
    if problem.control:
        tolls = problem.control.tolls(steered)
        weights = ((flow, (problem.mbps[flow] * steered + tolls).tolist()) for flow in flows)
        return [(flow, path) for flow, weight in weights for path in problem.cheapest_paths(flow, weight)]
    priced = set(np.flatnonzero(crowded).tolist())
    paying = [flow for flow in flows if not priced.isdisjoint(problem.network.arcs(problem.start[flow]))]
    return [(flow, path) for flow, (_, path) in zip(paying, _ways(problem, paying, steered), strict=True)]


def _improving(program: Program, flows: Sequence[int], price: Vector, fill: Vector) -> list[tuple[int, Path]]:
    """Paths that would lower the objective. Most arcs have no price; among those, the emptier are preferred."""
    steer = (0.05 + fill**4) * price[price > 0].mean()
    for strength in (1e-2, 1e-7):
        options = _cheapest(program.problem, flows, price > 0, price + strength * steer)
        if improving := [option for option in options if program.improves(*option)]:
            return improving
    return []


def _detours(problem: Problem, flows: Sequence[int], fill: Vector) -> list[tuple[int, Path]]:
    """Paths round all the nearly full arcs at once. Prices alone would relieve one arc a round."""
    weight, arcs = 0.05 + fill**4, problem.network.arcs
    options = _cheapest(problem, flows, fill > 0.8, weight)
    return [
        (flow, path)
        for flow, path in options
        if weight[arcs(path)].sum() < 0.8 * weight[arcs(problem.start[flow])].sum()
    ]


def lower_bound(routing: Routing) -> float:
    """A peak utilisation that no routing with one path a flow can beat, even with no limits. `routing` speeds it up."""
    forced = forced_peak(routing.problem)
    if forced >= (1 - TOLERANCE) * routing.peak():
        return min(forced, routing.peak())
    return max(forced, split_bound(routing, forced))


def split_bound(routing: Routing, floor: float = 0.0) -> float:
    """A peak utilisation that no routing can beat even with split flows. It is not refined if it is below `floor`."""
    problem, network = routing.problem, routing.problem.network
    if not problem.mbps:
        return routing.peak()
    mbps: dict[tuple[int, int], float] = defaultdict(float)
    used: dict[tuple[int, int], list[Path]] = defaultdict(list)
    for flow in problem.largest_first():
        path = routing.paths[flow]
        mbps[path[0], path[-1]] += problem.mbps[flow]
        used[path[0], path[-1]].append(path)
    pairs = replace(
        problem.unlimited(),
        mbps=list(mbps.values()),
        start=[paths[0] for paths in used.values()],
        background=problem.idle_load()[: len(network.ends)],
    )
    program = Program(pairs)
    program.offer((pair, path) for pair, paths in enumerate(used.values()) for path in paths)
    bound = generate_paths(program, range(len(mbps)), BOUND_PIVOTS, floor)
    if program.pivots > BOUND_PIVOTS and max(bound, floor) < 0.999 * program.relax():
        log.warning("the linear program was cut short: the lower bound holds, but the true gap may be smaller")
    return min(bound, routing.peak())
