"""TLR: flow after flow, through the domains with the least loaded controllers and over the least loaded links.

It picks domains without regard to the links between them, as published, and so can raise the peak.

Departures from the paper:
- Each direction of a link has its own load and capacity, since links are full duplex.
- Equations 7 and 14, as printed, give every controller the same load. Here a request counts at each entry to a domain,
  and only for the controller that gets it.
- Equations 15 and 21 make Φ infinite for an overloaded link or controller, which would rank all such routings alike.
  Here an overload draws a warning.
- Algorithm 2 prunes without saying how, and assumes connected domains. Here it compares up to 12 sequences, at most one
  domain longer than the shortest, and each piece of a split domain counts as a domain.
- Algorithm 3 weighs a link by its traffic. Here it is by utilisation, which is the same for the paper's equal links.
"""

import random
from collections.abc import Iterator, Sequence

from controller.te.dijkstra import Path
from controller.te.problem import Problem, Settings
from controller.te.routing import Routing
from controller.te.two_layer import Crossing
from topo.progress import track

RUNS = 10  # the outcome depends on the order of the flows, so the paper keeps the best of several


def choose(problem: Problem, settings: Settings) -> Routing:
    routings = runs(problem, settings.seed)
    return min((next(routings) for _ in track(range(RUNS), "routing")), key=Routing.cost)


def runs(problem: Problem, seed: int) -> Iterator[Routing]:
    """One routing after another, each for a new order of the flows; those within a domain always go first."""
    assert problem.control
    domain_of, shuffler = problem.control.domain_of, random.Random(seed)
    crosses = [domain_of[path[0]] != domain_of[path[-1]] for path in problem.start]
    order = list(range(len(crosses)))
    while True:
        shuffler.shuffle(order)
        yield Routing(problem, _route(problem, sorted(order, key=crosses.__getitem__)))


def _route(problem: Problem, order: Sequence[int]) -> list[Path]:
    """Algorithm 4. A link's weight is its utilisation so far, with its delay to break ties."""
    assert problem.control
    network, layers = problem.network, problem.control.layers
    arcs = len(network.ends)
    controller = [arcs + problem.control.domain_of[members[0]] for members in layers.members]
    per_mbps = [*(1 / network.capacity).tolist(), *[1.0] * len(problem.control.domains)]
    weight = (problem.idle_load() * per_mbps).tolist()
    for arc, delay in enumerate(network.delay):
        weight[arc] += 1e-12 * delay
    paths = list(problem.start)
    for flow in order:
        src, dst = paths[flow][0], paths[flow][-1]
        crossing = _upper_route(layers.crossings(src, dst), [weight[index] for index in controller])
        paths[flow] = layers.follow(crossing, weight, src, dst) or paths[flow]
        for index, mbps in problem.footprint(flow, paths[flow]).items():
            weight[index] += mbps * per_mbps[index]
    return paths


def _upper_route(crossings: Sequence[Crossing], load: Sequence[float]) -> Crossing:
    """Algorithm 2, step 4: fewer domains and less load in all win; failing that, less load a domain."""
    best, least = crossings[0], sum(load[area] for area in crossings[0])
    for crossing in crossings[1:]:
        total = sum(load[area] for area in crossing)
        if (len(crossing) <= len(best) and total < least) or total / len(crossing) < least / len(best):
            best, least = crossing, total
    return best
