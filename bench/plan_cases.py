"""Seeded updates for the planning benchmarks."""

import random
from collections import defaultdict
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise

import networkx as nx

from controller.plan.model import Flow, Path, Update
from topo.graph import Link

Routes = dict[str, dict[str, list[str]]]


class Loads:
    """Takes a flow only if both the old routing and the new one still fit."""

    def __init__(self, mbps: float) -> None:
        self.mbps = mbps
        self.flows: list[Flow] = []
        self.old: dict[tuple[str, str], float] = defaultdict(float)
        self.new: dict[tuple[str, str], float] = defaultdict(float)

    def offer(self, old: Path, new: Path, mbps: float) -> None:
        uses = [(load, arc) for load, path in ((self.old, old), (self.new, new)) for arc in pairwise(path)]
        if old != new and all(load[arc] + mbps <= self.mbps for load, arc in uses):
            for load, arc in uses:
                load[arc] += mbps
            self.flows.append(Flow(f"f{len(self.flows) + 1}", old, new, mbps))

    def update(self, graph: "nx.Graph[str]") -> Update:
        return Update(tuple(self.flows), tuple(Link(a, b, self.mbps) for a, b in graph.edges))


@cache
def provider(switches: int) -> "nx.Graph[str]":
    """A few hubs and many small sites, as in an ISP."""
    shape = nx.powerlaw_cluster_graph(switches, 3, 0.5, seed=switches)
    named: nx.Graph[str] = nx.relabel_nodes(shape, "s{}".format)
    return named


@cache
def three_routings(graph: "nx.Graph[str]") -> list[Routes]:
    """The shortest paths under three sets of weights."""
    rng = random.Random(len(graph))
    lengths = {link: rng.uniform(1, 10) for link in graph.edges}
    routings = []
    for _ in range(3):
        nx.set_edge_attributes(graph, {link: km * rng.uniform(1, 3) for link, km in lengths.items()}, "weight")
        routings.append(dict(nx.all_pairs_dijkstra_path(graph)))
    return routings


def backbone(flows: int, switches: int, mbps: float = 100, seed: int = 0) -> Update:
    """Flows of 1 to 20 Mbps, all rerouted, on a network like AS1239, whose busiest links end up full."""
    routings = three_routings(graph := provider(switches))
    rng, names, loads = random.Random(seed), list(graph), Loads(mbps)
    for _ in range(200 * flows):
        src, dst = rng.sample(names, 2)
        old, new = (tuple(routes[src][dst]) for routes in rng.sample(routings, 2))
        loads.offer(old, new, round(min(20, rng.paretovariate(1.3)), 2))
        if len(loads.flows) == flows:
            return loads.update(graph)
    raise ValueError(f"only {len(loads.flows)} flows fit on links of {mbps} Mbps")


def contended(seed: int) -> Update:
    """Up to 16 large flows on 6 to 9 switches, which cannot all move at once."""
    rng = random.Random(seed)
    while True:
        shape = nx.connected_watts_strogatz_graph(rng.randint(6, 9), 4, 0.4, seed=rng)
        graph = nx.relabel_nodes(shape, "s{}".format)
        loads = Loads(10)
        for _ in range(40):
            src, dst = rng.sample(list(graph), 2)
            paths = [tuple(path) for path in islice(nx.shortest_simple_paths(graph, src, dst), 5)]
            if len(loads.flows) < 16:
                loads.offer(rng.choice(paths), rng.choice(paths), rng.randint(2, 7))
        both: dict[tuple[str, str], float] = defaultdict(float)
        for flow in loads.flows:
            for arc in {*pairwise(flow.old), *pairwise(flow.new)}:
                both[arc] += flow.mbps
        if max(both.values(), default=0) > loads.mbps:
            return loads.update(graph)


def path_change(switches: int, overlap: float, seed: int) -> Update:
    """CSCU's experiment: one flow, with the share `overlap` of the switches on both paths, in a random order."""
    rng = random.Random(seed)
    first, last, *inner = (f"s{number}" for number in range(1, switches + 1))
    shared = max(0, round(overlap * switches) - 2)
    old, new = inner[:shared] + inner[shared::2], inner[:shared] + inner[shared + 1 :: 2]
    rng.shuffle(old)
    rng.shuffle(new)
    return Update((Flow("f", (first, *old, last), (first, *new, last)),))


def tenfold(update: Update) -> Update:
    """Ten of each flow, on ten times the capacity."""
    flows = tuple(replace(flow, name=f"{flow.name}.{copy}") for copy in range(10) for flow in update.flows)
    links = update.links and tuple(replace(link, mbps=link.mbps and 10 * link.mbps) for link in update.links)
    return Update(flows, links, {switch: 10 * size for switch, size in update.table_sizes.items()})
