"""Where flows and bypasses belong, given the wishes, the drains and the failures. Nothing here changes anything.

A flow belongs at home. While that is broken, drained or full, it belongs on any other path through its waypoints,
and best on the one that it has. Nothing is remembered of how it came there, so it does not matter in which order
drains and failures come and go.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from itertools import pairwise

from controller.network.cables import Hop, along, hops_of, switches_of
from controller.network.model import Flow, FlowKey, Link
from controller.network.state import NetworkState
from controller.network.usage import Usage
from controller.plan.model import Path
from controller.plan.validate import misses
from controller.setup.paths import Paths, weight_of
from controller.setup.searches import Weight

BETTER = 0.7  # a bypass that works is replaced only by one of less than this share of its weight

Rates = Callable[[FlowKey], Usage]


def place(state: NetworkState, paths: Paths, usage: Rates, keys: Collection[FlowKey]) -> dict[FlowKey, Path]:
    """New paths for those of these flows that should move and can, under the drains of `paths`."""
    homes = state.feasible({key: home_of(state, paths, key) for key in keys}, paths.drains)
    homes = {key: home for key, home in homes.items() if _full(paths, state.flows[key]).isdisjoint(home)}
    homeward = _with_room(state, usage, homes)
    displaced = [key for key in keys if key not in homeward and must_leave(state, paths, state.flows[key])]
    targets = homeward | _detours(state, paths, usage, displaced, homeward)
    return {key: path for key, path in targets.items() if path != state.flows[key].path or not state.flows[key].settled}


def home_of(state: NetworkState, paths: Paths, key: FlowKey) -> Path:
    """A flow that is away returns to the switches of its home even if it must take other cables between them."""
    home = state.wish(key).path
    switches, own = switches_of(home), set(hops_of(home))
    if key not in state.flows or switches == switches_of(state.flows[key].path) or not paths.is_open(switches):
        return home
    return paths.cabled(switches, lambda hop: (hop not in own,))


def must_leave(state: NetworkState, paths: Paths, flow: Flow) -> bool:
    """A throttle that an update has left shows that there may be no room for the flow where it is."""
    barred = not state.intact(flow.path) or state.drain_on(flow.path, paths.drains) or flow.limit_mbps is not None
    return bool(barred or misses(flow.path, state.waypoints(flow.key)))


def has_path(state: NetworkState, paths: Paths, flow: Flow) -> bool:
    """A flow with no path through its waypoints is left cut off: its user would rather lose packets than skip one."""
    first, last, waypoints = flow.src.switch, flow.dst.switch, state.waypoints(flow.key)
    return paths.connected(first, last) and (not waypoints or paths.through(first, waypoints, last) is not None)


def place_bypass(state: NetworkState, paths: Paths, link: Link, usable: Path | None) -> Path | None:
    """The way round a link: a cable beside it, if there is one. `usable` is the way that it has, if that is open."""
    if beside := [along(hop) for hop in paths.open_hops(link.a, link.b) if hop != state.hop(link, link.a)]:
        return usable if usable in beside else beside[0]
    if (path := paths.round_link(link.a, link.b)) is None:
        return None
    path = paths.cabled(path)
    new, old = (
        sum(weight_of(state, each) for hop in hops_of(way) if (each := state.link(*hop)))
        for way in (path, usable or ())
    )
    return usable if usable and new >= old * BETTER else path


def place_on_cables(
    state: NetworkState, paths: Paths, usage: Rates, ways: Mapping[FlowKey, Path]
) -> dict[FlowKey, Path]:
    """The paths that a user has asked for, each with a cable wherever it names none."""
    cabling = _Cabling(state, paths, usage, dict.fromkeys(ways, ()))
    return {key: cabling.put(key, ways[key]) for key in cabling.in_turn(ways)}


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


class _Cabling:
    """Puts flows on paths one after another. Of several cables, a flow takes one that has room, and best its own."""

    def __init__(self, state: NetworkState, paths: Paths, usage: Rates, placed: Mapping[FlowKey, Path]) -> None:
        """The flows are on the paths in `placed`, or else on their own."""
        self._state, self._paths, self._usage = state, paths, usage
        self.loads = [_Load(state, usage, placed, tcp) for tcp in (True, False)] if state.has_capacities else []
        self._flows_on: Counter[Hop] = state.flows_on.copy()
        for key, path in placed.items():
            self._flows_on.subtract(hops_of(self._own(key)))
            self._flows_on.update(hops_of(path))

    def _own(self, key: FlowKey) -> Path:
        return flow.path if (flow := self._state.flows.get(key)) else ()

    def in_turn(self, keys: Collection[FlowKey]) -> list[FlowKey]:
        """Inelastic traffic chooses first."""
        usages = {key: self._usage(key) for key in keys}
        return sorted(keys, key=lambda key: (-usages[key].inelastic_mbps, -usages[key].mbps, key))

    def put(self, key: FlowKey, way: Path) -> Path:
        own = set(hops_of(self._own(key)))

        def rank(hop: Hop) -> tuple[bool, ...]:
            full = [not load.fits(hop, load.mbps(key)) for load in reversed(self.loads)]
            return *full[:1], hop not in own, *full[1:]

        path = self._paths.cabled(way, rank, self._flows_on)
        self._flows_on.update(hops_of(path))
        for load in self.loads:
            load.add(key, path)
        return path


def _detours(
    state: NetworkState, paths: Paths, usage: Rates, keys: list[FlowKey], others: Mapping[FlowKey, Path]
) -> dict[FlowKey, Path]:
    """The shortest path with room, or else the shortest."""
    if not keys:
        return {}
    cabling = _Cabling(state, paths, usage, {**others, **dict.fromkeys(keys, ())})

    def detour(flow: Flow) -> Path | None:
        full = _full(paths, flow)
        ends = flow.src.switch, state.waypoints(flow.key), flow.dst.switch

        def with_room(load: _Load | None) -> Weight:
            mbps = load.mbps(flow.key) if load else 0.0

            def fits(a: str, b: str) -> bool:
                hops = [(a, b)] if load is None or len(state.cables(a, b)) == 1 else paths.open_hops(a, b)
                return b not in full and (load is None or any(load.fits(hop, mbps) for hop in hops))

            return lambda a, b, weight: weight if fits(a, b) else None

        # A flow that has only lost a cable keeps its switches, if another cable there has room.
        shortest, own = paths.through(*ends), switches_of(flow.path)
        stays = flow.limit_mbps is None and own[-1] == ends[2] and not misses(own, ends[1]) and paths.is_open(own)
        for weight in map(with_room, [*cabling.loads, None]) if shortest else ():
            for way in filter(None, (own if stays else None, shortest)):
                if all(weight(a, b, 1.0) for a, b in pairwise(way)):
                    return way
            if path := paths.through(*ends, weight):
                return path
        return None

    return {key: cabling.put(key, way) for key in cabling.in_turn(keys) if (way := detour(state.flows[key]))}
