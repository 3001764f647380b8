"""DFA: a discrete firefly search over the routes that TLR finds. A firefly is a route number for each flow.

The swarm's size and the other parameters are the paper's. Departures from it:
- One firefly of the first swarm is the best run of TLR, so that the search never ends above TLR. The rest are random.
- Equation 29 is drawn for each flow apart, where the paper does not say.
"""

import numpy as np
from numpy.typing import NDArray

from controller.te.dijkstra import Path
from controller.te.methods import tlr
from controller.te.network import Vector
from controller.te.problem import Problem, Settings
from controller.te.routing import Routing
from topo.progress import track

# Table 4 of the paper.
ATTRACTION = 1.0  # β0
ABSORPTION = 1.0  # ς
STEP = 0.25  # λ

BATCH = 2**17  # route numbers moved at once: small enough to stay in the cache
Positions = NDArray[np.int16]  # a row for each flow, a column for each firefly


class _Space:
    """The flows that have a choice, those with most routes first, and the cost of many positions at once."""

    def __init__(self, problem: Problem, routes: list[list[Path]]) -> None:
        self.problem, self.routes = problem, routes
        self.flows = sorted((f for f, own in enumerate(routes) if len(own) > 1), key=lambda f: -len(routes[f]))
        self.last = np.array([[len(routes[flow]) - 1] for flow in self.flows], dtype=np.int16)
        self.base = Routing(problem, [own[0] for own in routes]).load
        self.widths = [int((self.last >= number).sum()) for number in range(1, max(map(len, routes)))]
        choices = [(flow, number) for number, width in enumerate(self.widths, 1) for flow in self.flows[:width]]
        self.change = np.zeros((len(choices), len(self.base)), dtype=np.float32)
        for row, (flow, number) in zip(self.change, choices, strict=True):
            for sign, path in ((1, routes[flow][number]), (-1, routes[flow][0])):
                footprint = problem.footprint(flow, path)
                row[list(footprint)] += sign * np.array(list(footprint.values()))

    def cost(self, positions: Positions) -> Vector:
        chosen = [positions[:width] == number for number, width in enumerate(self.widths, 1)]
        return self.problem.cost(self.base + np.concatenate(chosen).astype(np.float32).T @ self.change)

    def routing(self, position: Positions) -> Routing:
        paths = [own[0] for own in self.routes]
        for flow, number in zip(self.flows, position, strict=True):
            paths[flow] = self.routes[flow][number]
        return Routing(self.problem, paths)


def choose(problem: Problem, settings: Settings) -> Routing:
    routes, best_run = _collect_routes(problem, settings)
    space = _Space(problem, routes)
    if not space.flows:
        return best_run
    random = np.random.default_rng(settings.seed)
    swarm = random.integers(0, space.last + 1, (len(space.flows), settings.fireflies), dtype=np.int16)
    swarm[:, 0] = [routes[flow].index(best_run.paths[flow]) for flow in space.flows]
    cost = space.cost(swarm)
    for _ in track(range(settings.iterations), "searching"):
        _fly(space, swarm, cost, random)
    return min(best_run, space.routing(swarm[:, cost.argmin()]), key=Routing.cost)


def _collect_routes(problem: Problem, settings: Settings) -> tuple[list[list[Path]], Routing]:
    """Each flow's routes, numbered by the domains and then the hops they take; and the best run of TLR."""
    control = problem.control
    assert control
    runs = tlr.runs(problem, settings.seed)
    best = next(runs)
    seen = [{path} for path in best.paths]
    for _ in track(range(settings.orders - 1), "collecting routes"):
        run = next(runs)
        best = min(best, run, key=Routing.cost)
        for own, path in zip(seen, run.paths, strict=True):
            own.add(path)
    return [sorted(own, key=lambda path: (len(control.askers(path)), len(path), path)) for own in seen], best


def _fly(space: _Space, swarm: Positions, cost: Vector, random: np.random.Generator) -> None:
    """Algorithm 5, steps 3 to 5: each firefly tries a move towards every brighter one, and keeps the best."""
    attracts = cost[None, :] < cost[:, None]
    np.fill_diagonal(attracts, ~attracts.any(axis=1))  # the brightest is drawn only to itself: equation 31
    followers, leaders = np.nonzero(attracts)
    before = swarm.copy()
    size = max(1, BATCH // len(swarm))
    for first in range(0, len(followers), size):
        follower, leader = followers[first : first + size], leaders[first : first + size]
        moved = _move(before.take(follower, axis=1), before.take(leader, axis=1), random)
        np.minimum(np.maximum(moved, 0, out=moved), space.last, out=moved)
        reached = space.cost(moved)
        for column in np.flatnonzero(reached < cost[follower]):
            if reached[column] < cost[follower[column]]:
                swarm[:, follower[column]], cost[follower[column]] = moved[:, column], reached[column]


def _move(follower: Positions, leader: Positions, random: np.random.Generator) -> Positions:
    """Equation 28. Uniform draws are single bytes, for speed."""
    raw = random.bit_generator.random_raw(3 * follower.size // 8 + 1)
    half, place, jitter = raw.view(np.uint8)[: 3 * follower.size].reshape(3, *follower.shape)
    beta = ATTRACTION * np.exp(-ABSORPTION * (follower != leader).sum(axis=0, dtype=np.int32))  # equations 26 and 27
    # Equation 30: down to a brighter firefly's lower number; a short step with probability β, else a long one.
    gap = np.maximum(follower - leader, 0)
    short = (half < (256 * beta).astype(np.int16)) & (gap > 0)
    shortest = (gap + 1) >> 1
    longest = gap - short * (gap - np.maximum(gap >> 1, 1))
    shortest -= short * (shortest - 1)
    step = shortest + (((longest - shortest + 1) * (place >> 1)) >> 7)
    # Equation 29: nothing if λ(rand - 0.5) < 0, -1 if it is at most β, else +1.
    down = jitter < (128 + 256 * np.minimum(beta / STEP, 1)).astype(np.int16)
    moved: Positions = follower - step + ~down - (down & (jitter >= 128))
    return moved
