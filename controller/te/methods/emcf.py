"""EMCF, as the DSRSU paper describes it: multi-commodity flow for the elephants, however long the update takes."""

from math import ceil

from controller.te.problem import Problem, Settings
from controller.te.routing import Routing

ELEPHANTS = 0.2  # the share of the flows, largest first


def choose(problem: Problem, settings: Settings) -> Routing:
    from controller.te.program import Program
    from controller.te.relaxation import generate_paths

    program = Program(problem.unlimited())
    generate_paths(program, problem.largest_first()[: ceil(ELEPHANTS * len(problem.mbps))])
    return Routing(problem, program.rounded().paths)
