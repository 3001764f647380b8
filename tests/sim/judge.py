"""Holds an episode to docs/faults.md, by its packets and the switches' tables. It uses no code of the controller's.

Each check yields its complaints. A complaint starts with one word for its kind.
"""

import math
from collections import Counter, defaultdict
from itertools import pairwise

import networkx as nx

from tests.sim import accounts, fabric
from tests.sim.episode import AWAY, LINKS

REPAIR_SECONDS = 1.0  # and four times the link's delay
STEP_SECONDS = 0.5  # that a repair may wait for a running step
RECONNECT_SECONDS = 1.5  # until a switch that has started again has its rules
TRIPS = 8  # to the farthest switch and back, which a repair or a reconnection may take besides
MEASURING_ERROR = 1.5  # a rate over 0.2 s or more counts at least two of three packets
LONGEST_DELAY = 0.05  # of a link
FLIGHT_SECONDS = 0.15
FLUSH_SECONDS = 0.55  # until a disk that has room again is written to


def complaints(episode):
    for check in (_damage, _losses, _order, _repair_time, _mixed_paths, _congestion, accounts.complaints):
        yield from check(episode)


def leftovers(rig, flows, tables):
    """How the tables differ from one plain rule a hop for `flows`, which are rows of /v1/flows."""
    ports = {(link.a, link.b): link.a_port for link in rig.topology.links}
    ports |= {(link.b, link.a): link.b_port for link in rig.topology.links}
    for name, found in tables.items():
        routes = Counter(ports[hop] for flow in flows for hop in pairwise(flow["path"]) if hop[0] == name)
        admitted = Counter(rig.plugged[flow["src"]].b.port for flow in flows if flow["path"][0] == name)
        if found != (routes, admitted, {}, 0):
            yield f"leftover: {name} has {found}, but its flows call for routes {routes} and sources {admitted}"


# What docs/faults.md does not promise


def _stays(episode, packet):
    """Each switch that the packet came to, with the link's ends, when it set out and when it left the switch."""
    for hop, onward in zip(packet.hops, [*packet.hops[1:], None], strict=True):
        if hop.far in episode.holds:
            yield hop, onward.time if onward else math.inf


def _arrival(episode, hop):
    ends = {hop.near, hop.far}
    return hop.time + next((x.delay_ms or 0 for x in episode.world.topology.links if {x.a, x.b} == ends), 0) / 1000


def _dead_link(episode, hop):
    """Whether the link lost this hop, or kept it back."""
    for fault in episode.during(*LINKS):
        ends = (hop.near, hop.far) if fault.kind == "one way" else tuple(sorted((hop.near, hop.far)))
        time = _arrival(episode, hop) if fault.kind == "stall" else hop.time
        if fault.target == ends and fault.start <= time <= fault.end:
            return True
    return False


def _given_up(episode, packet):
    """Whether it was on a link that had only just come back, while its switch took to the bypass all the same."""
    return episode.failovers and any(
        set(fault.target) == {hop.near, hop.far} and fault.end <= hop.time <= fault.end + LONGEST_DELAY
        for fault in episode.during(*LINKS)
        for hop in packet.hops
    )


def _parked(episode, hop, left):
    came = _arrival(episode, hop)
    return left > came + 0.001 and episode.holds[hop.far].at(came + 1e-5)


def _caught(episode, packet):
    """Whether it was sent into a dead link, or was in or on its way to a switch that stopped or hung."""
    for hop, left in _stays(episode, packet):
        if _dead_link(episode, hop):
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
    """Whether it was parked in a hold whose controller then went away, or whose job admits that a hold failed."""
    admitted = episode.admits("a hold overflowed")
    away = episode.during(*AWAY)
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
    return _alone(episode) and any(
        full.start < away.end and away.start < full.end + FLUSH_SECONDS and abs(hop.time - away.end) < FLIGHT_SECONDS
        for full in episode.during("full store")
        for away in episode.during(*AWAY)
        for hop in packet.hops
    )


def _alone(episode):
    return not any(switch.domain for switch in episode.world.topology.switches.values())


def _excused(episode, packet):
    return episode.faults and any(excuse(episode, packet) for excuse in (_caught, _abandoned, _turned_back, _set_back))


def _throttled(episode, packet):
    limits = episode.limits[packet.stream.src]
    return len(packet.hops) == 1 and any(limits.at(packet.sent + later) is not None for later in (0, 1e-5))


def _promised(episode, guarantee):
    """The packets for which the jobs give this guarantee: those until a repair takes over.

    What was asked for is owed even by a job that lists less, unless that names a switch which left it in doubt.
    """

    def gives(order):
        asked = {"per-packet": order.command.per_packet, "congestion-free": order.command.verb == "apply"}
        listed = order.reports and guarantee in order.reports[-1]["guarantees"]
        return listed or (asked.get(guarantee) and not episode.admits("may have carried out"))

    ran = [order for order in episode.orders if not order.reports or order.reports[-1]["state"] in ("done", "failed")]
    if not all(map(gives, ran or episode.orders)):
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
        if not packet.arrivals and not (_throttled(episode, packet) or _excused(episode, packet)):
            yield f"lost: {packet}"


def _order(episode):
    """`auto` always owes order, and other schedulers when they say so."""
    if any(command.scheduler != "auto" for command in episode.commands) and not _promised(episode, "in-order"):
        return
    arrived = defaultdict(list)  # by stream, in the order of sending
    for packet in episode.packets:
        arrived[packet.stream] += [(hop.time, packet.number, packet) for hop in packet.arrivals]
    for arrivals in arrived.values():
        if arrivals != sorted(arrivals):
            owed = [each for each in arrivals if not (_excused(episode, each[2]) or _given_up(episode, each[2]))]
            yield from (f"reordered: {a[2]} was overtaken by {b[2]}" for a, b in pairwise(owed) if b < a)


def _repair_time(episode):
    """A link that fails is gone round in time, if there is a way and nothing but a state file fails besides."""
    faults = [fault for fault in episode.faults if not (_alone(episode) and fault.kind == "full store")]
    if [fault.kind for fault in faults] not in (["link"], ["one way"]):
        return
    due = faults[0].start + REPAIR_SECONDS + STEP_SECONDS + 4 * LONGEST_DELAY + TRIPS * episode.world.round_trip
    for packet in episode.packets:
        if packet.sent > due and _dead_link(episode, packet.hops[-1]):
            graph, ends = (
                episode.world.graph,
                [episode.world.switch_of(h) for h in (packet.stream.src, packet.stream.dst)],
            )
            closed = {faults[0].target, *(command.place for command in episode.commands), *episode.drains_before}
            graph.remove_edges_from(place for place in closed if len(place) == 2)
            graph.remove_nodes_from(place[0] for place in closed if len(place) == 1 and place[0] not in ends)
            if nx.has_path(graph, *ends):
                yield f"unrepaired: {packet} went into a link that had failed at {faults[0].start:.4f}"


def _mixed_paths(episode):
    """Where the controller chose a stream's new path, the first other path that a packet takes counts as that."""
    known = {s: {old, *(c.targets.get(s, old) for c in episode.commands)} for s, old in episode.before.items()}
    choices = dict.fromkeys(known, sum(command.chooses for command in episode.commands))
    for packet in _promised(episode, "per-packet"):
        stream, path = packet.stream, packet.path
        if packet.arrivals and path not in known[stream] and not _excused(episode, packet):
            if any(fabric.on_bypass(hop.frame) for hop in packet.hops):
                if not (choices[stream] or any(_passes(packet, each) for each in known[stream])):
                    yield f"mixed-path: {packet}"
            elif choices[stream]:
                choices[stream] -= 1
                known[stream].add(path)
            else:
                yield f"mixed-path: {packet}"


def _passes(packet, path):
    """A bypass adds switches to a path, and takes none away."""
    passed = iter(packet.path)
    return all(switch in passed for switch in path)


def _congestion(episode):
    """A stream loads a link from one packet to the next if both cross it: at its rate, or at its throttle's."""
    spans, last = defaultdict(list), {}
    for packet in _promised(episode, "congestion-free"):
        if not _throttled(episode, packet):
            crossed = {(hop.near, hop.far): hop.time for hop in packet.hops if not fabric.on_bypass(hop.frame)}
            for link, time in last.get(packet.stream, {}).items():
                if link in crossed and not _silenced(episode, packet.stream, time, packet.sent):
                    spans[link].append((time, crossed[link], packet.stream))
            last[packet.stream] = crossed
    stated = all(command.verb == "apply" for command in episode.commands)  # an update file states its rates
    error = 1.001 if stated else MEASURING_ERROR
    for cable in episode.world.topology.links:
        for link in [(cable.a, cable.b), (cable.b, cable.a)] if cable.mbps else []:
            at_first = sum(stream.mbps for stream, path in episode.before.items() if link in pairwise(path))
            for time, _, _ in spans[link] if len({stream for _, _, stream in spans[link]}) > 1 else ():
                streams = {stream for start, end, stream in spans[link] if start <= time < end}
                load = sum(min(s.mbps, episode.limits[s.src].at(time) or s.mbps) for s in streams)
                if load > max(cable.mbps, at_first) * error:
                    yield f"congestion: {'-'.join(link)} carries {load / cable.mbps:.2f} of its capacity at {time:.4f}"


def _silenced(episode, stream, start, end):
    """Whether the stream's first switch was away between these times, so that no throttle let anything in."""
    first = episode.world.switch_of(stream.src)
    return any(fault.target == first and start < fault.end < end for fault in episode.during("restart"))
