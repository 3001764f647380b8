"""DSRSU's algorithm 1: largest flow first, onto the widest of its paths that the switches have time for.

Departures from the paper:
- As printed, the algorithm goes on to assign a flow again. Here it stops at the first path that it assigns.
- It leaves the feasible paths open. Here they are a few short ones, and the present path, which costs no write.
"""

from controller.te.candidates import Candidates
from controller.te.problem import Problem, Settings
from controller.te.routing import Routing
from topo.progress import track

DEADLINE = 2.0  # the paper's T0
PATHS = 8  # candidates for each flow; the paper gives no number


def choose(problem: Problem, settings: Settings, give_back: bool = True) -> Routing:
    network, routing = problem.network, Routing(problem)
    candidates = Candidates(network, PATHS)
    left = (network.capacity - routing.load[: len(network.ends)]).tolist()
    for flow in track(problem.largest_first(), "moving flows"):
        mbps, present = problem.mbps[flow], problem.start[flow]
        if not mbps or not routing.can_move(flow):
            continue
        paths = [present, *candidates.between(present[0], present[-1])]
        width = {path: min(left[arc] for arc in network.arcs(path)) for path in paths}
        for path in sorted(width, key=width.__getitem__, reverse=True):
            if path == present or mbps > settings.load_factor * width[path]:  # equation 2
                break
            if routing.allows(flow, path):  # equation 3
                routing.move(flow, path)  # equation 5
                for arc in network.arcs(path):  # equation 4
                    if give_back or arc not in network.arcs(present):
                        left[arc] -= mbps
                for arc in network.arcs(present) if give_back else ():  # equation 6
                    left[arc] += mbps
                break
    return routing
