from dataclasses import replace

import networkx as nx
import pytest

from controller.te.candidates import Candidates
from controller.te.network import Network
from controller.te.optimize import optimize, reroute
from controller.te.problem import Settings
from tests.te.cases import graph_of, moved, random_update, update_of

DIAMOND = "ab bd ac cd"


def new_paths(update):
    return {flow.name: "".join(flow.new) for flow in moved(update)}


def test_dsrsu_takes_the_largest_flow_first_and_one_path_for_it():
    update = update_of(DIAMOND + " ae ed", {"small": ("abd", 2), "large": ("abd", 6), "other": ("ac", 1)})
    assert new_paths(reroute(update, "dsrsu", deadline=0.011).update) == {"large": "aed"}


@pytest.mark.parametrize(("load_factor", "expected"), [(0.59, {}), (0.6, {"f": "acd"})])
def test_a_flow_may_take_only_lambda_of_the_room(load_factor, expected):
    outcome = optimize(update_of(DIAMOND, {"f": ("abd", 6)}), "dsrsu", settings=Settings(load_factor))
    assert new_paths(outcome.result.update) == expected


def test_dsrsu_reuses_the_capacity_that_grsu_keeps():
    # Once f has left a-b, there is room on it for g, whose own link is overloaded.
    update = update_of("ab ac cb ad db", {"f": ("ab", 6), "g": ("adb", 5), "pinned": ("xad", 6)})
    assert new_paths(reroute(update, "dsrsu").update) == {"f": "acb", "g": "ab"}
    assert new_paths(reroute(update, "grsu").update) == {"f": "acb"}


def test_dsrsu_has_a_deadline_of_two_seconds_by_default():
    update = update_of(DIAMOND, {f"f{n}": ("abd", 0.01) for n in range(900)})
    result = reroute(update, "dsrsu")
    assert (result.moved, result.expected_seconds) == (181, 1.991)  # 181 modifies of 11 ms at each end


@pytest.mark.parametrize("method", ["emcf", "emcf-anew"])
def test_emcf_moves_only_the_largest_fifth(method):
    update = random_update(2, flows=100)
    result = reroute(update, method)
    elephants = sorted(update.flows, key=lambda flow: -flow.mbps)[:20]
    assert new_paths(result.update).keys() <= {flow.name for flow in elephants}
    assert result.peak_after < 0.9 * result.peak_before


def test_the_published_emcf_has_no_regard_for_where_the_large_flows_are():
    update = random_update(2, flows=100)
    elsewhere = replace(update, flows=tuple(replace(f, old=f.new) for f in reroute(update, "emcf").update.flows))
    assert [flow.old for flow in elsewhere.flows] != [flow.old for flow in update.flows]
    first, second = ([flow.new for flow in reroute(each, "emcf-anew").update.flows] for each in (update, elsewhere))
    assert first == second


def test_a_method_that_keeps_no_deadline_says_so(caplog):
    reroute(random_update(2), "emcf", deadline=1)
    assert "keeps no deadline" in caplog.text


def test_shortest_moves_a_flow_only_for_less_delay():
    update = update_of(DIAMOND, {"long": ("acdb", 1), "tied": ("acd", 1), "also": ("abd", 1)})
    assert new_paths(reroute(update, "shortest").update) == {"long": "ab"}


def test_candidates_are_simple_distinct_and_shortest_first():
    update = random_update(3, switches=12)
    graph, network = graph_of(update), Network(update.links)
    for dst in range(1, 12):
        paths = [list(network.named(path)) for path in Candidates(network, 5).between(0, dst)]
        delays = [nx.path_weight(graph, path, "delay") for path in paths]
        assert len(set(map(tuple, paths))) == len(paths) > 1
        assert all(nx.is_simple_path(graph, path) for path in paths)
        assert delays == sorted(delays)
        assert paths[0] == nx.shortest_path(graph, network.names[0], network.names[dst], "delay")
