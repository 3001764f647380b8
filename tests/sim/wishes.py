"""The judge's own model of what users wish for each flow, and so of where each flow belongs.

It follows docs/reference/updates.md. Where that leaves the controller a choice, the model takes the listed one.
"""

from collections import Counter
from itertools import combinations, pairwise, permutations
from typing import NamedTuple

from tests.sim import frames, places

RATE_NOISE = 1.15  # a rate at rest is counted from about ten packets
CHOSEN = ()  # stands for a home that the controller chooses


class Wish(NamedTuple):
    home: tuple
    waypoints: tuple = ()
    kept: bool = False


def listed(row):
    return Wish(row.home or row.path, row.waypoints, row.kept)


def follow(episode):
    """Returns the wishes after the episode, and complaints where the listing does not show them.

    Commands that were given at once must have worked as if one had come after the other.
    """
    return min((_in_turn(episode, orders) for orders in permutations(episode.orders)), key=lambda each: len(each[1]))


def _in_turn(episode, orders):
    allowed = {key: [wish] for key, wish in episode.wishes_before.items()}  # None is a flow that does not exist
    drains, rows = episode.listed_before.drains, episode.listed_after.flows
    for order in orders:
        command, report = order.command, episode.outcome(order)
        allowed |= _changes(episode, command, report, allowed)
        if report["state"] == "done":
            drains = drains | {command.place} if command.verb == "drain" else drains - {command.place}

    told = (f"{order.command.verb} is {episode.outcome(order)['state']}" for order in orders)
    says, wishes, complaints = " and ".join(told) or "no command was given", {}, []
    if drains != episode.listed_after.drains:
        complaints.append(f"report: {says}, but the drains are {episode.listed_after.drains}, and not {drains}")
    for key in {**allowed, **rows}:
        shown = listed(rows[key]) if key in rows else None
        options = allowed.get(key, [None if key[2] else Wish(CHOSEN)])  # any packet may set up the flow of a pair
        options = [each and each._replace(home=each.home or (shown and shown.home)) for each in options]
        if shown not in options:
            word = "wish" if shown and any(options) else "report"
            complaints.append(f"{word}: {says}, but {_label(key)} is listed with {shown}, and not {options[-1]}")
        if shown:
            wishes[key] = shown if shown in options else next(filter(None, reversed(options)), shown)
            if rows[key].home == rows[key].path and not rows[key].kept:
                complaints.append(f"wish: {_label(key)} is at home and not kept, and still lists a home")
    return wishes, complaints


def _changes(episode, command, report, allowed):
    """The wishes that each flow which the command touches may have after it."""
    done, message = report["state"] == "done", report["message"]
    partly = report["state"] == "failed" and "cannot take the new path" in message
    if command.verb == "move":
        key = command.stream.flow
        old, new = allowed.get(key, [None]), _moved(command, allowed)
        if old == [None] and "stays split off" in message:
            return {key: [*new, *(Wish(CHOSEN, each.waypoints) for each in _parents(key, allowed))]}
        if done or (command.keep and (partly or (old == [None] and "is kept" in message))):
            return {key: new}
        return {key: old + new} if partly and old != [None] else {}
    if command.verb == "apply":
        moved = {key: path for key, path in command.paths.items() if path != episode.listed_before.flows[key].path}
        return {key: allowed[key] * partly + [Wish(path)] for key, path in moved.items() if done or partly}
    if command.verb == "release" and done:
        key = command.stream.flow
        return {key: [None] if key[2] else [Wish(each.home) for each in allowed[key]]}
    if command.verb == "rebalance" and (done or partly):
        before, after = episode.listed_before.flows, episode.listed_after.flows
        alone = len(episode.orders) == 1 and not (episode.faults or episode.repairs)
        return {
            key: options + [each._replace(home=CHOSEN) for each in options if each and not each.kept]
            for key, options in allowed.items()
            if not (alone and key in after and before[key].path == after[key].path)
        }
    return {}


def _moved(command, allowed):
    key = command.stream.flow
    home = command.paths.get(key, CHOSEN)
    if (command.keep and command.through) or not key[2]:
        return [Wish(home, command.through if command.keep else (), command.keep)]
    wishes = []
    for parent in _parents(key, allowed):
        passed = tuple(switch for switch in parent.waypoints if home == CHOSEN or switch in home)
        sizes = [len(passed)] if places.passes(home, passed) else range(len(passed) + 1)
        wishes += [Wish(home, some, command.keep) for size in sizes for some in combinations(passed, size)]
    return wishes


def _parents(key, allowed):
    """The wishes that a class's parent may have. Of the classes that are drawn, only `udp` is wider than another."""
    wider = allowed.get((*key[:2], "udp"), [None]) if key[2] == frames.OTHER_PORT else [None]
    return [*filter(None, wider), *(allowed[(*key[:2], None)] if None in wider else ())]


def _label(key):
    return f"{key[0]}>{key[1]} {key[2] or ''}".strip()


# Where flows belong


def owed_home(episode, listing):
    """The flows whose homes work, are not drained, and have room beyond doubt."""
    world, closed = episode.world, episode.dead | listing.drains
    homes = {key: wish.home for key, wish in episode.wishes_after.items() if key in listing.flows}
    homes = {key: home for key, home in homes.items() if not places.crossed(home) & closed}
    rates, all_back, either_way = world.rates(listing.flows), Counter(), Counter()
    for key, row in listing.flows.items():
        hops = set(pairwise(homes.get(key, row.path)))
        all_back.update(dict.fromkeys(hops, rates[key]))
        either_way.update(dict.fromkeys(hops | set(pairwise(row.path)), rates[key]))

    def fits(path, loads):
        return all(loads[hop] * RATE_NOISE <= world.capacity(*hop) for hop in pairwise(path))

    away = {key: home for key, home in homes.items() if home != listing.flows[key].path}
    if all(fits(home, all_back) for home in away.values()):
        return away
    return {key: home for key, home in away.items() if fits(home, either_way)}


def misplaced(episode):
    """Yields a complaint for each flow that is not where it belongs, at rest."""
    listing = episode.listed_after
    for key, home in owed_home(episode, listing).items():
        yield f"astray: {_label(key)} is on {listing.flows[key].path}, though its home {home} works and has room"
    for key, row in listing.flows.items():
        waypoints, was = episode.wishes_after[key].waypoints, episode.listed_before.flows.get(key)
        ways = episode.world.ways(*key[:2], episode.dead | listing.drains, waypoints)
        broken = episode.world.links(row) & episode.dead
        # A command that fails may leave a flow where it asked for, if no path through the old waypoints works.
        asked = any(key in c.paths or (c.stream and c.stream.flow == key) for c in episode.commands)
        was = None if asked and episode.admits("stay on other paths") else was
        if (offended := episode.world.crossed(row) & listing.drains) and (ways or row.state != "cut"):
            yield f"drained: {_label(key)} crosses {offended}, which is listed as drained"
        elif not places.passes(row.path, waypoints) and (ways or (was and places.passes(was.path, waypoints))):
            yield f"skipped-waypoint: {_label(key)} is on {row.path}, and must pass {waypoints}"
        elif broken and ways:
            yield f"unrepaired: {_label(key)} is on {row.path}, though {ways[0]} works"
        elif row.state not in (("cut", "bypassed") if broken else ("installed",)):
            yield f"stuck: {_label(key)} is {row.state} on {row.path}"


def left_behind(episode):
    """An undrain itself brings back the flows whose homes cross its place."""
    for order in episode.orders if len(episode.orders) == 1 and not episode.faults else ():
        if order.command.verb == "undrain" and episode.outcome(order)["state"] == "done":
            for key, home in owed_home(episode, order.listing).items():
                if order.command.place in places.crossed(home):
                    yield f"astray: undrain is done, and has not brought {_label(key)} back to {home}"
