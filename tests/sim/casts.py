"""The part of the judge for frames to a group and to all hosts."""

import math
from collections import Counter

import networkx as nx

FLIGHT_SECONDS = 0.25


def complaints(episode):
    """No fault excuses a loop, or a copy too many. A frame may be missed from when something fails."""
    world = episode.world
    troubles = [fault.start for fault in episode.faults if fault.kind != "new flow"]
    whole = has_one_tree(world, episode.closed)
    end = min(troubles, default=math.inf) - FLIGHT_SECONDS
    for packet in episode.casts:
        copies = [hop for hop in packet.hops if hop.far not in episode.holds]
        counts = Counter(hop.far for hop in copies)
        if len({hop[1:] for hop in packet.hops if hop.far in episode.holds}) + len(copies) < len(packet.hops):
            yield f"loop: {packet}"
        elif max(counts.values(), default=0) > 1:
            yield f"doubled: {packet}"
        elif counts.keys() - set(packet.stream.receivers):
            yield f"misdelivered: {packet}"
        elif any(hop.frame != packet.hops[0].frame for hop in copies):
            yield f"changed: {packet}"
        elif whole and packet.missed and not packet.dropped and episode.tree_since <= packet.sent < end:
            yield f"lost: {packet} did not reach {packet.missed}"


def has_one_tree(world, closed):
    """Whether one tree can reach every switch without the closed links, with the drained switches as leaves."""
    graph = world.graph
    graph.remove_edges_from(place for place in closed if len(place) == 2)
    inner = [switch for switch in graph if (switch,) not in closed]
    return bool(inner) and nx.is_connected(graph.subgraph(inner)) and nx.is_dominating_set(graph, inner)
