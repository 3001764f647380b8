"""The default: the lowest objective with one path a flow, then the fewest flows moved.

Local search does it at any size. Where its answer is not plainly the best and the flows are few enough, a linear
program finds better paths, and an integer program chooses among them.
"""

from collections import defaultdict
from collections.abc import Iterator
from math import inf

import numpy as np

from controller.te.candidates import Candidates
from controller.te.descent import bring_home, descend, take_back
from controller.te.dijkstra import Path
from controller.te.forced import forced_peak
from controller.te.network import Vector
from controller.te.problem import Problem, Settings
from controller.te.routing import ROUNDING, Routing

MAX_SOLVED_FLOWS = 5000
MAX_INTEGER_COLUMNS = 1500
MAX_PIVOTS = 6000
LARGE_FLOWS = 30  # the integer program gets further paths for so many of the largest flows
SPARE_PATHS = 6  # for each of those
DEAR_ARCS = 4  # it also gets ways round so many arcs, those with the highest prices in the linear program
FLOWS_AN_ARC = 100  # for so many flows on each of those
GAP = 0.002  # how close to the optimum is close enough
PHI_GAP = 2e-5  # one request is a small share of Φ
MOVES_GAP = 0.05  # likewise, for the number of moves


def choose(problem: Problem, settings: Settings) -> Routing:
    given = Routing(problem)
    # Keeping every flow within its domain can cost more than all else gains. Then those that stray may stay.
    for strict in (True, False) if any(map(problem.strays, problem.start)) else (False,):
        routing = Routing(problem)
        if strict:
            bring_home(routing)
        descend(routing)
        take_back(routing)
        if len(problem.mbps) <= MAX_SOLVED_FLOWS and not _plainly_best(routing):
            routing = _solve(routing, settings.solver_seconds)
        if routing.cost() < given.cost() * (1 - ROUNDING):
            return routing
    return given


def _plainly_best(routing: Routing) -> bool:
    """Whether at most one move reached a peak that one flow forces, or the links of a first or last switch."""
    problem, network = routing.problem, routing.problem.network
    if routing.cost() == 0:
        return True
    if problem.control or routing.moved > 1:
        return False
    rates = defaultdict(list)
    for mbps, path in zip(problem.mbps, problem.start, strict=True):
        rates[path[0], "out"].append(mbps)
        rates[path[-1], "in"].append(mbps)
    floor = forced_peak(problem)
    for (switch, _), own in rates.items():
        floor = max(floor, sum(own) / sum(network.capacity[arc] for _, arc in network.exits[switch]))
    return bool(routing.peak() <= floor * (1 + GAP))


def _solve(routing: Routing, seconds: float) -> Routing:
    from controller.te.program import Program
    from controller.te.relaxation import generate_paths

    problem, flows = routing.problem, routing.problem.largest_first()
    program = Program(problem)
    program.offer(enumerate(routing.paths))
    for flow in flows:
        if routing.paths[flow] != problem.start[flow] and problem.strays(problem.start[flow]):
            program.require_move(flow)
    generate_paths(program, flows, MAX_PIVOTS)
    if len(program.columns) > MAX_INTEGER_COLUMNS:
        return _better(routing, _approach(program.rounded()))
    gap = PHI_GAP if problem.control else GAP
    if routing.cost() > program.relax() * (1 + gap) or routing.moved > 1:
        program.offer(_spare_paths(routing, program.arc_prices()))
        routing = _better(routing, program.solve(routing, gap, seconds))
    if routing.moved > 1:
        program.count_moves(routing.cost() * (1 + ROUNDING))
        routing = _better(routing, program.solve(routing, MOVES_GAP, seconds))
    return routing


def _approach(target: Routing) -> Routing:
    """Rounding can break a limit and leaves links uneven: makes the moves that fit, then searches on from there."""
    routing = Routing(target.problem)
    for flow in target.problem.largest_first():
        if routing.allows(flow, target.paths[flow]):
            routing.move(flow, target.paths[flow])
    descend(routing)
    return routing


def _spare_paths(routing: Routing, price: Vector) -> Iterator[tuple[int, Path]]:
    """Whole flows need more choice than split ones: other paths for the largest, and ways round the dearest arcs."""
    problem, network = routing.problem, routing.problem.network
    flows, candidates = problem.largest_first(), Candidates(network, SPARE_PATHS)
    crowding = 0.05 + (routing.utilisation() / routing.peak()) ** 4

    def avoiding(flow: int, arc: int) -> list[tuple[int, Path]]:
        weight = crowding.tolist()
        weight[arc] = inf
        return [(flow, path) for path in problem.cheapest_paths(flow, weight)]

    for flow in flows[:LARGE_FLOWS]:
        present = routing.paths[flow]
        if problem.control is None:
            yield from ((flow, path) for path in candidates.between(present[0], present[-1]))
            continue
        # Most short paths would break the rules of domains.
        for path in dict.fromkeys([present, *problem.cheapest_paths(flow, network.delay)]):
            yield flow, path
            for arc in network.arcs(path):
                yield from avoiding(flow, arc)
    for arc in np.argsort(-price, kind="stable")[: min(DEAR_ARCS, np.count_nonzero(price))].tolist():
        users = [flow for flow in flows if arc in network.arcs(routing.paths[flow]) + network.arcs(problem.start[flow])]
        for flow in users[:FLOWS_AN_ARC]:
            yield from avoiding(flow, arc)


def _better(known: Routing, found: Routing) -> Routing:
    """The solver works to a tolerance, so its answer is checked before it replaces ours."""
    if not found.within_limits() or found.cost() > known.cost() * (1 + 2 * ROUNDING):
        return known
    take_back(found)
    return found if found.cost() < known.cost() * (1 - ROUNDING) or found.moved < known.moved else known
