"""How a class gets its traffic from other flows of the same hosts, and gives it back. Nothing here does I/O.

Packets change their label only between flows that have one path, which can neither lose nor reorder them. They change
their path only in an ordinary move. So a new class is split off on the path that its traffic has, and then moved; and a
class that is released is moved to the path that its traffic will have, and then removed.

That traffic may be on several paths: some of `udp:7000` is also `dscp:46`, and the rest is the pair's. The class is
then divided for the length of the update. Each *overlap*, here `udp:7000+dscp:46`, is a flow of its own.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from controller.network.directory import free_number
from controller.network.match import Fields, Match
from controller.network.model import CLASSES, Flow, FlowKey, Host, Wish
from controller.network.state import NetworkState
from controller.network.step import Flush, Step
from controller.plan.model import Path
from topo.errors import HitlessError, InputError

EVERYTHING = [Fields(0)]  # what the flow of a pair of hosts matches

Moves = dict[FlowKey, Path]


def class_flow(state: NetworkState, src: Host, dst: Host, match: Match, path: Path, taken: Iterable[int] = ()) -> Flow:
    """The class's flow. If it is not installed, this is a new one on `path`, which has no traffic yet."""
    if not state.labels:
        raise InputError("--match needs the table `classes`, which the build under --pipeline lacks")
    for flow in state.flows_between(src, dst):
        if (flow.src.ip, flow.dst.ip, flow.match) == (src.ip, dst.ip, match):
            return flow
    number = free_number(CLASSES, f"{src.ip} {dst.ip} {match}".encode(), {*(key[0] for key in state.flows), *taken})
    return replace(Flow.along(src, dst, path), match=match, number=number, admitted=False)


def parent(state: NetworkState, flow: Flow) -> Flow | None:
    """The most specific flow that would carry all of this class: `tcp` for `tcp:80`, or else the pair's."""
    return _covering(_family(state, flow), flow)


def partners(state: NetworkState, flow: Flow) -> list[Flow]:
    """The flows that would carry some of this class's traffic without it."""
    return _partners(_family(state, flow), flow)


def overlaps(state: NetworkState, flow: Flow) -> list[Flow]:
    """Those of its overlaps that are flows now."""
    return _overlaps(_family(state, flow), flow)


def wish_of(state: NetworkState, overlap: Flow) -> Wish:
    """An overlap is repaired through the waypoints of the less specific of its two classes."""
    other = _shared_with(_family(state, overlap), overlap)
    return Wish(overlap.path, waypoints=state.waypoints(other.key) if other else ())


def relabel(flow: Flow) -> Step:
    """Gives the flow its traffic, or takes that away. Then a marker shows when its rules are no longer needed."""
    flushes = (Flush(flow.key, flow.path),) if flow.admitted and len(flow.path) > 1 else ()
    return Step({}, admit=not flow.admitted, flushes=flushes)


class HandOver:
    """What is left to do for a class that is being split off (`admit`) or released, as the flows are now."""

    def __init__(self, state: NetworkState, flow: Flow, admit: bool, new_flows: Iterable[Flow] = ()) -> None:
        self._state, self._flow, self._admit = state, flow, admit
        self._family = _family(state, flow, new_flows)
        self.pieces = [*_overlaps(self._family, flow), flow]  # the most specific first
        self._outsiders = [other for other in self._family if other not in self.pieces]
        self.partners = _partners(self._outsiders, flow)
        if left := next((other for other in self._outsiders if other.admitted and _is_overlap(other)), None):
            raise HitlessError(f"an update that failed has left {state.describe(left)}; release its first class")

    def lacking(self) -> list[Flow]:
        """The overlaps that have yet to be installed."""
        flow, ready, cover = self._flow, self._state.ready, _covering(self._outsiders, self._flow)
        if flow.match is None or flow.admitted == self._admit or len({each.path for each in self.partners}) < 2:
            return []
        found: list[Flow] = []
        for other in self.partners:
            match = flow.match._replace(shared=other.match)
            if other is not cover and all(piece.match != match for piece in self.pieces):
                path = flow.path if flow.admitted and ready(flow.path) else other.path
                taken = [each.number for each in (*self.pieces, *found)]
                found.append(class_flow(self._state, flow.src, flow.dst, match, path, taken))
        return found

    def next(self, target: Path) -> Flow | Moves:
        """The flow to `relabel` now, or else the moves to make. There are none when all is done."""
        flow, carrying = self._flow, [piece for piece in self.pieces if piece.admitted]
        if flow.admitted != self._admit:
            for piece in self.pieces:
                needed = piece is flow or _shared_with(self._family, piece) is not None  # that class may have expired
                if piece.admitted != needed:
                    return self._on_one_path(piece)
        moves = self.moves(target, lambda piece: piece.admitted)
        if any(moves[piece.key] != piece.path or not piece.settled for piece in carrying):
            return moves
        leaving = [piece for piece in carrying if piece is not flow or not self._admit]
        return self._on_one_path(leaving[-1]) if leaving else {}

    def moves(self, target: Path, which: Callable[[Flow], bool] = lambda piece: True) -> Moves:
        """All go to the `target` of a new class. In a release, each goes to the flow that will get its traffic."""
        heirs = {} if self._admit else self.heirs()
        return {
            piece.key: target if self._admit else heirs.get(piece.key, piece).path
            for piece in filter(which, self.pieces)
        }

    def heirs(self) -> dict[FlowKey, Flow]:
        found, above = {}, list(self._outsiders)
        for piece in self.pieces:
            if others := _partners(above, piece):
                found[piece.key] = others[0]
            above.append(replace(piece, admitted=True))
        return found

    def _on_one_path(self, piece: Flow) -> Flow | Moves:
        """The piece, if the flows that it exchanges traffic with have its path; or else the moves that see to that."""
        state, involved = self._state, [piece, *_partners([*self._family, self._flow], piece)]
        own = [each for each in involved if each in self.pieces]
        paths = [each.path for each in involved if each not in own] or [each.path for each in reversed(own)]
        path = next(filter(state.ready, paths), paths[0])
        if all(each.path == path for each in involved):
            return piece
        if astray := {each.key: path for each in own if each.path != path}:
            return astray
        raise HitlessError(f"the flows that share the traffic of {state.describe(piece)} have changed; try again")


def _family(state: NetworkState, flow: Flow, new_flows: Iterable[Flow] = ()) -> list[Flow]:
    """The other flows between the same two addresses."""
    flows = {other.key: other for other in (*new_flows, *state.flows_between(flow.src, flow.dst))}
    ends = flow.src.ip, flow.dst.ip
    return [other for key, other in flows.items() if key != flow.key and (other.src.ip, other.dst.ip) == ends]


def _is_overlap(flow: Flow) -> bool:
    return bool(flow.match and flow.match.shared)


def _overlaps(family: list[Flow], flow: Flow) -> list[Flow]:
    found = (other for other in family if other.match and other.match.shared and other.match.whole == flow.match)
    return sorted(found, key=_priority, reverse=True)


def _shared_with(family: list[Flow], overlap: Flow) -> Flow | None:
    shared = overlap.match and overlap.match.shared
    return next((other for other in family if other.admitted and other.match == shared), None)


def _partners(family: list[Flow], flow: Flow) -> list[Flow]:
    """Looks up one frame for each two entries that overlap: it has their values, and none that another entry wants."""
    entries = [(fields, other) for other in family if other.admitted and other is not flow for fields in _fields(other)]
    entries.sort(key=lambda entry: -entry[0].priority)
    found = {}
    for mine in _fields(flow):
        for frame in (mine.both(theirs) for theirs, _ in entries if mine.overlaps(theirs)):
            best, other = next(entry for entry in entries if entry[0].covers(frame))
            if best.priority < mine.priority:
                found[other.key] = other
    return list(found.values())


def _covering(family: list[Flow], flow: Flow) -> Flow | None:
    def covers(other: Flow) -> bool:
        return all(any(theirs.covers(mine) for theirs in _fields(other)) for mine in _fields(flow))

    wider = (other for other in family if other.admitted and _priority(other) < _priority(flow) and covers(other))
    return max(wider, key=_priority, default=None)


def _fields(flow: Flow) -> list[Fields]:
    return flow.match.alternatives if flow.match else EVERYTHING


def _priority(flow: Flow) -> int:
    return _fields(flow)[0].priority
