"""What keeps large networks quick, held to networkx."""

import random

import networkx as nx
import pytest

from controller.plan.model import Flow, Update
from controller.te.forced import forced_peak
from controller.te.network import Network
from controller.te.optimize import optimize
from controller.te.pairs import from_both_ends
from controller.te.relaxation import lower_bound
from topo.graph import Link


@pytest.mark.parametrize("seed", range(5))
def test_a_search_from_both_ends_finds_the_cheapest_simple_path(seed):
    chance = random.Random(seed)
    network = Network([Link(str(a), str(b)) for a, b in nx.gnm_random_graph(40, 60, seed).edges])
    weight = [chance.choice([0.0, 0.0, 1.0, chance.random(), float("inf")]) for _ in network.ends]
    graph = nx.empty_graph(len(network.names), nx.DiGraph)
    graph.add_weighted_edges_from((*ends, cost) for ends, cost in zip(network.ends, weight, strict=True) if cost < 2)
    for src, costs in nx.all_pairs_dijkstra_path_length(graph):
        for dst in graph:
            found = from_both_ends(network.exits, weight, src, dst)
            assert (found is not None) == (dst in costs)
            if found:
                cost, path = found
                assert (path[0], path[-1], len(set(path))) == (src, dst, len(path))
                assert [cost, nx.path_weight(graph, path, "weight")] == pytest.approx([costs[dst]] * 2)


@pytest.mark.parametrize("seed", range(20))
def test_a_flow_forces_the_narrowest_link_of_its_widest_path(seed):
    chance = random.Random(seed)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=seed), str)
    nx.set_edge_attributes(graph, {edge: chance.choice([1, 2, 5, 10, 40]) for edge in graph.edges}, "weight")
    ends = chance.sample(list(graph), 2)
    path, widest = nx.shortest_path(graph, *ends), nx.shortest_path(nx.maximum_spanning_tree(graph), *ends)
    update = Update((Flow("f", path, path, 3),), tuple(Link(*edge) for edge in graph.edges(data="weight")))
    best = optimize(update).after
    expected = 3 / min(graph.edges[hop]["weight"] for hop in nx.utils.pairwise(widest))
    assert [forced_peak(best.problem), lower_bound(best), best.peak()] == pytest.approx([expected] * 3)
