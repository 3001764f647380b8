"""DSRSU's update scheduling (Zhu and others, 2019): whole flows move by two-phase commit, in order of dependency.

Its other half, choosing which flows to move, makes updates and not plans.

Departures from the paper:
- It moves the members of a cycle one after another, which takes a round for each. Here all that fit move together.
- It has no answer if no member fits. Here the flow of least yield is throttled, so that the plan ends.
- It breaks a last tie between sets of parents by their dependence on each other. Here the rate that they free decides,
  since that is known before the graph is.
- It ignores tables. Here a flow also waits for room in them, since two-phase commit doubles its rules.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate
from typing import TYPE_CHECKING

from controller.plan.layout import in_sequence
from controller.plan.model import Steps, Update
from controller.plan.moves import Ledger, Move, Resources, Schedule
from controller.plan.waiting import Waiting

if TYPE_CHECKING:
    import networkx as nx


@dataclass(eq=False)
class _Link:
    """A resource node of the scheduling graph. Its parents release it, and its children need it."""

    parents: list[Move] = field(default_factory=list)
    children: list[Move] = field(default_factory=list)
    shortage: float = 0.0


def schedule(update: Update) -> Steps:
    resources = Resources(update)
    moves = resources.whole_flows()
    graph = _dependency_graph(moves, _scheduling_graph(resources, moves))
    _reroute_cycles(graph)
    return in_sequence(_by_priority(resources, moves, graph))


def _scheduling_graph(resources: Resources, moves: list[Move]) -> list[_Link]:
    """Only the links that cannot serve all their children at once, since the others order nothing."""
    links: dict[int, _Link] = defaultdict(_Link)
    for move in moves:
        for resource, _ in move.gives:
            links[resource].parents.append(move)
        for resource, amount in move.takes:
            links[resource].children.append(move)
            links[resource].shortage += amount
    for resource, link in links.items():
        link.shortage -= resources.room[resource]
    return [link for resource, link in links.items() if resources.is_link(resource) and link.shortage > 0]


def _dependency_graph(moves: list[Move], links: list[_Link]) -> "nx.DiGraph[Move | _Link]":
    """Each child waits for all of a link's chosen parents; the link stays between them, to save edges."""
    import networkx as nx

    graph: nx.DiGraph[Move | _Link] = nx.DiGraph()
    graph.add_nodes_from(moves)
    for link in links:
        graph.add_edges_from((parent, link) for parent in _cheapest(link.parents, link.shortage) or link.parents)
        graph.add_edges_from((link, child) for child in link.children)
    return graph


def _cheapest(parents: list[Move], shortage: float) -> tuple[Move, ...]:
    """Of the combinations that release enough, that with the least sum of parents and of resources that they need."""
    alike: dict[int, list[Move]] = defaultdict(list)  # by cost; of these, the largest are best
    for parent in sorted(parents, key=lambda parent: -parent.flow.mbps):
        alike[1 + len(parent.takes)].append(parent)
    front: list[tuple[int, int, float, tuple[int, ...]]] = [(0, 0, 0.0, ())]  # sum, size, released, how many of each
    for cost, group in alike.items():
        sums = list(accumulate((parent.flow.mbps for parent in group), initial=0.0))
        grown = [
            (total + cost * count, size + count, released + mbps, (*counts, count))
            for total, size, released, counts in front
            for count, mbps in enumerate(sums)
        ]
        front = []
        for option in sorted(grown, key=lambda option: (option[0], option[1], -option[2])):
            if not front or front[-1][2] < min(option[2], shortage):
                front.append(option)
    chosen = (parent for group, count in zip(alike.values(), front[-1][3], strict=True) for parent in group[:count])
    return tuple(chosen) if front[-1][2] >= shortage else ()


def _reroute_cycles(graph: "nx.DiGraph[Move | _Link]") -> None:
    """Section 3.4: a link on a cycle takes other parents, if enough of them do not themselves wait for it."""
    import networkx as nx

    on_cycles = {node for cycle in nx.strongly_connected_components(graph) if len(cycle) > 1 for node in cycle}
    for link in [node for node in graph if isinstance(node, _Link) and node in on_cycles]:
        behind = nx.descendants(graph, link)
        chosen = list(graph.predecessors(link))
        if not behind.isdisjoint(chosen) and (
            others := _cheapest([p for p in link.parents if p not in behind], link.shortage)
        ):
            graph.remove_edges_from((parent, link) for parent in chosen)
            graph.add_edges_from((parent, link) for parent in others)


def _by_priority(resources: Resources, moves: list[Move], graph: "nx.DiGraph[Move | _Link]") -> Schedule:
    """Algorithm 2, a round for each priority. A cycle is one node, whose members go as the links let them."""
    import networkx as nx

    dag = nx.condensation(graph)
    members: dict[int, Waiting] = {node: Waiting(()) for node in dag}
    for move in sorted(moves, key=lambda move: -move.flow.mbps):
        members[dag.graph["mapping"][move]].add(move)
    parents_left = dict(dag.in_degree())
    ready = [node for node in dag if not parents_left[node]]
    ledger = Ledger(resources)
    while True:
        for node in ready:  # grows as finished nodes release their children
            for child in () if members[node] else dag.successors(node):
                parents_left[child] -= 1
                if not parents_left[child]:
                    ready.append(child)
        ready = sorted((node for node in ready if members[node]), key=lambda node: -len(members[node]))
        if not ready:
            return ledger.schedule
        for node in ready:
            members[node].admit_largest_first(ledger)
        if not ledger.round:
            victim = min((move for node in ready for move in members[node]), key=ledger.yield_rate)
            members[dag.graph["mapping"][victim]].remove(victim)
            ledger.force(victim)
        ledger.close_round()
