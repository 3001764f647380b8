"""New paths for flows that must leave their own: the shortest with room, or else the shortest."""

from collections.abc import Collection
from itertools import pairwise

from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.plan.model import Path
from controller.setup.paths import Paths


def detours(state: NetworkState, paths: Paths, stats: FlowStats, keys: Collection[FlowKey]) -> dict[FlowKey, Path]:
    """Flows whose hosts are cut off from each other are left out."""
    rates = {key: stats.usage(key).mbps for key in keys}
    used = stats.link_mbps()
    for key, mbps in rates.items():
        for hop in pairwise(state.flows[key].path):
            used[hop] -= mbps

    def detour(flow: Flow, mbps: float) -> Path | None:
        full = set(paths.full).difference(flow.path)

        def with_table(a: str, b: str, weight: float) -> float | None:
            return None if b in full else weight

        def with_room(a: str, b: str, weight: float) -> float | None:
            capacity = state.capacity.get(tuple(sorted((a, b))))
            return with_table(a, b, weight) if capacity is None or used[a, b] + mbps <= capacity else None

        ends = flow.src.switch, flow.dst.switch
        path = paths.shortest(*ends)
        if path is None or all(with_room(a, b, 1.0) for a, b in pairwise(path)):
            return path
        return paths.shortest(*ends, with_room) or paths.shortest(*ends, with_table)

    targets = {}
    for key, mbps in sorted(rates.items(), key=lambda item: -item[1]):
        if path := detour(state.flows[key], mbps):
            targets[key] = path
            for hop in pairwise(path):
                used[hop] += mbps
    return targets
