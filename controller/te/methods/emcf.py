"""EMCF, as the DSRSU paper describes it: multi-commodity flow for the elephants, however long the update takes.

A flow has one path here, so one that the solution splits goes where its largest share went.
"""

from dataclasses import replace
from math import ceil

from controller.te.dijkstra import Path, cheapest
from controller.te.problem import Problem, Settings
from controller.te.routing import Routing
from topo.progress import track

ELEPHANTS = 0.2  # the share of the flows, largest first


def choose(problem: Problem, settings: Settings) -> Routing:
    """An elephant stays where it is unless moving it lowers the peak."""
    from controller.te.program import Program
    from controller.te.relaxation import generate_paths

    program = Program(problem.unlimited())
    generate_paths(program, elephants(problem))
    return Routing(problem, program.rounded().paths)


def choose_anew(problem: Problem, settings: Settings) -> Routing:
    """As published: where an elephant goes does not depend on where it is."""
    problem_anew = replace(problem, start=_spread(problem.unlimited()))
    return Routing(problem, choose(problem_anew, settings).paths)


def elephants(problem: Problem) -> list[int]:
    return problem.largest_first()[: ceil(ELEPHANTS * len(problem.mbps))]


def _spread(problem: Problem) -> list[Path]:
    """The solver's starting point: among the mice, each elephant in turn takes the least loaded path."""
    network, paths, large = problem.network, list(problem.start), elephants(problem)
    load = problem.background.copy()
    for mouse in problem.largest_first()[len(large) :]:
        load[network.arcs(paths[mouse])] += problem.mbps[mouse]
    capacity = network.capacity.tolist()
    weight = (load / network.capacity + 1e-9).tolist()  # of empty links, the fewest
    for flow in track(large, "placing large flows"):
        paths[flow] = cheapest(network.exits, weight, paths[flow][0], paths[flow][-1:]) or paths[flow]
        for arc in network.arcs(paths[flow]):
            weight[arc] += problem.mbps[flow] / capacity[arc]
    return paths
