"""The baseline: every flow on its least-delay path."""

from math import isclose

from controller.te.problem import Problem, Settings
from controller.te.routing import Routing


def choose(problem: Problem, settings: Settings) -> Routing:
    network, paths = problem.network, []
    for path in problem.start:
        tree = network.tree(path[0])
        # Where paths tie, a flow stays on the one it has.
        stays = isclose(sum(network.delay[arc] for arc in network.arcs(path)), tree.distance[path[-1]], rel_tol=1e-12)
        paths.append(path if stays else tree.path_to(path[-1]))
    return Routing(problem, paths)
