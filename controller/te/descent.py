"""Local search, one flow at a time. No step raises the objective or breaks a limit of the update."""

from collections import deque
from itertools import count
from math import inf

import numpy as np

from controller.te.dijkstra import Path
from controller.te.network import Vector
from controller.te.routing import ROUNDING, Routing
from topo.progress import job

BAND = 0.97  # links this close to the peak are relieved too, to make room for the flows of the fullest
PROGRESS = 0.999  # a sweep must lower the objective to this share for another to follow
STEEPNESS = 6  # how much more a nearly full link costs than an empty one, as a power of its utilisation
THRIFT = (8, 24)  # by sweep: a move must lower the sum of the utilisations, each raised to this power
MOST_SPENT_LINKS = 24  # links that may run out of flows to offer before a sweep ends
HOP = 0.1  # the price of an empty link, where a full one costs 1 more
WRITE = 0.3  # the price of a new rule at a switch that has used about half of its deadline


def descend(routing: Routing) -> None:
    """Early sweeps refuse long detours, whose load would be in the way later; the last ones take any gain."""
    for sweep in count():
        before = routing.cost()
        with job(f"moving flows, sweep {sweep + 1}"):
            _relieve_links(routing, THRIFT[sweep] if sweep < len(THRIFT) else None)
        if routing.problem.control:
            _balance_controllers(routing)
        if sweep >= len(THRIFT) and routing.cost() >= PROGRESS * before:
            return


def take_back(routing: Routing) -> None:
    """Undoes every move that the objective does not need, smallest flow first."""
    problem, ceiling = routing.problem, routing.cost() * (1 + ROUNDING)
    order = problem.largest_first()[::-1]
    before = inf
    while routing.moved < before:
        before = routing.moved
        for flow in order:
            if routing.paths[flow] != problem.start[flow] and not problem.strays(problem.start[flow]):
                _try(routing, flow, problem.start[flow], ceiling)


def bring_home(routing: Routing) -> None:
    """Puts flows that leave their domain without need back inside it, as far as the limits allow."""
    for flow in routing.problem.largest_first():
        if routing.problem.strays(routing.paths[flow]):
            for path in routing.problem.cheapest_paths(flow, routing.problem.network.delay):
                _try(routing, flow, path, inf)


def _try(routing: Routing, flow: int, path: Path, ceiling: float) -> bool:
    """Makes a move, and keeps it if the objective is then at most `ceiling`."""
    present = routing.paths[flow]
    if path == present or not routing.allows(flow, path):
        return False
    routing.move(flow, path)
    if routing.cost() <= ceiling:
        return True
    routing.move(flow, present)
    return False


def _weights(routing: Routing, flow: int, level: float) -> Vector:
    """Prices each arc for a flow, and closes those that it would fill to `level` or whose far switch has no time."""
    problem, network, present = routing.problem, routing.problem.network, routing.paths[flow]
    own = network.arcs(present)
    fill = (routing.utilisation() + problem.mbps[flow] / network.capacity) / level
    fill[own] -= problem.mbps[flow] / network.capacity[own] / level
    weight: Vector = fill**STEEPNESS + HOP
    closed = fill >= 1 - ROUNDING
    if problem.ceiling is not None:
        closed |= routing.load[: len(closed)] + problem.mbps[flow] > problem.ceiling + ROUNDING
    closed[own] = False
    price = np.where(routing.inserts < problem.free_entries, 0.0, inf)
    if problem.deadline < inf:
        spare = problem.deadline + ROUNDING - routing.seconds
        price += np.where(
            spare >= problem.insert_seconds, WRITE * routing.seconds / (spare + 0.05 * problem.deadline + ROUNDING), inf
        )
    price[list(present)] = 0.0
    weight += price[network.head]
    weight[closed] = inf
    return weight


def _relieve_links(routing: Routing, thrift: int | None) -> None:
    """One sweep: moves flows off the fullest link that still has one to offer, largest flow first."""
    problem, network = routing.problem, routing.problem.network
    waiting: list[deque[int]] = [deque() for _ in network.ends]
    for flow in problem.largest_first():
        if problem.mbps[flow] > 0:
            for arc in network.arcs(routing.paths[flow]):
                waiting[arc].append(flow)
    spent = np.zeros(len(waiting), dtype=bool)
    failures = [0] * len(waiting)
    while routing.peak() > 0 and spent.sum() < MOST_SPENT_LINKS:
        utilisation = np.where(spent, 0.0, routing.utilisation())
        arc = int(utilisation.argmax())
        if utilisation[arc] < BAND * routing.peak():
            return
        queue = waiting[arc]
        while queue:
            flow = queue.popleft()
            if arc not in network.arcs(routing.paths[flow]) or not routing.can_move(flow):
                continue
            if _hemmed_in(routing, flow, arc):
                continue
            if _move_off(routing, flow, arc, thrift):
                failures[arc] = 0
                break
            # Flows of much the same size tend to fail alike: skip ahead ever faster to smaller ones.
            failures[arc] += 1
            for _ in range(min(len(queue), failures[arc] // 4)):
                queue.popleft()
        else:
            spent[arc] = True


def _hemmed_in(routing: Routing, flow: int, arc: int) -> bool:
    """Why searches mostly fail: the flow starts or ends at this link, and the other links there are as full."""
    network, path, mbps = routing.problem.network, routing.paths[flow], routing.problem.mbps[flow]
    own, level = network.arcs(path), routing.load[arc] / network.capacity[arc]
    for end, back in ((0, 0), (-1, 1)):  # `arc ^ 1` is the other direction of the same link
        others = (out ^ back for _, out in network.exits[path[end]] if out ^ back != arc)
        if own[end] == arc and all(routing.load[other] + mbps >= level * network.capacity[other] for other in others):
            return True
    return False


def _move_off(routing: Routing, flow: int, arc: int, thrift: int | None) -> bool:
    weight = _weights(routing, flow, routing.utilisation()[arc])
    weight[arc] = inf
    paths = routing.problem.cheapest_paths(flow, weight.tolist())
    if thrift:
        paths = [path for path in paths if _evens_out(routing, flow, path, thrift)]
    if len(paths) > 1:
        paths.sort(key=lambda path: weight[routing.problem.network.arcs(path)].sum())
    ceiling = routing.cost() * (1 + ROUNDING)
    return any(_try(routing, flow, path, ceiling) for path in paths)


def _evens_out(routing: Routing, flow: int, path: Path, power: int) -> bool:
    network, mbps = routing.problem.network, routing.problem.mbps[flow]
    old, new = set(network.arcs(routing.paths[flow])), set(network.arcs(path))
    arcs = list(old ^ new)
    change = np.array([mbps if arc in new else -mbps for arc in arcs])
    before, after = np.array([routing.load[arcs], routing.load[arcs] + change]) / network.capacity[arcs]
    return bool(((after / before.max()) ** power).sum() < ((before / before.max()) ** power).sum())


def _balance_controllers(routing: Routing) -> None:
    """One sweep: sends flows through other domains where that lowers Φ, smallest flow first."""
    problem, control = routing.problem, routing.problem.control
    assert control
    for flow in reversed(problem.largest_first()):
        present = routing.paths[flow]
        if len(control.layers.crossings(present[0], present[-1])) > 1 and routing.can_move(flow):
            weight = _weights(routing, flow, routing.peak() or inf)
            for path in problem.cheapest_paths(flow, weight.tolist()):
                _try(routing, flow, path, routing.cost() * (1 - ROUNDING))
