"""GRSU, as the DSRSU paper describes it: the same selection, but a flow keeps the capacity of the path it leaves."""

from controller.te.methods import dsrsu
from controller.te.problem import Problem, Settings
from controller.te.routing import Routing


def choose(problem: Problem, settings: Settings) -> Routing:
    return dsrsu.choose(problem, settings, give_back=False)
