"""What TCP will get. Nothing here does I/O.

TCP is elastic: it takes the room that is left, in equal shares. All other traffic is inelastic, and keeps its rate.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import pairwise

from controller.network.model import FlowKey
from controller.network.usage import Usage
from controller.plan.model import Path
from topo.graph import Link


def capacities(links: Iterable[Link]) -> dict[tuple[str, str], float]:
    """In Mb/s, for each direction of each link that has one."""
    return {arc: link.mbps for link in links if link.mbps for arc in ((link.a, link.b), (link.b, link.a))}


def tcp_shares(
    links: Iterable[Link], paths: Mapping[FlowKey, Path], usage: Mapping[FlowKey, Usage], wants: Mapping[FlowKey, float]
) -> dict[FlowKey, float]:
    """The max-min fair rates, in Mb/s, of the TCP of flows on these paths, each up to what it `wants`."""
    room = capacities(links)
    arcs = {key: [arc for arc in pairwise(path) if arc in room] for key, path in paths.items()}

    def book(key: FlowKey, mbps: float) -> None:
        for arc in arcs[key]:
            room[arc] = max(0.0, room[arc] - mbps)

    for key in paths:
        book(key, usage[key].inelastic_mbps)
    shares, growing = {}, {key: mbps for key, mbps in wants.items() if mbps > 0}
    while growing:
        rivals = Counter(arc for key in growing for arc in arcs[key])
        level, tightest = min(((room[arc] / count, arc) for arc, count in rivals.items()), default=(math.inf, None))
        settled = {key: mbps for key, mbps in growing.items() if mbps <= level}
        for key, mbps in (settled or {key: level for key in growing if tightest in arcs[key]}).items():
            shares[key] = mbps
            book(key, mbps)
            del growing[key]
    return shares
