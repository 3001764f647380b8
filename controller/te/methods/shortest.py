"""The baseline: every flow on its least-delay path."""

from controller.te.problem import Problem, Settings
from controller.te.routing import Routing


def choose(problem: Problem, settings: Settings) -> Routing:
    return Routing(problem, [problem.network.least_delay(path[0], path[-1]) or path for path in problem.start])
