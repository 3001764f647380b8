import random
import subprocess
import sys
from itertools import groupby

import networkx as nx
import numpy as np
import pytest

from controller.te.methods import dfa
from controller.te.optimize import optimize
from controller.te.problem import Settings
from controller.te.report import report
from controller.te.two_layer import two_layer_path
from tests.te.cases import assert_routes_are_paths, graph_of, random_update, seconds_of, update_of

SHORT = Settings(fireflies=20, iterations=30, orders=30)


def test_phi_and_control_traffic_by_hand():
    """a - b - c | d - e - f, links of 10 Mbit/s. The controllers sit in the middle of their domains, at b and e."""
    update = update_of("ab bc cd de ef", {"across": ("abcdef", 4), "inside": ("abc", 2), "short": ("cb", 1)})
    figures = report(optimize(update, "shortest", domain_of=dict(zip("abcdef", "LLLRRR", strict=True))))
    after = figures["after"]
    assert [domain["controller"] for domain in figures["domains"].values()] == ["b", "e"]
    assert after["control_mbps"] == pytest.approx(
        {
            # across asks at a and, entering R, at d; inside at a; short at c. Each is one link from its controller.
            "requests": 4 * 0.128,
            # A rule for each switch of a path. Those for b and e cross no link: a, c, d, f; a, c; c.
            "rules": 7 * 0.256,
            "polling": 4 * 0.256,  # a, c, d and f
            "synchronisation": 2 * 3 * 0.256,  # b to e and back, three links each way
        }
    )
    assert after["controller_mbps"] == pytest.approx({"L": 3 * 0.128, "R": 1 * 0.128})
    # a -> b: 4 + 2 of data, two requests and a poll = 6.512.
    # b -> c: 4 + 2 of data, three rules for c and a synchronisation = 7.024, the fullest.
    assert after["bottleneck"] == ["b", "c"]
    assert after["peak"] == pytest.approx(0.7024)
    assert after["phi"] == pytest.approx(0.5 * (0.384 - 0.128) / 512 + 0.5 * 0.7024)
    # One controller gets a request for each flow, and has nobody to synchronise with.
    assert figures["single_controller"]["controller_mbps"] == pytest.approx({"all": 3 * 0.128})
    assert figures["single_controller"]["control_mbps"]["synchronisation"] == 0


def three_domains(seed):
    update = random_update(seed, switches=10, flows=40)
    cells = nx.voronoi_cells(graph_of(update), ["s0", "s3", "s7"], "delay")
    return update, {switch: centre for centre, cell in sorted(cells.items()) for switch in sorted(cell)}


@pytest.mark.parametrize("seed", range(3))
def test_auto_beats_dfa_which_beats_tlr_and_all_keep_to_their_domains(seed):
    update, domain_of = three_domains(seed)
    outcomes = [optimize(update, method, domain_of=domain_of, settings=SHORT) for method in ("auto", "dfa", "tlr")]
    phi = [outcome.after.cost() for outcome in outcomes]
    assert phi[0] <= phi[1] + 1e-9 and phi[1] <= phi[2]
    for outcome in outcomes:
        assert_routes_are_paths(outcome.result.update)
        for flow in outcome.result.update.flows:
            if domain_of[flow.new[0]] == domain_of[flow.new[-1]]:
                assert len({domain_of[switch] for switch in flow.new}) == 1


def test_the_fireflies_improve_on_where_they_start():
    update, domain_of = three_domains(1)
    costs = [
        optimize(update, "dfa", domain_of=domain_of, settings=Settings(fireflies=30, iterations=n, orders=10)).after
        for n in (0, 60)
    ]
    assert costs[1].cost() < costs[0].cost()


@pytest.mark.parametrize("method", ["tlr", "dfa"])
def test_the_seed_decides(method):
    update, domain_of = three_domains(0)
    settings = [Settings(seed=seed, fireflies=10, iterations=5, orders=10) for seed in (1, 1, 2)]
    first, again, other = (optimize(update, method, domain_of=domain_of, settings=s).result for s in settings)
    assert first == again != other


def test_auto_keeps_its_limits_with_domains():
    update, domain_of = three_domains(0)
    outcome = optimize(update, deadline=0.04, max_moves=6, domain_of=domain_of)
    assert 0 < outcome.result.moved <= 6
    assert seconds_of(outcome.result.update) <= 0.04
    assert outcome.after.cost() < outcome.before.cost()


def test_tlr_crosses_the_domain_with_the_idler_controller():
    update = update_of("ab bd ac cd bx", {"across": ("abd", 1), "local": ("bx", 1)})
    result = optimize(update, "tlr", domain_of={"a": "A", "b": "B", "x": "B", "c": "C", "d": "D"}).result
    assert result.update.flows[0].new == tuple("acd")


def test_a_firefly_moves_as_equations_28_to_30_say():
    def reached(follower, leader):
        columns = (np.tile(np.array(row, dtype=np.int16)[:, None], 2000) for row in (follower, leader))
        return [set(row) for row in dfa._move(*columns, np.random.default_rng(0)).tolist()]

    # Far apart, β is nearly 0: at least half the way down to a lower number, none up to a higher one; then 0 or +1.
    assert reached([8] * 10 + [2], [2] * 10 + [8])[-2:] == [{2, 3, 4, 5, 6}, {2, 3}]
    # The brightest follows itself, with β = 1: 0 or -1.
    assert reached([4], [4]) == [{3, 4}]


def neighbours_of(graph):
    return {a: {b: link.get("weight", 1) for b, link in near.items()} for a, near in graph.adj.items()}


def test_a_flow_within_a_domain_stays_in_it():
    ring = neighbours_of(nx.cycle_graph("abcdx"))
    assert two_layer_path(ring, dict(zip("abcdx", "11112", strict=True)), "a", "d") == tuple("abcd")


def test_fewer_domains_beat_fewer_hops():
    ring = neighbours_of(nx.cycle_graph("abcdex"))
    assert two_layer_path(ring, dict(zip("abcdex", "111223", strict=True)), "a", "e") == tuple("abcde")


def test_links_known_in_one_direction_still_give_a_path():
    one_way = {"a": {"b": 1, "c": 1}, "b": {"x": 1}, "x": {"d": 1}}
    assert two_layer_path(one_way, {"a": "1", "b": "1", "c": "2", "d": "2", "x": "3"}, "a", "d") == tuple("abxd")
    assert two_layer_path(one_way, {}, "d", "a") is None


@pytest.mark.parametrize("seed", range(20))
def test_there_is_a_simple_path_whenever_the_graph_has_one(seed):
    chance = random.Random(seed)
    graph = nx.relabel_nodes(nx.gnm_random_graph(12, 14, seed), str)
    domain_of = {switch: chance.choice("xyz") for switch in graph}  # nearly always split
    for src in graph:
        for dst in graph:
            path = two_layer_path(neighbours_of(graph), domain_of, src, dst)
            assert (path is not None) == nx.has_path(graph, src, dst)
            if path:
                assert (path[0], path[-1]) == (src, dst) and nx.is_simple_path(graph, list(path))
                fewest = nx.shortest_path_length(graph, src, dst, lambda a, b, _: domain_of[a] != domain_of[b])
                assert len(list(groupby(path, domain_of.get))) == fewest + 1


def test_two_layer_routing_imports_nothing_heavy():
    code = "import sys, controller.te.two_layer; assert not {'numpy', 'networkx'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
