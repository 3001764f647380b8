"""Where flows and bypasses belong, given the wishes, the drains and the failures. Nothing here changes anything.

A flow belongs at home. While that is broken, drained or full, it belongs on any other path through its waypoints,
and best on the one that it has. Nothing is remembered of how it came there, so it does not matter in which order
drains and failures come and go.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from itertools import pairwise

from controller.network.model import Flow, FlowKey, Link
from controller.network.state import NetworkState
from controller.network.usage import Usage
from controller.plan.model import Path
from controller.plan.validate import misses
from controller.setup.paths import Paths
from controller.setup.searches import Weight

BETTER = 0.7  # a bypass that works is replaced only by one of less than this share of its weight

Hop = tuple[str, str]
Rates = Callable[[FlowKey], Usage]


def place(state: NetworkState, paths: Paths, usage: Rates, keys: Collection[FlowKey]) -> dict[FlowKey, Path]:
    """New paths for those of these flows that should move and can, under the drains of `paths`."""
    homes = state.feasible({key: state.wish(key).path for key in keys}, paths.drains)
    homes = {key: home for key, home in homes.items() if _full(paths, state.flows[key]).isdisjoint(home)}
    homeward = _with_room(state, usage, homes)
    displaced = [key for key in keys if key not in homeward and must_leave(state, paths, state.flows[key])]
    targets = homeward | _detours(state, paths, usage, displaced, homeward)
    return {key: path for key, path in targets.items() if path != state.flows[key].path or not state.flows[key].settled}


def must_leave(state: NetworkState, paths: Paths, flow: Flow) -> bool:
    """A throttle that an update has left shows that there may be no room for the flow where it is."""
    barred = not state.intact(flow.path) or state.drain_on(flow.path, paths.drains) or flow.limit_mbps is not None
    return bool(barred or misses(flow.path, state.waypoints(flow.key)))


def has_path(state: NetworkState, paths: Paths, flow: Flow) -> bool:
    """A flow with no path through its waypoints is left cut off: its user would rather lose packets than skip one."""
    first, last, waypoints = flow.src.switch, flow.dst.switch, state.waypoints(flow.key)
    return paths.connected(first, last) and (not waypoints or paths.through(first, waypoints, last) is not None)


def place_bypass(paths: Paths, link: Link, usable: Path | None) -> Path | None:
    """The way round a link. `usable` is the one that it has, if that works and is not drained."""
    path = paths.round_link(link.a, link.b)
    if path and usable:
        new, old = (sum(paths.graph[a][b] for a, b in pairwise(each)) for each in (path, usable))
        return path if new < old * BETTER else usable
    return path


def _full(paths: Paths, flow: Flow) -> set[str]:
    """The switches that have no room for a rule of this flow."""
    return set(paths.full).difference(flow.path)


class _Load:
    """Mb/s on each direction of each link, counting either all traffic or only what will certainly not give way."""

    def __init__(self, state: NetworkState, usage: Rates, paths: Mapping[FlowKey, Path], counts_tcp: bool) -> None:
        """The flows are on these `paths`, or else on their own."""
        self._state, self._usage, self._counts_tcp = state, usage, counts_tcp
        self._used: dict[Hop, float] = defaultdict(float)
        for key, flow in state.flows.items():
            self.add(key, paths.get(key, flow.path))

    def mbps(self, key: FlowKey) -> float:
        usage = self._usage(key)
        return usage.mbps if self._counts_tcp else min(usage.inelastic_mbps, usage.certain_mbps)

    def add(self, key: FlowKey, path: Path, sign: int = 1) -> None:
        if mbps := sign * self.mbps(key):
            for hop in pairwise(path):
                self._used[hop] += mbps

    def fits(self, hop: Hop, more: float = 0.0) -> bool:
        capacity = self._state.capacity.get((min(hop), max(hop)))
        return not capacity or self._used[hop] + more <= capacity


def _with_room(state: NetworkState, usage: Rates, homes: dict[FlowKey, Path]) -> dict[FlowKey, Path]:
    """As many of these moves as fit once all of them are made. The order in which they can be is the planner's job."""
    if not (homes and state.has_capacities):
        return homes
    load, found = _Load(state, usage, homes, counts_tcp=False), dict(homes)

    def overloads(key: FlowKey) -> bool:
        flow = state.flows[key]
        already = set(pairwise(flow.path)) if flow.limit_mbps is None else ()
        return load.mbps(key) > 0 and any(hop not in already and not load.fits(hop) for hop in pairwise(found[key]))

    count = None
    while count != len(found):  # a flow that stays may take the room of another
        count = len(found)
        for key in sorted(found, key=lambda key: (-load.mbps(key), key)):
            if overloads(key):
                load.add(key, found.pop(key), -1)
                load.add(key, state.flows[key].path)
    return found


def _detours(
    state: NetworkState, paths: Paths, usage: Rates, keys: list[FlowKey], others: Mapping[FlowKey, Path]
) -> dict[FlowKey, Path]:
    """The shortest path with room, or else the shortest. Inelastic traffic chooses first."""
    placed: dict[FlowKey, Path] = {**others, **dict.fromkeys(keys, ())}
    loads = [_Load(state, usage, placed, tcp) for tcp in (True, False)] if keys and state.has_capacities else []

    def detour(flow: Flow) -> Path | None:
        full = _full(paths, flow)
        ends = flow.src.switch, state.waypoints(flow.key), flow.dst.switch

        def with_room(load: _Load | None) -> Weight:
            mbps = load.mbps(flow.key) if load else 0.0
            return lambda a, b, weight: weight if b not in full and (load is None or load.fits((a, b), mbps)) else None

        shortest = paths.through(*ends)
        for weight in map(with_room, [*loads, None]) if shortest else ():
            if shortest and all(weight(a, b, 1.0) for a, b in pairwise(shortest)):
                return shortest
            if path := paths.through(*ends, weight):
                return path
        return None

    targets, usages = {}, {key: usage(key) for key in keys}
    for key in sorted(keys, key=lambda key: (-usages[key].inelastic_mbps, -usages[key].mbps, key)):
        if path := detour(state.flows[key]):
            targets[key] = path
            for load in loads:
                load.add(key, path)
    return targets
