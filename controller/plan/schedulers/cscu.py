"""CSCU (Yang, Zhang, Zhao and Zheng, 2021): classify the switches, then search for rounds that close no loop.

On the paper's figure 4 it gives the paper's three rounds.

Departures from the paper:
- It adds and deletes rules within round 1, which drops packets. Here they are added before it, and deleted at the end.
- It waits for a switch's parents. Its proof and its example both need all ancestors, so those are waited for here.
- It counts every batch of switches as a round. Here, as for every scheduler, only a step that moves traffic is one.
"""

from itertools import pairwise

from controller.plan.layout import side_by_side
from controller.plan.model import Flow, Steps, Update, Write

Hops = dict[str, str]


def schedule(update: Update) -> Steps:
    return side_by_side(schedule_flow(flow) for flow in update.flows)


def schedule_flow(flow: Flow, always_detect: bool = False) -> Steps:
    """CSCU detects loops only for its first round, and finds the others by a cheaper search."""
    old, new = dict(pairwise(flow.old)), dict(pairwise(flow.new))
    added = [switch for switch in new if switch not in old]
    deleted = [switch for switch in old if switch not in new]
    pending = [switch for switch in old if switch in new and old[switch] != new[switch]]

    current = new | old
    rounds: list[list[str]] = []
    while pending:
        detect = always_detect or not rounds
        ready = _closing_no_loop(pending, current, new) if detect else _without_pending_ancestors(pending, current)
        rounds.append(ready)
        current |= {switch: new[switch] for switch in ready}
        pending = [switch for switch in pending if current[switch] != new[switch]]
    return [[Write(flow.name, switch, new.get(switch)) for switch in step] for step in (added, *rounds, deleted)]


def _closing_no_loop(pending: list[str], current: Hops, new: Hops) -> list[str]:
    """Loop detection: each new rule is tried beside all the old ones and those already accepted."""
    accepted: Hops = {}
    for switch in pending:
        reached, stack = set(), [new[switch]]
        while stack and switch not in reached:
            if (at := stack.pop()) not in reached:
                reached.add(at)
                stack += [hops[at] for hops in (current, accepted) if at in hops]
        if switch not in reached:
            accepted[switch] = new[switch]
    return list(accepted)


def _without_pending_ancestors(pending: list[str], current: Hops) -> list[str]:
    """Loop search: a switch is safe once everything that leads to it is up to date."""
    downstream: set[str] = set()
    for at in pending:
        while at in current and current[at] not in downstream:
            at = current[at]
            downstream.add(at)
    return [switch for switch in pending if switch not in downstream]
