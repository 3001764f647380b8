"""The intents that empty a switch or a link, and that end a drain."""

from collections import defaultdict
from collections.abc import Hashable
from itertools import combinations

from controller.network.model import Place
from controller.network.state import NetworkState, drain_name
from controller.network.stats import FlowStats
from controller.setup.paths import Paths
from controller.update.homes import home_of
from controller.update.intent import Edit, Intent, Options
from controller.update.routes import detours
from topo.errors import HitlessError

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
    keys = [key for key in state.flows_at[place[0]] if state.drain_on(state.flows[key].path, drains)]
    targets, was = detours(state, remaining, stats, keys), state.drains.get(place)
    for key in sorted(keys):
        if key not in targets and (waypoints := state.waypoints(key)):
            raise HitlessError(
                f"{state.flow_label(key)} is kept through {', '.join(waypoints)}, and no such path was found that"
                f" avoids {name(place)}; move or release it first"
            )
    record = {"displaced": [*(was or {}).get("displaced", []), *((key, state.flows[key].path) for key in targets)]}
    return Intent(targets, options, (Edit(drain_name(place), was, record),), avoid=place)


def undrain(state: NetworkState, place: Place, options: Options) -> Intent:
    """The flows that the drain displaced go back, where their old paths still work. A kept flow has its own place."""
    if (record := state.drains.get(place)) is None:
        raise HitlessError(f"{name(place)} is not drained")
    displaced = {tuple(key): tuple(old) for key, old in record["displaced"]}
    displaced |= {key: home.path for key in displaced if (home := home_of(state, key)) and home.kept}
    targets = state.feasible(displaced, state.drains.keys() - {place})
    return Intent(targets, options, (Edit(drain_name(place), record, None),), optional=True)


def _unsure_links(state: NetworkState, place: Place) -> set[Place]:
    """The links that may still be down when `place` works and a switch that is away has returned."""
    return {
        (a, b)
        for a, links in state.neighbours.items()
        for b, link in links.items()
        if a < b and not {a, b}.issuperset(place)
        if not link.up or state.switches[a].state == state.switches[b].state == "down"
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
    more = f" and {len(names) - NAMED_HOSTS} more" if len(names) > NAMED_HOSTS else ""
    return ", ".join(sorted(names, key=lambda each: (len(each), each))[:NAMED_HOSTS]) + more
