"""The part of the judge that holds the time for which packets go into a dead link to the documented bounds."""

import math
from collections import Counter
from itertools import pairwise

from tests.sim import fabric, places

# From docs/explanation/failover.md.
FAILOVER_SECONDS = 0.025
ARMING_SECONDS = 1.2  # until a link that carries a flow has its bypass
QUIET_SECONDS = 2.5 * FAILOVER_SECONDS  # between the echo requests on a quiet link
PACKETS = 3
LOSSY = 0.15
# From p4src/include/link_monitor.p4. A switch waits three times for as long as its link may take over a frame.
FRAME_MEGABITS, FRAME_TIMES = 1514 * 8e-6, 3
# From docs/reference/faults.md.
REPAIR_SECONDS = 1.0  # two heartbeats and 0.4 s; four times the link's delay comes on top
STEP_SECONDS = 0.5  # that a repair may wait for an update
TRIPS = 8  # to the farthest switch and back, which a repair, a bypass or a reconnection may take besides


def complaints(episode):
    """The bounds are for one link that fails, while nothing but a state file fails besides."""
    harmless = ("new flow", "full store") if episode.world.alone else ("new flow",)
    faults = [fault for fault in episode.faults if fault.kind not in harmless]
    if [fault.kind for fault in faults] in (["link"], ["one way"]):
        lost = [packet for packet in episode.packets if faults[0].swallows(packet.hops[-1])]
        lost = [packet for packet in lost if not fabric.on_bypass(packet.hops[-1].frame)]
        for check in (_failover, _turned_back, _repair):
            yield from check(episode, faults[0], lost)
    if all(fault.kind == "link" and fault.end == math.inf for fault in faults):
        yield from _bypasses_kept(episode)


def arming_seconds(world):
    return ARMING_SECONDS + TRIPS * world.round_trip


def _ways_round(episode, link):
    if beside := [pair for pair, ports in episode.world.doubled.items() if ports == link]:
        return beside
    ways = episode.world.paths_between(*link)
    return [way for way in ways if not places.crossed(way) & episode.closed]


def _failover(episode, fault, lost):
    """The gap is a time and then some packets of each stream, since a switch looks at its clock only when it sends."""
    world, link = episode.world, places.link(*fault.target)
    carried = any(link in world.links(row) for row in episode.listed_before.flows.values())
    calm = fault.start >= episode.rested + arming_seconds(world) and not any(each.place for each in episode.commands)
    if "earlier build" in world.features or not (carried and calm and (ways := _ways_round(episode, link))):
        return
    listed = episode.listed_before.bypasses.get(link, ())
    ways = [way for way in ways if listed in (way, way[::-1])] or ways
    cables = [[{hop, world.frail(places.link(*hop))} for hop in pairwise(way)] for way in ways]
    if world.loss(*link) > LOSSY or any(world.loss(*ends) for way in cables for hop in way for ends in hop):
        return  # the link has no bypass, or its switch must wait for queries that were lost
    trip = 2 * max(sum(max(world.delay(*ends) for ends in hop) for hop in way) for way in cables)
    gap = QUIET_SECONDS + 1.4 * FAILOVER_SECONDS + 4 * trip
    if delay := world.delay(*link):
        gap += 3 * FAILOVER_SECONDS + 5 * delay
    frame = FRAME_MEGABITS / world.capacity(*link)
    gap += FRAME_TIMES * frame
    counts = Counter()
    for packet in sorted(lost, key=lambda packet: packet.hops[-1].time):
        hop = packet.hops[-1]
        counts[packet.stream] += hop.time > fault.start + gap
        if counts[packet.stream] > PACKETS:
            yield f"unprotected: {packet} went into a link that failed at {fault.start:.4f}; the gap may be {gap:.3f} s"


def _turned_back(episode, fault, lost):
    """A switch that has taken the bypass stays on it while the link is dead and flows need it."""
    for packet in lost if not episode.outages and not any(each.place for each in episode.commands) else ():
        last = packet.hops[-1]
        earlier = (each for each in episode.packets if each.stream == packet.stream and each.number < packet.number)
        hops = (pair for each in earlier for pair in pairwise(each.hops))
        if any(
            hop.near == last.near
            and fault.start < hop.time
            and fabric.on_bypass(hop.frame) > fabric.on_bypass(into.frame)
            for into, hop in hops
        ):
            yield f"unprotected: {packet} went into a dead link that earlier ones had gone round"


def _bypasses_kept(episode):
    """A dead link keeps a bypass that works, for as long as flows have to stay on it."""
    before, after = episode.listed_before, episode.listed_after
    for link in episode.dead & before.bypasses.keys() - after.bypasses.keys():
        stayed = (key for key, row in before.flows.items() if key in after.flows and after.flows[key].path == row.path)
        needed = any(
            link in episode.world.links(before.flows[key]) & episode.world.links(after.flows[key]) for key in stayed
        )
        if needed and not places.crossed(before.bypasses[link]) & episode.closed:
            yield f"unprotected: {places.name(link)} has lost its bypass, though that works and flows need it"


def _repair(episode, fault, lost):
    world = episode.world
    due = fault.start + REPAIR_SECONDS + 4 * world.delay(*fault.target) + TRIPS * world.round_trip
    due += STEP_SECONDS * bool(episode.orders or episode.during("full store"))
    for packet in lost:
        if packet.sent > due and episode.ways(packet.stream):
            yield f"unrepaired: {packet} went into a link that had failed at {fault.start:.4f}"
