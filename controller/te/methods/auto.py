"""The default: the lowest objective with one path a flow, then the fewest flows moved.

Local search does it at any size. Where its answer is not plainly the best and the flows are few enough, an integer
program goes on from there.
"""

from collections import defaultdict
from collections.abc import Iterator
from math import inf

import numpy as np

from controller.te.candidates import Candidates
from controller.te.descent import bring_home, descend, take_back
from controller.te.dijkstra import Path
from controller.te.network import Vector
from controller.te.problem import Problem, Settings
from controller.te.routing import ROUNDING, Routing

MAX_EXACT_FLOWS = 600
LARGE_FLOWS = 30
DEAR_ARCS = 4
SPARE_PATHS = 6
GAP = 0.002  # how close to the optimum is close enough
PHI_GAP = 2e-5  # one request is a small share of Φ
MOVES_GAP = 0.05
NODES = 50  # of branch and bound


def choose(problem: Problem, settings: Settings) -> Routing:
    given, routing = Routing(problem), Routing(problem)
    bring_home(routing)
    descend(routing)
    take_back(routing)
    if len(problem.mbps) <= MAX_EXACT_FLOWS and not _plainly_best(routing):
        routing = _solve(routing)
    return routing if routing.cost() < given.cost() * (1 - ROUNDING) else given


def _plainly_best(routing: Routing) -> bool:
    """Whether at most one move reached a peak that the links of some flow's first or last switch dictate."""
    problem, network = routing.problem, routing.problem.network
    if problem.control or routing.moved > 1:
        return False
    rates = defaultdict(list)
    for mbps, path in zip(problem.mbps, problem.start, strict=True):
        rates[path[0], "out"].append(mbps)
        rates[path[-1], "in"].append(mbps)
    floor = (problem.background / network.capacity).max()
    for (switch, _), own in rates.items():
        capacity = network.capacity[network.tail == switch]
        floor = max(floor, max(own) / capacity.max(), sum(own) / capacity.sum())
    return bool(routing.peak() <= floor * (1 + GAP))


def _solve(routing: Routing) -> Routing:
    from controller.te.program import Program
    from controller.te.relaxation import generate_paths

    problem, flows = routing.problem, routing.problem.largest_first()
    program = Program(problem)
    program.offer(enumerate(routing.paths))
    for flow in flows:
        if routing.paths[flow] != problem.start[flow] and problem.strays(problem.start[flow]):
            program.require_move(flow)
    generate_paths(program, flows)
    gap = PHI_GAP if problem.control else GAP
    if routing.cost() > program.relax() * (1 + gap) or routing.moved > 1:
        program.offer(_spare_paths(routing, program.arc_prices()))
        routing = _better(routing, program.solve(routing, gap, NODES))
    if routing.moved > 1:
        program.count_moves(routing.cost() * (1 + ROUNDING))
        routing = _better(routing, program.solve(routing, MOVES_GAP, NODES))
    return routing


def _spare_paths(routing: Routing, price: Vector) -> Iterator[tuple[int, Path]]:
    """Whole flows need more choice than split ones: short paths for the largest, and ways round the dearest arcs."""
    problem, network = routing.problem, routing.problem.network
    flows, candidates = problem.largest_first(), Candidates(network, SPARE_PATHS)
    for flow in flows[:LARGE_FLOWS]:
        if problem.control:
            paths = problem.cheapest_paths(flow, network.delay)
        else:
            paths = candidates.between(problem.start[flow][0], problem.start[flow][-1])
        yield from ((flow, path) for path in paths)
    for arc in np.argsort(-price, kind="stable")[: min(DEAR_ARCS, np.count_nonzero(price))]:
        weight = 0.05 + (routing.utilisation() / routing.peak()) ** 4
        weight[arc] = inf
        for flow in flows:
            if arc in network.arcs(routing.paths[flow]) or arc in network.arcs(problem.start[flow]):
                yield from ((flow, path) for path in problem.cheapest_paths(flow, weight.tolist()))


def _better(known: Routing, found: Routing) -> Routing:
    """The solver works to a tolerance, so its answer is checked before it replaces ours."""
    if not found.within_limits() or found.cost() > known.cost() * (1 + 2 * ROUNDING):
        return known
    take_back(found)
    return found if found.cost() < known.cost() * (1 - ROUNDING) or found.moved < known.moved else known
