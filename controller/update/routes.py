"""New paths for flows that must leave their own: the shortest with room, or else the shortest."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import pairwise

from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.network.usage import Usage
from controller.plan.model import Path
from controller.setup.paths import Paths
from controller.setup.searches import Weight


class _Load:
    """Mb/s on each direction of each link, counting either all traffic or only what will certainly not give way."""

    def __init__(self, state: NetworkState, counts_tcp: bool) -> None:
        self._state = state
        self._counts_tcp = counts_tcp
        self._used: dict[tuple[str, str], float] = defaultdict(float)

    def _mbps(self, usage: Usage) -> float:
        return usage.mbps if self._counts_tcp else min(usage.inelastic_mbps, usage.certain_mbps)

    def add(self, path: Path, usage: Usage) -> None:
        for hop in pairwise(path):
            self._used[hop] += self._mbps(usage)

    def fits(self, a: str, b: str, usage: Usage) -> bool:
        capacity = self._state.capacity.get((a, b) if a < b else (b, a))
        return not capacity or self._used[a, b] + self._mbps(usage) <= capacity


def fitting(state: NetworkState, stats: FlowStats, targets: Mapping[FlowKey, Path]) -> dict[FlowKey, Path]:
    """As many of the moves as there is room for, even while all of them are on both their paths."""
    load, found = _Load(state, counts_tcp=False), {}
    for key, flow in state.flows.items() if targets and state.has_capacities else ():
        load.add(flow.path, stats.usage(key))
    for key, path in targets.items():
        usage, already = stats.usage(key), set(pairwise(state.flows[key].path))
        if all(hop in already or load.fits(*hop, usage) for hop in pairwise(path)):
            found[key] = path
            for hop in set(pairwise(path)) - already:
                load.add(hop, usage)
    return found


def detours(state: NetworkState, paths: Paths, stats: FlowStats, keys: Collection[FlowKey]) -> dict[FlowKey, Path]:
    """Flows that are cut off, from their destination or a waypoint, are left out. Inelastic traffic chooses first."""
    loads = [_Load(state, counts_tcp=True), _Load(state, counts_tcp=False)] if keys and state.has_capacities else []
    for key in sorted(state.flows.keys() - keys) if loads else ():
        for load in loads:
            load.add(state.flows[key].path, stats.usage(key))

    def detour(flow: Flow, usage: Usage) -> Path | None:
        full = set(paths.full).difference(flow.path)
        ends = flow.src.switch, state.waypoints(flow.key), flow.dst.switch

        def with_room(load: _Load | None) -> Weight:
            return lambda a, b, weight: weight if b not in full and (load is None or load.fits(a, b, usage)) else None

        shortest = paths.through(*ends)
        for weight in map(with_room, [*loads, None]) if shortest else ():
            if shortest and all(weight(a, b, 1.0) for a, b in pairwise(shortest)):
                return shortest
            if path := paths.through(*ends, weight):
                return path
        return None

    targets, usages = {}, {key: stats.usage(key) for key in keys}
    for key in sorted(keys, key=lambda key: (-usages[key].inelastic_mbps, -usages[key].mbps, key)):
        if path := detour(state.flows[key], usages[key]):
            targets[key] = path
            for load in loads:
                load.add(path, usages[key])
    return targets
