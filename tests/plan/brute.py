"""A verifier that tries every set of landed writes, and follows one packet through each."""

from collections import Counter
from itertools import combinations, pairwise

from controller.plan.model import Limit


def land(rules, limits, writes):
    rules, limits = dict(rules), dict(limits)
    for write in writes:
        if isinstance(write, Limit):
            limits[write.flow] = write.mbps
        elif write.next is None:
            rules.pop((write.flow, write.switch, write.tag), None)
        else:
            tag = write.tag if write.set_tag is None else write.set_tag
            rules[write.flow, write.switch, write.tag] = write.next, tag
    return rules, limits


def follow(flow, rules):
    """The fate of a packet, and the nodes that it visits."""
    nodes = [(flow.old[0], 0)]
    while nodes[-1][0] != flow.old[-1]:
        if nodes[-1] in nodes[:-1]:
            return "loop", nodes
        if (flow.name, *nodes[-1]) not in rules:
            return "blackhole", nodes
        nodes.append(rules[flow.name, *nodes[-1]])
    return "delivered", nodes


def switches(nodes):
    return tuple(switch for switch, _ in nodes)


def resting(update):
    return {(flow.name, at, 0): (to, 0) for flow in update.flows for at, to in pairwise(flow.old)}


def judge(update, steps):
    """Every (kind, step) of failure, and the number of rounds."""
    rules, limits, found, rounds = resting(update), {}, set(), 0
    capacity = {arc: link.mbps for link in update.links for arc in ((link.a, link.b), (link.b, link.a))}
    for number, step in enumerate(steps, 1):
        loads = {flow.name: Counter() for flow in update.flows}
        for landed in (some for size in range(len(step) + 1) for some in combinations(step, size)):
            now, limited = land(rules, limits, landed)
            used = Counter(switch for _, switch, _ in now)
            if any(used[switch] > size for switch, size in update.table_sizes.items()):
                found.add(("overflow", number))
            for flow in update.flows:
                fate, nodes = follow(flow, now)
                if fate != "delivered":
                    found.add((fate, number))
                if fate != "delivered" or switches(nodes) not in (flow.old, flow.new):
                    found.add(("mixed-path", number))
                ahead = iter(switches(nodes))
                if fate == "delivered" and not all(waypoint in ahead for waypoint in flow.waypoints):
                    found.add(("skipped-waypoint", number))
                rate = flow.mbps if limited.get(flow.name) is None else min(flow.mbps, limited[flow.name])
                loads[flow.name] |= Counter({arc: n * rate for arc, n in Counter(pairwise(switches(nodes))).items()})
        if any(mbps > capacity[arc] + 1e-6 for arc, mbps in sum(loads.values(), Counter()).items()):
            found.add(("congestion", number))
        before = rules
        rules, limits = land(rules, limits, step)
        rounds += any(switches(follow(flow, before)[1]) != switches(follow(flow, rules)[1]) for flow in update.flows)
    for flow in update.flows:
        own = [rule for rule in rules if rule[0] == flow.name]
        arrived = switches(follow(flow, rules)[1]) == flow.new and len(own) == len(flow.new) - 1
        if not arrived or limits.get(flow.name) is not None:
            found.add(("end-state", len(steps)))
    return found, rounds
