import networkx as nx

from controller.setup.searches import Searches


def test_every_link_but_a_bridge_has_a_way_round():
    for seed in range(50):
        graph = nx.relabel_nodes(nx.gnm_random_graph(14, 15, seed), str)
        searches = Searches({a: dict.fromkeys(graph[a], 1.0) for a in graph}, ())
        without = {frozenset(link) for link in graph.edges if searches.round_link(*link) is None}
        assert without == set(map(frozenset, nx.bridges(graph)))
