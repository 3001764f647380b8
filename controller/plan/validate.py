"""Refuses updates that no plan could carry out."""

import math
from collections import Counter, defaultdict
from itertools import pairwise

from controller.plan.model import Flow, Path, Update
from controller.plan.verify import TOLERANCE_MBPS
from topo.errors import HitlessError, InputError, listed


def validate(update: Update) -> None:
    """Raises InputError for an update that is malformed, and HitlessError for one that is impossible."""
    for name, count in Counter(flow.name for flow in update.flows).items():
        if count > 1:
            raise InputError(f"{count} flows are named {name}")
    for flow in update.flows:
        _check_flow(flow)
    if update.links is not None:
        _check_links(update)
    if update.table_sizes:
        _check_tables(update)


def _check_flow(flow: Flow) -> None:
    if not 0 <= flow.mbps < math.inf:
        raise InputError(f"flow {flow.name} has a rate of {flow.mbps} Mbps")
    for which, path in ("old", flow.old), ("new", flow.new):
        if not path:
            raise InputError(f"flow {flow.name} has an empty {which} path")
        if len(set(path)) < len(path):
            raise InputError(f"the {which} path of flow {flow.name} visits {Counter(path).most_common(1)[0][0]} twice")
    if (flow.old[0], flow.old[-1]) != (flow.new[0], flow.new[-1]):
        raise HitlessError(
            f"the ends of flow {flow.name} differ: its old path leads from {flow.old[0]} to {flow.old[-1]}, "
            f"its new one from {flow.new[0]} to {flow.new[-1]}"
        )
    if flow.waypoints:
        check_waypoints(flow)


def check_waypoints(flow: Flow) -> None:
    if len(set(flow.waypoints)) < len(flow.waypoints):
        raise InputError(f"flow {flow.name} names the waypoint {Counter(flow.waypoints).most_common(1)[0][0]} twice")
    for which, path in ("old", flow.old), ("new", flow.new):
        if fault := misses(path, flow.waypoints):
            raise HitlessError(f"the {which} path of flow {flow.name} {fault}")


def misses(path: Path, waypoints: Path) -> str | None:
    """How a path fails to pass the waypoints in their order, if it does."""
    for switch in waypoints:
        if switch not in path:
            return f"does not pass the waypoint {switch}"
    for first, second in pairwise(waypoints):
        if path.index(first) > path.index(second):
            return f"passes the waypoint {second} before {first}"
    return None


def _check_links(update: Update) -> None:
    capacity: dict[tuple[str, str], float | None] = {}
    for link in update.links or ():
        if link.a == link.b:
            raise InputError(f"a link leads from {link.a} to itself")
        if capacity.get((link.a, link.b), link.mbps) != link.mbps:
            raise InputError(f"the link between {link.a} and {link.b} is given twice, with different capacities")
        capacity[link.a, link.b] = capacity[link.b, link.a] = link.mbps
    before: dict[tuple[str, str], float] = defaultdict(float)
    after: dict[tuple[str, str], float] = defaultdict(float)
    for flow in update.flows:
        for which, path, load in ("old", flow.old, before), ("new", flow.new, after):
            for arc in pairwise(path):
                if arc not in capacity:
                    raise HitlessError(f"the {which} path of flow {flow.name} uses {'->'.join(arc)}: no such link")
                load[arc] += flow.mbps
    for arc, mbps in after.items():
        if (most := capacity[arc]) is not None and mbps > max(most, before[arc]) + TOLERANCE_MBPS / 10:
            names = [flow.name for flow in update.flows if arc in pairwise(flow.new)]
            raise HitlessError(
                f"the new paths do not fit: link {'->'.join(arc)} would carry {mbps:g} Mbps of {most:g}, "
                f"from {listed(names, 5)}"
            )


def _check_tables(update: Update) -> None:
    before = Counter(switch for flow in update.flows for switch in flow.old[:-1])
    after = Counter(switch for flow in update.flows for switch in flow.new[:-1])
    for switch, size in update.table_sizes.items():
        if after[switch] > max(size, before[switch]):
            raise HitlessError(f"the new paths do not fit: {switch} would need {after[switch]} rules but holds {size}")
