"""New paths for flows that must leave their own: the shortest with room, or else the shortest."""

from collections.abc import Collection
from itertools import pairwise

from controller.network.load import Load
from controller.network.model import FlowKey
from controller.network.view import View
from controller.plan.model import Path
from controller.setup.paths import Paths


def detours(view: View, paths: Paths, load: Load, keys: Collection[FlowKey]) -> dict[FlowKey, Path]:
    """Flows whose hosts are cut off from each other are left out."""
    rates = {key: load.usage(key).mbps for key in keys}
    used = load.link_mbps()
    for key, mbps in rates.items():
        for hop in pairwise(view.flows[key].path):
            used[hop] -= mbps

    def fits(hop: tuple[str, str], mbps: float) -> bool:
        capacity = view.capacity.get(tuple(sorted(hop)))
        return capacity is None or used[hop] + mbps <= capacity

    targets = {}
    for key, mbps in sorted(rates.items(), key=lambda item: -item[1]):
        first, last = view.flows[key].src.switch, view.flows[key].dst.switch
        path = paths.shortest(first, last) if view.intact((first,)) else None
        if path is None:
            continue
        if not all(fits(hop, mbps) for hop in pairwise(path)):
            path = paths.shortest(first, last, lambda a, b, weight: weight if fits((a, b), mbps) else None) or path  # noqa: B023
        targets[key] = path
        for hop in pairwise(path):
            used[hop] += mbps
    return targets
