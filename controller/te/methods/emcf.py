"""EMCF, as the DSRSU paper describes it: multi-commodity flow for the elephants, however long the update takes."""

from dataclasses import replace
from math import ceil, inf

import numpy as np

from controller.te.problem import Problem, Settings
from controller.te.routing import Routing

ELEPHANTS = 0.2  # the share of the flows, largest first


def choose(problem: Problem, settings: Settings) -> Routing:
    from controller.te.program import Program
    from controller.te.relaxation import generate_paths

    unlimited = np.full(len(problem.network.names), inf)
    program = Program(replace(problem, deadline=inf, max_moves=inf, free_entries=unlimited, control=None))
    generate_paths(program, problem.largest_first()[: ceil(ELEPHANTS * len(problem.mbps))])
    return Routing(problem, program.rounded().paths)
