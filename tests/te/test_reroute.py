import pickle
import subprocess
import sys
from dataclasses import replace
from itertools import product

import networkx as nx
import pytest

from controller.plan.model import Flow, Update
from controller.te import relaxation
from controller.te.methods import auto
from controller.te.optimize import optimize, reroute
from controller.te.relaxation import split_bound
from tests.te.cases import assert_routes_are_paths, graph_of, moved, peak_of, random_update, seconds_of, update_of
from topo.errors import InputError
from topo.graph import Link

DIAMOND = "ab bd ac cd"
SHARED = {"f": ("abd", 7), "g": ("abd", 6)}


def test_two_flows_on_an_overloaded_link_are_spread():
    result = reroute(update_of(DIAMOND, SHARED))
    assert {flow.new for flow in result.update.flows} == {tuple("abd"), tuple("acd")}
    assert (result.peak_before, result.peak_after) == pytest.approx((1.3, 0.7))
    assert (result.moved, result.expected_seconds) == (1, 0.011)
    assert pickle.loads(pickle.dumps(result)) == result


def test_a_plain_case_needs_no_solver():
    code = (
        "import sys; from controller.te.optimize import reroute; from tests.te.cases import update_of;"
        f"assert reroute(update_of({DIAMOND!r}, {SHARED!r})).moved == 1; assert 'highspy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=__file__.rsplit("/", 3)[0])


def test_balanced_traffic_is_left_alone_and_new_paths_are_ignored():
    update = update_of(DIAMOND, {"f": ("abd", 7), "g": ("acd", 6)})
    stale = replace(update, flows=tuple(replace(flow, new=tuple("abd")) for flow in update.flows))
    assert reroute(stale).update == update


def test_a_flow_on_an_unlisted_link_stays_and_its_load_counts():
    result = reroute(update_of(DIAMOND, {"pinned": ("xabd", 7), "g": ("abd", 6)}))
    assert [flow.new for flow in result.update.flows] == [tuple("xabd"), tuple("acd")]
    assert result.peak_before == pytest.approx(1.3)
    assert result.bottleneck == ("a", "b")


@pytest.mark.parametrize("method", ["auto", "shortest", "dsrsu", "grsu", "emcf"])
@pytest.mark.parametrize(
    "update",
    [
        Update(()),
        Update((Flow("f", ("a", "b"), ("a", "b"), 1),)),
        update_of(DIAMOND, {}),
        update_of(DIAMOND, {"local": ("a", 5), "idle": ("abd", 0)}),
    ],
)
def test_nothing_to_do(update, method):
    result = reroute(update, method)
    assert (result.update, result.peak_after, result.moved, result.bottleneck) == (update, 0, 0, None)


def test_a_link_without_capacity_is_no_bottleneck_beside_limited_ones():
    update = update_of(DIAMOND, {"f": ("xabd", 7), "g": ("xabd", 6)})
    assert reroute(replace(update, links=(*update.links, Link("x", "a")))).peak_after == pytest.approx(0.7)


def test_live_moves_overload_no_further_link_where_the_traffic_cannot_fit():
    update = update_of(DIAMOND, dict.fromkeys("fghi", ("abd", 6)))
    assert optimize(update).result.peak_after == pytest.approx(1.2)
    assert reroute(update).peak_after == pytest.approx(1.8)


def test_a_slow_switch_is_avoided():
    update = update_of(DIAMOND + " ae ef fd", SHARED)
    result = reroute(update, deadline=0.1, write_times={"c": (0.5, 0.5), "e": (0.02, 0.5)})
    assert [flow.new for flow in moved(result.update)] == [tuple("aefd")]
    assert result.expected_seconds == 0.02


@pytest.mark.parametrize("method", ["auto", "dsrsu"])
def test_a_full_table_is_avoided(method):
    update = update_of(DIAMOND + " ae ef fd", {"f": ("abd", 6), "g": ("abd", 5), "h": ("ca", 0)}, table_sizes={"c": 1})
    assert [flow.new for flow in moved(reroute(update, method).update)] == [tuple("aefd")]


@pytest.mark.parametrize("seed", range(12))
def test_auto_matches_an_exhaustive_search(seed):
    update = random_update(seed, switches=5, flows=3)
    update = replace(update, flows=(*update.flows, replace(update.flows[0], name="twin", mbps=6)))
    graph = graph_of(update)
    choices = [[tuple(p) for p in nx.all_simple_paths(graph, f.old[0], f.old[-1], 3)] + [f.old] for f in update.flows]
    best, fewest = min(
        (round(peak_of(update, paths), 9), sum(p != f.old for p, f in zip(paths, update.flows, strict=True)))
        for paths in product(*choices)
    )
    result = optimize(update).result
    assert result.peak_after <= best * 1.002
    assert result.peak_after < best - 1e-9 or result.moved <= fewest


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["auto", "dsrsu", "grsu"])
@pytest.mark.parametrize(("deadline", "max_moves"), [(0, None), (0.025, None), (None, 0), (None, 2), (0.06, 5)])
def test_limits_are_kept_and_the_figures_are_true(seed, method, deadline, max_moves):
    update = random_update(seed)
    result = reroute(update, method, deadline, max_moves)
    assert_routes_are_paths(result.update)
    assert result.peak_before == pytest.approx(peak_of(update))
    assert result.peak_after == pytest.approx(peak_of(result.update))
    assert result.expected_seconds == pytest.approx(seconds_of(result.update))
    assert result.moved == len(moved(result.update))
    assert deadline is None or result.expected_seconds <= deadline
    assert max_moves is None or result.moved <= max_moves
    assert method != "auto" or result.peak_after <= result.peak_before


@pytest.mark.parametrize("limit", ["MAX_SOLVED_FLOWS", "MAX_INTEGER_COLUMNS"])
def test_auto_beats_dsrsu_in_the_ways_it_takes_for_large_loads(limit, monkeypatch):
    monkeypatch.setattr(auto, limit, 0)
    update = random_update(1, switches=20, flows=1000)
    ours, theirs = reroute(update, deadline=0.3), reroute(update, "dsrsu", 0.3)
    assert seconds_of(ours.update) <= 0.3 + 1e-9
    assert peak_of(ours.update) < min(peak_of(theirs.update), 0.8 * peak_of(update))


def test_the_bound_splits_flows():
    # 13 Mbit/s over two paths of 10.
    assert split_bound(optimize(update_of(DIAMOND, SHARED), "shortest").after) == pytest.approx(0.65)


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_the_optimum_of_the_program_over_links(seed, monkeypatch, caplog):
    import highspy

    update = random_update(seed)
    model = highspy.Highs()
    model.silent()
    arcs = {arc: link.mbps for link in update.links for arc in ((link.a, link.b), (link.b, link.a))}
    peak = model.addVariable()
    rate = {(flow, arc): model.addVariable() for flow in update.flows for arc in arcs}
    for flow, switch in product(update.flows, graph_of(update)):
        out = sum(rate[flow, arc] * (1 if arc[0] == switch else -1) for arc in arcs if switch in arc)
        model.addConstr(out == flow.mbps * ((switch == flow.old[0]) - (switch == flow.old[-1])))
    for arc, mbps in arcs.items():
        model.addConstr(sum(rate[flow, arc] for flow in update.flows) <= mbps * peak)
    model.minimize(peak)
    assert split_bound(optimize(update, "shortest").after) == pytest.approx(model.val(peak), rel=2e-4)
    monkeypatch.setattr(relaxation, "BOUND_PIVOTS", -1)  # as if the program were too large to finish
    assert 0 < split_bound(optimize(update, "shortest").after) <= model.val(peak) + 1e-9
    assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "dsrs"}, "did you mean 'dsrsu'"),
        ({"method": "tlr"}, "needs domains"),
        ({"deadline": -1}, "deadline must be 0 or more"),
        ({"max_moves": -1}, "moves must be 0 or more"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        reroute(update_of(DIAMOND, SHARED), **arguments)
