"""The baseline: every flow on its least-delay path."""

from math import isclose

from controller.te.pairs import cheapest_between
from controller.te.problem import Problem, Settings
from controller.te.routing import Routing


def choose(problem: Problem, settings: Settings) -> Routing:
    network, paths = problem.network, []
    ways = cheapest_between(network.exits, network.delay, [(path[0], path[-1]) for path in problem.start])
    for path in problem.start:
        delay, shortest = ways[path[0], path[-1]]
        # Where paths tie, a flow stays on the one it has.
        stays = isclose(sum(network.delay[arc] for arc in network.arcs(path)), delay, rel_tol=1e-12)
        paths.append(path if stays else shortest)
    return Routing(problem, paths)
