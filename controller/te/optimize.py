"""From an update to a better one: the table of methods, and the way in for callers.

A method is a file in `methods/` with `choose(problem, settings) -> Routing`, and a line in `METHODS`.
"""

import logging
import time
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf

import numpy as np

from controller.plan.model import Update
from controller.te.control import ControlModel, ControlPlane
from controller.te.methods import auto, dfa, dsrsu, emcf, grsu, shortest, tlr
from controller.te.network import Network
from controller.te.problem import PAPER_WRITE_TIMES, Problem, Settings
from controller.te.routing import Routing
from topo.errors import InputError, unknown

log = logging.getLogger(__name__)

LIVE = Settings(solver_seconds=0.25)  # while a link is overloaded, a good answer now beats the best one later


@dataclass(frozen=True, slots=True)
class Method:
    choose: Callable[[Problem, Settings], Routing]
    keeps_limits: bool = False  # the deadline, the number of moves and the table sizes
    deadline: float = inf  # if none is given
    needs_domains: bool = False


METHODS = {
    "auto": Method(auto.choose, keeps_limits=True),
    "shortest": Method(shortest.choose),
    "dsrsu": Method(dsrsu.choose, keeps_limits=True, deadline=dsrsu.DEADLINE),
    "grsu": Method(grsu.choose, keeps_limits=True, deadline=dsrsu.DEADLINE),
    "emcf": Method(emcf.choose),
    "emcf-anew": Method(emcf.choose_anew),
    "tlr": Method(tlr.choose, needs_domains=True),
    "dfa": Method(dfa.choose, needs_domains=True),
}


@dataclass(frozen=True, slots=True)
class Result:
    update: Update  # every flow, with `new` filled in
    peak_before: float
    peak_after: float
    moved: int
    expected_seconds: float
    bottleneck: tuple[str, str] | None  # the fullest link afterwards, in the direction of its traffic


@dataclass(frozen=True, slots=True)
class Outcome:
    """A result with the routings behind it, for reports."""

    method: str
    result: Result
    before: Routing
    after: Routing
    cpu_seconds: float


def reroute(
    update: Update,
    method: str = "auto",
    deadline: float | None = None,
    max_moves: int | None = None,
    write_times: Mapping[str, tuple[float, float]] | None = None,
    fixed: Container[str] = (),
) -> Result:
    """New paths over `update.links`, from each flow's `old` path. One that uses another link stays, as do the `fixed`.

    `write_times` gives the seconds that an insert and a modify take on each switch, and `deadline` the seconds that any
    one switch may spend writing. Even where the traffic cannot fit, no link is overloaded that was not, and none gets
    more overloaded: the planner would refuse that.
    """
    return optimize(
        update, method, deadline, max_moves, write_times, settings=LIVE, never_overload=True, fixed=fixed
    ).result


def optimize(
    update: Update,
    method: str = "auto",
    deadline: float | None = None,
    max_moves: int | None = None,
    write_times: Mapping[str, tuple[float, float]] | None = None,
    *,
    domain_of: Mapping[str, str] | None = None,
    model: ControlModel | None = None,
    settings: Settings | None = None,
    never_overload: bool = False,
    fixed: Container[str] = (),
) -> Outcome:
    started = time.process_time()
    chosen = find_method(method)
    if chosen.needs_domains and not domain_of:
        raise InputError(f"the method {method} needs domains: give --domains N, or a topology that names them")
    for name, limit in (("deadline", deadline), ("number of moves", max_moves)):
        if limit is not None and not limit >= 0:
            raise InputError(f"the {name} must be 0 or more, not {limit:g}")
    if not chosen.keeps_limits and (deadline is not None or max_moves is not None):
        log.warning("the method %s keeps no deadline and no limit on moves; auto, dsrsu and grsu do", method)
    network = Network(update.links or (), domain_of or ())
    problem, movable = _pose(update, network, write_times or {}, fixed)
    problem = replace(
        problem,
        deadline=chosen.deadline if deadline is None else deadline,
        max_moves=inf if max_moves is None else max_moves,
        control=ControlPlane(network, domain_of, model or ControlModel()) if domain_of else None,
    )
    before = Routing(problem)
    if never_overload:
        problem = replace(problem, ceiling=np.maximum(network.capacity, before.load[: len(network.ends)]))
    after = Routing(problem, chosen.choose(problem, settings or Settings()).paths) if movable else before
    new = {index: network.named(path) for index, path in zip(movable, after.paths, strict=True)}
    flows = tuple(replace(flow, new=new.get(index, flow.old)) for index, flow in enumerate(update.flows))
    figures = before.peak(), after.peak(), after.moved, after.expected_seconds(), after.bottleneck()
    return Outcome(method, Result(replace(update, flows=flows), *figures), before, after, time.process_time() - started)


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]


def _pose(
    update: Update, network: Network, times: Mapping[str, tuple[float, float]], fixed: Container[str]
) -> tuple[Problem, list[int]]:
    """The problem without limits, and the places in the update of the flows that it may move."""
    arc_of = {network.arc_name(arc): arc for arc in range(len(network.ends))}
    background = np.zeros(len(network.ends))
    movable = []
    for index, flow in enumerate(update.flows):
        arcs = [arc_of[hop] for hop in pairwise(flow.old) if hop in arc_of]
        stays = flow.name in fixed or flow.waypoints  # no method knows of waypoints
        if arcs and len(arcs) + 1 == len(flow.old) == len(set(flow.old)) and not stays:
            movable.append(index)
        else:
            np.add.at(background, arcs, flow.mbps)
    insert, modify = np.array([times.get(name, PAPER_WRITE_TIMES) for name in network.names]).reshape(-1, 2).T
    mbps = [float(update.flows[index].mbps) for index in movable]
    start = [tuple(network.number[name] for name in update.flows[index].old) for index in movable]
    free = np.array(_free_entries(update, network.names))
    return Problem(network, mbps, start, background, insert, modify, free), movable


def _free_entries(update: Update, switches: Iterable[str]) -> list[float]:
    """Entries that the update will free are not counted: a plan would have to wait for them."""
    free = {name: update.table_sizes.get(name, inf) for name in switches}
    for flow in update.flows if update.table_sizes else ():
        for name in free.keys() & flow.old[:-1]:
            free[name] -= 1
    return [max(0.0, entries) for entries in free.values()]
