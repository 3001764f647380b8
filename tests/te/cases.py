"""Small networks, and figures worked out from an update alone, without the code under test."""

import random
from collections import Counter
from itertools import pairwise

import networkx as nx

from controller.plan.model import Flow, Update
from topo.graph import Link


def update_of(links, flows, mbps=10, **more):
    """Links as "ab bc", and flows as {name: (path, mbps)}, with switches of one letter."""
    return Update(
        tuple(Flow(name, tuple(path), tuple(path), rate) for name, (path, rate) in flows.items()),
        tuple(Link(a, b, mbps, 1) for a, b in links.split()),
        **more,
    )


def graph_of(update):
    return nx.Graph([(link.a, link.b, {"delay": link.delay_ms}) for link in update.links])


def random_update(seed, switches=8, flows=20):
    chance = random.Random(seed)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(switches, 4, 0.5, seed=seed), "s{}".format)
    links = tuple(Link(a, b, chance.choice([40, 100]), chance.uniform(1, 5)) for a, b in graph.edges)
    graph = graph_of(Update((), links))
    paths = [tuple(nx.shortest_path(graph, *chance.sample(sorted(graph), 2), "delay")) for _ in range(flows)]
    rates = [chance.uniform(0.5, 1.5) * (8 if index % 5 == 0 else 1) for index in range(flows)]
    return Update(tuple(Flow(f"f{n}", path, path, rates[n]) for n, path in enumerate(paths)), links)


def peak_of(update, paths=None):
    load = Counter()
    for flow, path in zip(update.flows, paths or [flow.new for flow in update.flows], strict=True):
        for hop in pairwise(path):
            load[hop] += flow.mbps
    return max(max(load[link.a, link.b], load[link.b, link.a]) / link.mbps for link in update.links)


def seconds_of(update):
    seconds = Counter()
    for flow in moved(update):
        for switch in flow.new:
            seconds[switch] += 0.011 if switch in flow.old else 0.005
    return max(seconds.values(), default=0)


def moved(update):
    return [flow for flow in update.flows if flow.new != flow.old]


def assert_routes_are_paths(update):
    graph = graph_of(update)
    for flow in update.flows:
        assert (flow.new[0], flow.new[-1]) == (flow.old[0], flow.old[-1])
        assert nx.is_simple_path(graph, list(flow.new))
