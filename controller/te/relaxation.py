"""The linear relaxation, in which flows may split: solved by generating paths, and a lower bound on any routing."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from controller.te.dijkstra import Path, grow
from controller.te.network import Vector
from controller.te.problem import Problem
from controller.te.program import Program
from controller.te.routing import Routing

ROUNDS = 40
TOLERANCE = 1e-4
STEER = 1e-2


def generate_paths(program: Program, flows: Iterable[int], enough: float = 0.0) -> float:
    """Adds paths for `flows` until none would help, and leaves the program solved.

    Returns a bound that holds however early this stops: whatever the prices of the arcs, the traffic must pay at
    least for its cheapest paths, and the capacity at peak utilisation must be worth that much. It is a bound on the
    peak, and stops the search once it reaches the objective or `enough`; it is 0 if there are domains.
    """
    problem, network = program.problem, program.problem.network
    flows = list(flows)
    fixed = Routing(problem).load
    for flow in flows:
        fixed[network.arcs(problem.start[flow])] -= problem.mbps[flow]
    bound = 0.0
    objective = program.relax()
    for _ in range(ROUNDS):
        price = program.arc_prices()
        if objective <= 0 or not price.any():
            break
        if problem.control is None:
            paid = fixed @ price + _least_payment(problem, flows, price)
            bound = max(bound, float(paid / (price @ network.capacity)))
            if bound >= (1 - TOLERANCE) * min(objective, enough or inf):
                break
        # Most arcs have no price. Among those, prefer the emptier, or each round would only shift the bottleneck.
        steer = (0.05 + (program.utilisation() / objective) ** 4) * price[price > 0].mean()
        for strength in (STEER, 1e-7):
            options = _cheapest(problem, flows, price, price + strength * steer)
            if program.offer(option for option in options if program.improves(*option)):
                break
        else:
            break
        objective = program.relax()
    return bound


def _by_source(problem: Problem, flows: Sequence[int]) -> dict[int, list[int]]:
    groups = defaultdict(list)
    for flow in flows:
        groups[problem.start[flow][0]].append(flow)
    return groups


def _least_payment(problem: Problem, flows: Sequence[int], price: Vector) -> float:
    weight, paid = price.tolist(), 0.0
    for src, group in _by_source(problem, flows).items():
        distance = grow(problem.network.exits, weight, src).distance
        paid += sum(problem.mbps[flow] * distance[problem.start[flow][-1]] for flow in group)
    return paid


def _cheapest(problem: Problem, flows: Sequence[int], price: Vector, steered: Vector) -> list[tuple[int, Path]]:
    weight = steered.tolist()
    if problem.control:
        return [(flow, path) for flow in flows for path in problem.cheapest_paths(flow, weight)]
    priced = set(np.flatnonzero(price).tolist())
    paying = [flow for flow in flows if not priced.isdisjoint(problem.network.arcs(problem.start[flow]))]
    options = []
    for src, group in _by_source(problem, paying).items():
        tree = grow(problem.network.exits, weight, src)
        options += [(flow, tree.path_to(problem.start[flow][-1])) for flow in group]
    return options


def lower_bound(routing: Routing) -> float:
    """A peak utilisation that no routing can beat, even with split flows and no limits. `routing` speeds it up."""
    problem, network = routing.problem, routing.problem.network
    mbps: dict[tuple[int, int], float] = defaultdict(float)
    used: dict[tuple[int, int], list[Path]] = defaultdict(list)
    for flow in problem.largest_first():
        path = routing.paths[flow]
        mbps[path[0], path[-1]] += problem.mbps[flow]
        used[path[0], path[-1]].append(path)
    pairs = replace(
        problem,
        mbps=list(mbps.values()),
        start=[paths[0] for paths in used.values()],
        background=problem.idle_load()[: len(network.ends)],
        free_entries=np.full(len(network.names), inf),
        deadline=inf,
        max_moves=inf,
        control=None,
    )
    if not network.ends:
        return 0.0
    program = Program(pairs)
    program.offer((pair, path) for pair, paths in enumerate(used.values()) for path in paths)
    return min(generate_paths(program, range(len(mbps)), routing.peak()), routing.peak())
