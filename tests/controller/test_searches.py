import networkx as nx

from controller.setup.searches import Searches
from controller.te.dijkstra import cheapest


def test_every_link_but_a_bridge_has_a_way_round_and_only_those_are_searched_for(monkeypatch):
    found = []

    def search(*arguments):
        found.append(cheapest(*arguments))
        return found[-1]

    monkeypatch.setattr("controller.setup.searches.cheapest", search)
    for numbered in [nx.barbell_graph(3, 2000), *(nx.gnm_random_graph(14, 15, seed) for seed in range(50))]:
        graph = nx.relabel_nodes(numbered, str)
        searches = Searches({a: dict.fromkeys(graph[a], 1.0) for a in graph}, ())
        without = {frozenset(link) for link in graph.edges if searches.round_link(*link) is None}
        assert without == set(map(frozenset, nx.bridges(graph)))
    assert found and all(found)
