"""Finds what each flow step, one flow's writes in one step, has to wait for, so that it need not wait for a whole step.

As in Dionysus (Jin and others, 2014), it needs only its own flow's earlier steps, and the flow steps that free the room
which it takes. Room is handed out in the plan's order, so each waits for the earliest that can pay for it.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise

from controller.plan.model import Dependencies, Flow, FlowStep, Limit, Rules, Steps, Update, Write
from controller.plan.moves import SLACK

Resource = tuple[str, str] | str  # one direction of a link, or a switch's table


class _Progress:
    """One flow, as the plan goes on."""

    def __init__(self, flow: Flow, rules: Rules | None, limit: float | None) -> None:
        self.flow = flow
        self.rules = {(a, 0): (b, 0) for a, b in pairwise(flow.old)} if rules is None else dict(rules)
        self.mbps = flow.mbps if limit is None else min(flow.mbps, limit)
        self.links = set(pairwise(flow.old))

    def advance(self, writes: list[Write | Limit]) -> Iterator[tuple[Resource, float, float]]:
        """What these writes take when they start, and give back when they have ended."""
        rules, mbps, links, turned = self.rules, self.mbps, self.links, False
        for write in writes:
            if isinstance(write, Limit):
                self.mbps = self.flow.mbps if write.mbps is None else min(self.flow.mbps, write.mbps)
            elif (target := write.target) is None:
                yield write.switch, 0, rules.pop((write.switch, write.tag), None) is not None
            else:
                existed = (write.switch, write.tag) in rules
                rules[write.switch, write.tag] = target
                turned |= existed
                yield write.switch, not existed, 0
        if turned:
            self.links, node = set(), (self.flow.old[0], 0)
            while node in rules and (link := (node[0], rules[node][0])) not in self.links:
                self.links.add(link)
                node = rules[node]
        peak = max(mbps, self.mbps)
        for link in sorted(links | self.links if mbps != self.mbps else links ^ self.links) if peak else ():
            yield link, peak - mbps * (link in links), peak - self.mbps * (link in self.links)


def find_dependencies(
    update: Update, steps: Steps, start: Mapping[str, Rules] | None = None, limits: Mapping[str, float] | None = None
) -> Dependencies:
    """For a plan that is safe step by step. `start` and `limits` are as for `verify`, which must check the result."""
    room: dict[Resource, float] = {
        arc: link.mbps
        for link in update.links or ()
        if link.mbps is not None
        for arc in ((link.a, link.b), (link.b, link.a))
    }
    room.update(update.table_sizes.items())
    if not room:
        return {}
    flows = {f.name: _Progress(f, (start or {}).get(f.name), (limits or {}).get(f.name)) for f in update.flows}
    for progress in flows.values():
        for link in progress.links & room.keys():
            room[link] -= progress.mbps
        for switch, _ in progress.rules if update.table_sizes else ():
            if switch in room:
                room[switch] -= 1

    takers: dict[Resource, list[tuple[int, float, str]]] = defaultdict(list)
    givers: dict[Resource, list[tuple[FlowStep, float]]] = defaultdict(list)
    for index, step in enumerate(steps):
        flow_steps: dict[str, list[Write | Limit]] = defaultdict(list)
        for write in step:
            flow_steps[write.flow].append(write)
        for name, writes in flow_steps.items():
            for resource, taken, given in flows[name].advance(writes):
                if resource in room:
                    if taken:
                        takers[resource].append((index, taken, name))
                    if given:
                        givers[resource].append(((name, index), given))

    found: dict[FlowStep, dict[FlowStep, None]] = defaultdict(dict)
    for resource, wanting in takers.items():
        offers, giver, left = iter(givers[resource]), None, max(room[resource], 0) + SLACK
        for index, amount, name in sorted(wanting):  # within a step the small come first, so that most need not wait
            while True:
                if giver and left > 0 and giver[0] != name and giver[1] < index:
                    found[name, index][giver] = None
                if left >= amount or (offer := next(offers, None)) is None:
                    left -= amount
                    break
                amount -= left
                giver, left = offer
    return {flow_step: tuple(earlier) for flow_step, earlier in found.items()}
