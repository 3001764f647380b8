"""The intents that begin and end a drain, and the checks that a drain leaves nobody cut off."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import combinations

from controller.network import cables
from controller.network.model import FlowKey, Place
from controller.network.state import NetworkState, drain_name
from controller.network.stats import FlowStats
from controller.network.usage import Usage
from controller.plan.model import Path
from controller.setup.paths import Paths
from controller.update import placement
from controller.update.intent import Edit, Intent, Options
from topo.errors import HitlessError, listed

NAMED_HOSTS = 8  # in a message


def name(place: Place) -> str:
    return place[0] if len(place) == 1 else f"the link {'-'.join(place)}"


def drain(state: NetworkState, paths: Paths, stats: FlowStats, place: Place, options: Options) -> Intent:
    drains = {*state.drains, place}
    remaining = paths.supposing(drains)

    def cut_off_later(still_down: set[Place]) -> list[list[str]] | None:
        before, after = (paths.supposing({*each, *still_down}, healed=True) for each in (state.drains, drains))
        return _cut_off(state, before, after)

    unsure = _unsure_links(state, place)
    if sides := _cut_off(state, paths, remaining) or cut_off_later(set()) or (unsure and cut_off_later(unsure)):
        raise HitlessError(f"draining {name(place)} would cut off {' from '.join(_hosts_on(state, s) for s in sides)}")
    targets = placement.place(state, remaining, stats.usage, keys := state.crossing(place))
    for key in (key for key in keys if key not in targets):
        _refuse_if_it_carries(state, key, place)
        if waypoints := state.waypoints(key):
            raise HitlessError(_kept(state, key, waypoints, place))
    return Intent(targets, options, (Edit(drain_name(place), state.drains.get(place), {}),), avoid=place)


def undrain(state: NetworkState, paths: Paths, stats: FlowStats, place: Place, options: Options) -> Intent:
    """Flows whose homes have no room, or are still barred, return later by themselves."""
    if place not in state.drains:
        raise HitlessError(f"{name(place)} is not drained")
    remaining, usage = paths.supposing(state.drains.keys() - {place}), stats.usage
    targets = placement.place(
        state, remaining, (lambda key: Usage()) if options.allow_congestion else usage, displaced(state, place)
    )
    return Intent(
        state.feasible(targets, remaining.drains), options, (Edit(drain_name(place), {}, None),), optional=True
    )


def displaced(state: NetworkState, place: Place) -> list[FlowKey]:
    """Where links have capacities, other flows that are away may have to go home to make room for these."""
    away = ((key, wish.path) for key, wish in state.wishes.items() if key in state.flows)
    away = ((key, home) for key, home in away if home != state.flows[key].path)
    return sorted(key for key, home in away if state.has_capacities or state.drain_on(home, [place]))


def left_behind(state: NetworkState, place: Place) -> list[str]:
    """A link may have failed during the drain, and left a flow no way round. Only a flow that is cut off may stay."""
    for key in (keys := state.crossing(place)):
        _refuse_if_it_carries(state, key, place)
    cut = ", ".join(map(state.flow_label, keys[:NAMED_HOSTS])) + (" and more" if keys[NAMED_HOSTS:] else "")
    return [f"flows that are cut off will leave it once they have a path: {cut}"] if keys else []


def _refuse_if_it_carries(state: NetworkState, key: FlowKey, place: Place) -> None:
    path = state.flows[key].path
    if state.intact(way := state.travelled(path)) and state.drain_on(way, [place]):
        if way == path and (waypoints := state.waypoints(key)):
            raise HitlessError(_kept(state, key, waypoints, place))
        how = "" if way == path else f" on a bypass, by {cables.text(way)}"
        raise HitlessError(f"{state.flow_label(key)} crosses {name(place)}{how}, and no other path was found for it")


def _kept(state: NetworkState, key: FlowKey, waypoints: Path, place: Place) -> str:
    return (
        f"{state.flow_label(key)} is kept through {', '.join(waypoints)}, and no such path was found that"
        f" avoids {name(place)}; move or release it first"
    )


def _unsure_links(state: NetworkState, place: Place) -> set[Place]:
    """The links that may still be down when `place` works and a switch that is away has returned."""
    return {
        link.place
        for link in state.all_links()
        if place != link.place and not {link.a, link.b}.issuperset(place)
        if not link.up or state.switches[link.a].state == state.switches[link.b].state == "down"
    }


def _cut_off(state: NetworkState, paths: Paths, remaining: Paths) -> list[list[str]] | None:
    """Two groups of switches with hosts that `paths` connect and `remaining` do not; the smaller comes first."""
    switches = {host.switch for host in state.hosts.values()} | {h.switch for h in state.inventory.hosts if h.switch}
    alike: dict[Hashable, list[str]] = defaultdict(list)
    for switch in sorted(switches):
        alike[paths.reach(switch), remaining.reach(switch)].append(switch)
    for a, b in combinations(alike.values(), 2):
        if paths.connected(a[0], b[0]) and not remaining.connected(a[0], b[0]):
            return sorted((a, b), key=len)
    return None


def _hosts_on(state: NetworkState, switches: list[str]) -> str:
    here = set(switches)
    names = {state.label(host.ip) for host in state.hosts.values() if host.switch in here}
    names |= {host.name for host in state.inventory.hosts if host.switch in here}
    return listed(sorted(names, key=lambda each: (len(each), each)), NAMED_HOSTS)
