"""Chooses the moves that relieve the fullest link, from measured rates. Nothing here does I/O.

The rate of TCP that fills its path says where it is, not what it needs: it would fill the next path too. So such a flow
is given a weight that does not depend on what was measured, and moves are made only if they leave TCP better off.
"""

import math
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from controller.network.cables import along, cable_of, reverse, text
from controller.network.model import FlowKey
from controller.plan.model import Flow, Path, Update
from controller.update.elastic import capacities, tcp_shares
from controller.update.planning import Snapshot

SATURATED = 0.8  # once some link is this full, TCP is taken to want more, even where it is having a slow moment
BULK = 0.05  # unless it takes less of its narrowest link than this, as acknowledgements do
WEIGHT = 0.5  # such a flow counts as this share of the narrowest link on its path
BETTER = math.log(1.1)  # the product of these flows' rates must rise by a tenth

Paths = Mapping[FlowKey, Path]
Rates = Mapping[FlowKey, float]


class Balance(NamedTuple):
    targets: dict[FlowKey, Path]
    peak_before: float  # at the measured rates
    peak_after: float
    overload: str  # a link that inelastic traffic still overloads


def balance(
    snapshot: Snapshot,
    kept: Container[FlowKey],
    seconds: float,
    moves: int | None,
    times: Mapping[str, float],
    gain: float,
) -> Balance:
    """`seconds` bounds each switch's writes, which take `times` each. Nothing moves for less than `gain`.

    Flows that are `kept` stay.
    """
    from controller.te.optimize import reroute  # numpy is slow to import, and most controllers never need it

    usage, links = snapshot.usage, tuple(snapshot.links.values())
    capacity = capacities(links)

    def utilisation(paths: Paths, rates: Rates) -> dict[tuple[str, str], float]:
        found: dict[tuple[str, str], float] = defaultdict(float)
        for key, path in paths.items():
            for arc in filter(capacity.__contains__, pairwise(path)):
                found[arc] += rates[key] / capacity[arc]
        return found

    def peak(paths: Paths, rates: Rates) -> float:
        return max(utilisation(paths, rates).values(), default=0.0)

    def tcp_welfare(paths: Paths) -> float:
        """Proportional fairness, among the flows that want more."""
        wants = {key: 2 * max(capacity.values()) if key in greedy else usage[key].tcp_mbps for key in paths}
        shares = tcp_shares(links, paths, usage, wants) if greedy else {}
        return sum(math.log(max(shares[key], 1e-3)) for key in greedy)

    before = {flow.key: flow.path for flow in snapshot.flows.values()}
    measured = {key: each.mbps for key, each in usage.items()}
    inelastic = {key: each.inelastic_mbps for key, each in usage.items()}
    narrowest = {
        key: min((capacity.get(arc, math.inf) for arc in pairwise(path)), default=math.inf)
        for key, path in before.items()
    }
    saturated = peak(before, measured) >= SATURATED
    greedy = {key: WEIGHT * mbps for key, mbps in narrowest.items() if saturated and usage[key].tcp_mbps > BULK * mbps}
    weights = measured | {key: inelastic[key] + weight for key, weight in greedy.items()}
    flows = tuple(Flow(name, flow.path, flow.path, weights[flow.key]) for name, flow in snapshot.flows.items())
    flows = tuple(replace(flow, old=_two_way(flow.old), new=_two_way(flow.new)) for flow in flows)
    two_way = tuple(link for link in links if _two_way((link.a, link.b)) == (link.a, link.b))
    times = {**times, **{end: 0.0 for link in two_way for end in (link.a, link.b) if cable_of(end)}}
    result = reroute(
        Update(flows, two_way, snapshot.table_sizes),
        "auto",
        seconds,
        moves,
        {s: (t, t) for s, t in times.items()},
        fixed={name for name, flow in snapshot.flows.items() if flow.key in kept},
    )
    after = {snapshot.flows[flow.name].key: _one_way(flow.new) for flow in result.update.flows}

    change = tcp_welfare(after) - tcp_welfare(before)
    relieved = peak(before, inelastic if greedy else measured) - peak(after, inelastic if greedy else measured) >= gain
    if not (change > BETTER or (relieved and change >= 0)):
        after = before
    worst, arc = max(((share, arc) for arc, share in utilisation(after, inelastic).items()), default=(0.0, ("", "")))
    targets = {key: path for key, path in after.items() if path != before[key]}
    overload = text(along(arc)).replace(",", " to ") if worst > 1 else ""
    return Balance(targets, peak(before, measured), peak(after, measured), overload)


def _two_way(path: Path) -> Path:
    """The routing methods take every link both ways, so for them a cable has only the name from its first end."""
    return tuple(reverse((name,))[0] if (cable := cable_of(name)) and cable.far < cable.near else name for name in path)


def _one_way(path: Path) -> Path:
    onward = (reverse((b,))[0] if (cable := cable_of(b)) and cable.near[0] != a else b for a, b in pairwise(path))
    return (path[0], *onward)
