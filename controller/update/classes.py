"""Which flows share a class's traffic, and the step that passes it between them. Nothing here does I/O.

Only the label that the first switch gives the packets changes. Where that changes their path, those on the new one are
held at the last switch until a marker has come by each old one.
"""

from collections.abc import Iterable
from dataclasses import replace

from controller.network.directory import free_number
from controller.network.match import Fields, Match
from controller.network.model import CLASSES, Flow, FlowKey, Host
from controller.network.state import NetworkState
from controller.network.step import Flush, Step
from controller.plan.model import Path
from controller.update.holds import HOLDS, longest_transit
from topo.errors import HitlessError, InputError

EVERYTHING = [Fields(0)]  # what the flow of a pair of hosts matches


def class_flow(state: NetworkState, src: Host, dst: Host, match: Match, path: Path) -> Flow:
    """The class's flow. If it is not installed, this is a new one on `path`, which has no traffic yet."""
    if not state.labels:
        raise InputError("--match needs the table `classes`, which the build under --pipeline lacks")
    for flow in state.flows_between(src, dst):
        if (flow.src.ip, flow.dst.ip, flow.match) == (src.ip, dst.ip, match):
            return flow
    number = free_number(CLASSES, f"{src.ip} {dst.ip} {match}".encode(), {number for number, _ in state.flows})
    return replace(Flow.along(src, dst, path), match=match, number=number, admitted=False)


def parent(state: NetworkState, flow: Flow) -> Flow | None:
    """The most specific flow that would carry all of this class: `tcp` for `tcp:80`, or else the pair's."""
    return _covering(_below(state.flows_between(flow.src, flow.dst), flow), flow)


def partners(state: NetworkState, flow: Flow, new_flows: Iterable[Flow] = ()) -> list[Flow]:
    """The flows that would carry some of this class's traffic without it."""
    others = {other.key: other for other in (*new_flows, *state.flows_between(flow.src, flow.dst))}
    below = _below(others.values(), flow)
    cover = _covering(below, flow)
    return [other for other in below if cover is None or _priority(other) >= _priority(cover)]


def worst_cases(flow: Flow, others: list[Flow]) -> list[dict[FlowKey, Path]]:
    """Moves of whole flows that load no link less than the hand-over can, since nothing counts how much of one flow's
    traffic is also another's. A new class may take all of its partners'; any one partner may get all of a class's.
    """
    if not flow.admitted:
        return [{other.key: flow.path for other in others if other.path != flow.path}]
    return [{flow.key: path} for path in dict.fromkeys(other.path for other in others) if path != flow.path] or [{}]


def hand_over(state: NetworkState, flow: Flow, others: list[Flow]) -> Step:
    """Gives the class its traffic, or takes that away if it has it."""
    elsewhere = [other for other in others if other.path != flow.path]
    givers, takers = ([flow], elsewhere) if flow.admitted else (elsewhere, [flow] if elsewhere else [])
    if len(takers) > HOLDS:
        raise HitlessError(f"{flow.match} overlaps more than {HOLDS} classes on other paths")
    slowest = max((giver.path for giver in givers), key=lambda path: longest_transit(state, path), default=())
    markers = (Flush(giver.key, giver.path) for giver in givers if len(giver.path) > 1)
    holds = (Flush(taker.key, slowest, hold=(taker.path[-2], 0), sent=False) for taker in takers)
    return Step({}, admit=not flow.admitted, flushes=(*markers, *holds))


def _below(flows: Iterable[Flow], flow: Flow) -> list[Flow]:
    """The flows of the same hosts over which this one wins some kind of frame."""
    return [
        other
        for other in flows
        if other.key != flow.key and other.admitted and (other.src.ip, other.dst.ip) == (flow.src.ip, flow.dst.ip)
        if any(a.priority > b.priority and a.overlaps(b) for a in _fields(flow) for b in _fields(other))
    ]


def _covering(below: list[Flow], flow: Flow) -> Flow | None:
    def covers(other: Flow) -> bool:
        return all(any(theirs.covers(mine) for theirs in _fields(other)) for mine in _fields(flow))

    return max(filter(covers, below), key=_priority, default=None)


def _fields(flow: Flow) -> list[Fields]:
    return flow.match.alternatives if flow.match else EVERYTHING


def _priority(flow: Flow) -> int:
    return _fields(flow)[0].priority
