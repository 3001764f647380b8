"""Holds an episode to docs/reference/faults.md, by its packets and the tables. It uses no code of the controller's.

Each check yields its complaints. A complaint starts with one word for its kind.
"""

import math
from collections import Counter, defaultdict
from itertools import pairwise

from tests.sim import accounts, casts, fabric, gaps, places, wishes
from tests.sim.episode import AWAY, LINKS
from tests.sim.gaps import TRIPS
from tests.sim.traffic import Cast

RECONNECT_SECONDS = 1.5  # until a switch that has started again has its rules
MEASURING_ERROR = 1.5  # a rate over 0.2 s or more counts at least two of three packets
LONGEST_DELAY = 0.05  # of a link
FLIGHT_SECONDS = 0.15
HEARTBEAT_SECONDS = 0.4  # the least that it takes to find a dead link
NEWS_SECONDS = 0.1  # until all controllers know of a failover, besides the trips
FLUSH_SECONDS = 0.55  # until a disk that has room again is written to


def complaints(episode):
    checks = _damage, casts.complaints, _losses, _first_packets, gaps.complaints, _drains, _waypoints, _order
    for check in (*checks, _mixed_paths, _congestion, accounts.complaints, wishes.left_behind):
        yield from check(episode)


def leftovers(rig, flows, tables):
    """How the tables differ from one plain rule a hop for `flows`, which are rows of /v1/flows."""
    ports = {(link.a, link.b): link.a_port for link in rig.topology.links}
    ports |= {(link.b, link.a): link.b_port for link in rig.topology.links}

    def port(flow, a, b):
        return next((int(name.partition(":")[2]) for name in flow["cables"] if name.startswith(f"{a}:")), ports[a, b])

    for name, found in tables.items():
        routes = Counter(port(flow, *hop) for flow in flows for hop in pairwise(flow["path"]) if hop[0] == name)
        admitted = Counter(rig.plugged[flow["src"]].b.port for flow in flows if flow["path"][0] == name)
        if any(flow["state"] != "installed" for flow in flows):  # these are tidied when they have a working path
            found = found._replace(routes=found.routes & routes, limits={})
        if found != (routes, admitted, {}, 0):
            yield f"leftover: {name} has {found}, but its flows call for routes {routes} and sources {admitted}"


def mislisted(paths, flows):
    """How the `paths` that the streams take at rest differ from the listed `flows`."""
    for stream, path in paths.items():
        row = flows.get(stream.carrier(flows))
        bypassed = row and row.state == "bypassed" and path and places.passes(path, row.path)
        if not (row and (row.state == "cut" or bypassed or path == row.path)):
            yield f"report: {stream} is listed as {row}, and takes {path}"


# What docs/reference/faults.md does not promise


def _stays(episode, packet):
    """Each switch that the packet came to, with the link's ends, when it set out and when it left the switch."""
    for hop, onward in zip(packet.hops, [*packet.hops[1:], None], strict=True):
        if hop.far in episode.holds:
            yield hop, onward.time if onward else math.inf


def _arrival(episode, hop):
    return hop.time + episode.world.delay(*hop.ends)


def _dead_link(episode, packet, hop):
    """Whether a link lost this hop, or kept it back. One that was dead before excuses only a flow that it had cut."""
    excusing = not episode.only() or episode.listed_before.row_of(packet.stream).state == "cut"
    return excusing and any(
        fault.swallows(hop._replace(time=_arrival(episode, hop)) if fault.kind == "stall" else hop)
        for fault in episode.during(*LINKS)
    )


def _stranded(episode, packet):
    """Whether it took the bypass of a link that worked again, and its flow had no other path to be moved to."""
    healed = any(fault.end < packet.hops[-1].time for fault in episode.during(*LINKS))
    return healed and any(fabric.on_bypass(hop.frame) for hop in packet.hops) and not episode.ways(packet.stream)


def _given_up(episode, packet):
    """Whether it was on a link that had only just come back, while its switch took to the bypass all the same."""
    return episode.failovers and any(
        set(fault.target) == set(hop.ends) and fault.end <= hop.time <= fault.end + LONGEST_DELAY
        for fault in episode.during(*LINKS)
        for hop in packet.hops
    )


def _turned_late(episode, packet):
    """Whether it took a bypass just after a switch had turned to that, and the heartbeat had been quicker."""

    def entered(each):
        return next((hop.time for hop in each.hops if fabric.on_bypass(hop.frame)), math.inf)

    return entered(packet) < math.inf and any(
        fault.start + HEARTBEAT_SECONDS < first <= entered(packet) < first + NEWS_SECONDS + episode.world.round_trip
        for fault in episode.faults
        if fault.kind in LINKS
        for first in [min((time for time in map(entered, episode.packets) if time > fault.start), default=0)]
    )


def _parked(episode, hop, left):
    came = _arrival(episode, hop)
    return left > came + 0.001 and episode.holds[hop.far].at(came + 1e-5)


def _caught(episode, packet):
    """Whether it was sent into a dead link, or was in or on its way to a switch that stopped or hung."""
    for hop, left in _stays(episode, packet):
        if _dead_link(episode, packet, hop):
            return True
        came = _arrival(episode, hop)
        until = left if _parked(episode, hop, left) else came + 0.001
        for fault in episode.during("restart", "hang"):
            back = (
                fault.end if fault.kind == "hang" else fault.end + RECONNECT_SECONDS + TRIPS * episode.world.round_trip
            )
            back = math.inf if fault.kind == "restart" and len(episode.faults) > 1 else back
            if fault.target == hop.far and fault.start <= until and came <= back:
                return True
    return False


def _abandoned(episode, packet):
    """Whether it was parked in a hold that its job admits has failed.

    A controller that goes away is an excuse only under the build of an earlier release.
    """
    troubled = any(fault.kind not in (*AWAY, "new flow") for fault in episode.faults)
    admitted = troubled and episode.admits("a hold overflowed")
    away = episode.during(*AWAY) if "earlier build" in episode.world.features else ()
    return any(
        _parked(episode, hop, left) and (admitted or any(fault.start <= left for fault in away))
        for hop, left in _stays(episode, packet)
    )


def _turned_back(episode, packet):
    """Whether it was in flight when a switch was corrected that had turned its flow without saying so."""
    return any(
        episode.admits(f"{hop.near} may have carried out") and hop.time <= time <= hop.time + FLIGHT_SECONDS
        for hop in packet.hops[1:]
        for time in episode.writes[hop.near]
    )


def _set_back(episode, packet):
    """Whether it was in flight when a controller started from a state file that a full disk had left behind."""
    return episode.world.alone and any(
        full.start < away.end and away.start < full.end + FLUSH_SECONDS and abs(hop.time - away.end) < FLIGHT_SECONDS
        for full in episode.during("full store")
        for away in episode.during(*AWAY)
        for hop in packet.hops
    )


def _excused(episode, packet):
    excuses = _caught, _abandoned, _turned_back, _set_back, _turned_late
    excuses = excuses if episode.faults else (_caught,) * bool(episode.outages)
    return any(excuse(episode, packet) for excuse in excuses)


def _throttled(episode, packet):
    limits = episode.limits[packet.stream.src]
    return len(packet.hops) == 1 and any(limits.at(packet.sent + later) is not None for later in (0, 1e-5))


def _promised(episode, guarantee):
    """The packets for which the jobs give this guarantee: those until a repair takes over.

    What was asked for is owed even by a job that lists less, unless that names a switch which left it in doubt.
    """

    def gives(order):
        asked = {"per-packet": order.command.per_packet, "congestion-free": episode.stated}
        listed = order.reports and guarantee in order.reports[-1]["guarantees"]
        return listed or (asked.get(guarantee) and not episode.admits("may have carried out"))

    ran = [order for order in episode.orders if not order.reports or order.reports[-1]["state"] in ("done", "failed")]
    if not episode.orders or not all(map(gives, ran or episode.orders)):
        return []
    end = min((listed for listed, _ in episode.repairs.values()), default=math.inf)
    return [packet for packet in episode.packets if packet.hops[-1].time < end]


# The checks


def _damage(episode):
    """No fault excuses these."""
    for packet in episode.packets:
        arrivals = packet.arrivals
        if len(arrivals) > 1:
            yield f"doubled: {packet}"
        elif len({hop[1:] for hop in packet.hops}) < len(packet.hops):
            yield f"loop: {packet}"
        elif arrivals and arrivals[0].frame != packet.hops[0].frame:
            yield f"changed: {packet}"
        elif any(hop.far not in episode.holds and hop.far != packet.stream.dst for hop in packet.hops):
            yield f"misdelivered: {packet}"


def _losses(episode):
    for packet in episode.packets:
        if not packet.arrivals and not (packet.dropped or _throttled(episode, packet) or _excused(episode, packet)):
            yield f"lost: {packet}"


def _first_packets(episode):
    """A new flow's first packets arrive if nothing fails and there is a path. A stream's own may meet its throttle."""
    pairs = {frozenset((stream.src, stream.dst)) for stream in episode.world.streams}
    for fault in episode.during("new flow") if episode.only() and "lossy" not in episode.world.features else ():
        if not (fault.answered or frozenset(fault.target) in pairs) and episode.world.ways(
            *fault.target, episode.closed
        ):
            yield f"lost: the first ping from {' to '.join(fault.target)}"


def _drains(episode):
    """No packet that is sent after a drain is done crosses its place, on a bypass either."""
    since = dict.fromkeys(episode.listed_before.drains, 0.0)
    for order in episode.orders:
        if order.command.verb == "drain" and order.answer and order.answer["state"] == "done":
            since.setdefault(order.command.place, order.answered)
    lifted = {command.place for command in episode.commands if command.verb == "undrain"}
    for place in since.keys() & episode.listed_after.drains - lifted:
        for packet in [*episode.packets, *episode.casts]:
            if packet.sent > since[place] and _crosses(episode, packet, place) and not _was_cut(episode, packet, place):
                yield f"drained: {packet} crosses {places.name(place)}, which is drained"


def _was_cut(episode, packet, place):
    """Whether its flow was cut off on a path across the place, which it can leave only once it has another."""
    if isinstance(packet.stream, Cast):
        return False
    rows = episode.listed_before, episode.listed_after
    named = episode.admits("flows that are cut off") and episode.admits(f"{packet.stream.src}>{packet.stream.dst}")
    return named or any(
        (row := each.row_of(packet.stream)).state == "cut" and place in episode.world.crossed(row) for each in rows
    )


def _crosses(episode, packet, place):
    hops = [hop for hop in packet.hops if hop.near in episode.holds and hop.far in episode.holds]
    if len(place) == 2:
        return any(places.link(*hop.ends) == place for hop in hops)
    own = [packet.stream.src] if isinstance(packet.stream, Cast) else [packet.stream.src, packet.stream.dst]
    return place[0] not in map(episode.world.switch_of, own) and any(hop.near == place[0] for hop in hops)


def _waypoints(episode):
    """A packet passes the waypoints that its flow had and still has, and those that a job lists as guaranteed."""
    before, after = episode.listed_before, episode.listed_after
    standing, guaranteed = {}, {}
    for stream in episode.world.streams:
        old = episode.wishes_before[stream.carrier(before.flows)].waypoints
        new = episode.wishes_after[stream.carrier(after.flows)].waypoints
        paths = [before.row_of(stream).path, *filter(None, (episode.destination(stream, c) for c in episode.commands))]
        free = any(c.verb == "move" and c.stream.src == stream.src and not c.targets for c in episode.commands)
        free |= len(episode.orders) > 1 and any(c.stream and c.stream.src == stream.src for c in episode.commands)
        # A command that names a flow replaces its waypoints as it starts, though it may fail and bring them back.
        failed = [order.command for order in episode.orders if episode.outcome(order)["state"] != "done"]
        named = {key[0] for c in failed for key in (*c.paths, *([c.stream.flow] if c.stream else ()))}
        free |= bool(episode.repairs) and stream.src in named
        if not free and old == new and all(places.passes(path, old) for path in paths):
            standing[stream] = old
    for order in episode.orders if len(episode.orders) == 1 else ():
        report, command = episode.outcome(order), order.command
        if command.through and report["state"] == "done" and "waypoints" in report["guarantees"]:
            owed = [each for each in _promised(episode, "waypoints") if episode.asked < each.sent < order.answered]
            flows = {*before.flows, command.stream.flow}
            guaranteed = {each: command.through for each in owed if each.stream.carrier(flows) == command.stream.flow}
    for packet in episode.packets:
        for waypoints in standing.get(packet.stream), guaranteed.get(packet):
            if waypoints and packet.arrivals and not places.passes(packet.path, waypoints):
                yield f"skipped-waypoint: {packet} must pass {waypoints}"


def _order(episode):
    """`auto` always owes order, and other schedulers when they say so."""
    if any(command.scheduler != "auto" for command in episode.commands) and not _promised(episode, "in-order"):
        return
    arrived = defaultdict(list)  # by stream, in the order of sending
    for packet in episode.packets:
        arrived[packet.stream] += [(hop.time, packet.number, packet) for hop in packet.arrivals]
    for arrivals in arrived.values():
        if arrivals != sorted(arrivals):
            excuses = _excused, _given_up, _stranded
            owed = [each for each in arrivals if not any(excuse(episode, each[2]) for excuse in excuses)]
            yield from (f"reordered: {a[2]} was overtaken by {b[2]}" for a, b in pairwise(owed) if b < a)


def _mixed_paths(episode):
    """Where the controller chose a stream's new path, the first other path that a packet takes counts as that."""
    known = {stream: {episode.listed_before.row_of(stream).path} for stream in episode.before}
    for stream, paths in known.items():
        paths.update(filter(None, (episode.destination(stream, command) for command in episode.commands)))
        if len(episode.orders) > 1 and any(c.stream and c.stream.match for c in episode.commands):
            # Which flow carries the stream in between depends on which command came first.
            listed = [(key, row.path) for key, row in episode.listed_before.flows.items()]
            named = [item for command in episode.commands for item in command.paths.items()]
            paths.update(path for key, path in listed + named if key[:2] == stream.flow[:2])
    choices = dict.fromkeys(known, sum(command.chooses for command in episode.commands))
    for packet in _promised(episode, "per-packet"):
        stream, path = packet.stream, packet.path
        if packet.arrivals and path not in known[stream] and not _excused(episode, packet):
            if any(fabric.on_bypass(hop.frame) for hop in packet.hops):
                if not (
                    choices[stream] or any(places.passes(path, each) for each in known[stream])
                ):  # it only adds switches
                    yield f"mixed-path: {packet}"
            elif choices[stream]:
                choices[stream] -= 1
                known[stream].add(path)
            else:
                yield f"mixed-path: {packet}"


def _congestion(episode):
    """A stream loads a link from one packet to the next if both cross it: at its rate, or at its throttle's."""
    spans, last = defaultdict(list), {}
    for packet in _promised(episode, "congestion-free"):
        if not _throttled(episode, packet):
            crossed = {hop.ends: hop.time for hop in packet.hops if not fabric.on_bypass(hop.frame)}
            for link, time in last.get(packet.stream, {}).items():
                if link in crossed and not _silenced(episode, packet.stream, time, packet.sent):
                    spans[link].append((time, crossed[link], packet.stream))
            last[packet.stream] = crossed
    error, rates = 1.001 if episode.stated else MEASURING_ERROR, _rates(episode)
    for place, cable in episode.world.cables.items():
        for link in [place, place[::-1]] if cable.mbps else []:
            at_first = sum(s.mbps for s in rates if link in episode.world.taken(episode.listed_before.row_of(s)))
            for time, _, _ in spans[link]:
                streams = {stream for start, end, stream in spans[link] if start <= time < end}
                load = sum(min(rates[s], episode.limits[s.src].at(time) or rates[s]) for s in streams)
                if load > max(cable.mbps, at_first) * error:
                    yield f"congestion: {'-'.join(link)} carries {load / cable.mbps:.2f} of its capacity at {time:.4f}"


def _rates(episode):
    """A measured rate is never taken to exceed the narrowest link of its path, which would drop the rest."""
    world, flows = episode.world, episode.listed_before.flows
    totals, rates = world.rates(flows), {}
    for stream in world.streams:
        key = stream.carrier(flows)
        narrowest = min(world.capacity(*hop) for hop in pairwise(flows[key].path))
        rates[stream] = stream.mbps * (1 if episode.stated else min(1, narrowest / totals[key]))
    return rates


def _silenced(episode, stream, start, end):
    """Whether the stream's first switch was away between these times, so that no throttle let anything in."""
    first = episode.world.switch_of(stream.src)
    return any(fault.target == first and start < fault.end < end for fault in episode.during("restart"))
