import cProfile
import gc
import math
import pickle
import random
from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise, permutations

import pytest

from bench import plan_cases
from controller.plan.model import Flow, Limit, Update, Write
from controller.plan.moves import Resources
from controller.plan.planner import make_plan, scheduler_names
from controller.plan.schedulers import SCHEDULERS, optimal
from controller.plan.untag import untag
from controller.plan.verify import verify
from tests.plan import brute
from tests.plan.cases import (
    CSCU_FIGURE_4,
    FCFU_FIGURE_1,
    SWAP,
    SWAP_WITH_DETOUR,
    flow,
    links,
    numbered,
    random_update,
)
from topo.errors import HitlessError
from topo.graph import Link


def tags(plan):
    return {write.tag for step in plan.steps for write in step if isinstance(write, Write)}


@pytest.mark.parametrize("name", scheduler_names())
@pytest.mark.parametrize("tables", [False, True])
def test_every_scheduler_keeps_its_promises(name, tables):
    for seed in range(15 if name == "optimal" else 120):
        update = random_update(seed, tables=tables)
        plan, verdict = make_plan(update, name)
        # Full tables can deadlock, which no limit cures.
        assert {failure.kind for failure in verdict.failures} <= {*SCHEDULERS[name].ignores, "overflow"}, seed
        if name in ("auto", "fcfu", "dsrsu", "optimal", "two-phase", "wu", "timing"):
            assert "in-order" in plan.guarantees, seed
        if name in ("dsrsu", "two-phase", "timing"):
            assert "per-packet" in plan.guarantees, seed
        if name in ("in-place", "cscu", "reverse", "mahajan"):
            assert tags(plan) <= {0}


@pytest.mark.parametrize("name", scheduler_names())
def test_nothing_to_do_takes_no_steps(name):
    for flows in (), (flow("local", "a", "a", 3), flow("stays", "ab", "ab", 3)):
        plan, verdict = make_plan(Update(flows, links("ab")), name)
        assert (plan.steps, plan.rounds, verdict.safe) == ([], 0, True)


@pytest.mark.parametrize("name", ["auto", "optimal"])
def test_per_packet_is_added_on_request(name):
    for seed in range(20 if name == "optimal" else 120):
        plan, verdict = make_plan(random_update(seed), name, per_packet=True)
        assert verdict.safe and {"per-packet", "in-order"} <= set(plan.guarantees), seed


def test_a_plan_that_cannot_be_per_packet_is_unsafe_when_that_is_asked():
    assert {failure.kind for failure in make_plan(CSCU_FIGURE_4, "cscu", per_packet=True)[1].failures} == {"mixed-path"}


def test_wu_gives_contested_room_to_the_segment_that_others_wait_for():
    # Only one of `large` and `awaited` fits on a-b until `leaving` has gone, and `last` needs what `awaited` leaves.
    flows = [("large", "acb", "ab", 5), ("awaited", "adb", "ab", 4), ("leaving", "ab", "aeb", 1)]
    flows += [("leaving too", "ab", "aeb", 4), ("last", "afb", "adb", 8)]
    update = Update(tuple(flow(*each) for each in flows), links("ab ac cb ad db ae eb af fb"))
    assert {name: make_plan(update, name)[0].rounds for name in ("wu", "fcfu")} == {"wu": 2, "fcfu": 3}


def test_mahajan_is_quicker_than_cscu_where_its_search_waits_needlessly():
    updates = [plan_cases.path_change(12, 1.0, seed) for seed in range(20)]
    steps = {name: sum(len(make_plan(update, name)[0].steps) for update in updates) for name in ("mahajan", "cscu")}
    assert steps["mahajan"] < steps["cscu"]


@pytest.mark.parametrize("name", ["cscu", "mahajan"])
def test_cscu_and_its_optimum_give_the_papers_rounds(name):
    plan, _ = make_plan(CSCU_FIGURE_4, name)
    switches = [{write.switch for write in step} for step in plan.steps]
    assert switches == [{"N11"}, {"N1", "N2", "N4", "N6"}, {"N3", "N7"}, {"N9"}, {"N5"}]
    assert plan.rounds == 3
    assert len(make_plan(CSCU_FIGURE_4, "reverse")[0].steps) == 9 + 1


def test_fcfu_throttles_the_flow_that_yields_least():
    update = Update((flow("f1", "abe", "ace", 9), flow("f2", "ace", "abe", 5)), SWAP.links)
    plan, verdict = make_plan(update, "fcfu")
    assert [write for step in plan.steps for write in step if isinstance(write, Limit)] == [
        Limit("f1", 5),
        Limit("f1", None),
    ]
    assert verdict.safe


def test_dsrsu_waits_for_the_cheapest_parents():
    """`late` needs what `big` and one more free, so it does not wait for the one that is itself blocked."""
    flows = (
        flow("big", "ab", "acb", 4),
        flow("small", "ab", "adb", 2),
        flow("blocked", "ab", "aeb", 2),
        flow("blocker", "aeb", "afb", 9),
        flow("late", "agb", "ab", 7),
    )
    plan, verdict = make_plan(Update(flows, links("ab ac cb ad db ae eb af fb ag gb")), "dsrsu")
    rounds = [{write.flow for write in plan.steps[step - 1]} for step in verdict.moving_steps]
    assert rounds == [{"big", "small", "blocker"}, {"blocked", "late"}]


def test_auto_takes_a_detour_before_it_throttles():
    for update, throttled in (SWAP_WITH_DETOUR, 0), (SWAP, 4):
        _, verdict = make_plan(update)
        assert (verdict.safe, verdict.throttled_mbps) == (True, throttled)


def test_auto_takes_a_detour_round_full_tables():
    update = replace(SWAP_WITH_DETOUR, links=links("ab ac be ce ad de", 99), table_sizes={"b": 1, "c": 1})
    assert make_plan(update)[1].safe
    assert {failure.kind for failure in make_plan(update, "fcfu")[1].failures} == {"overflow"}


def test_auto_never_moves_background_load():
    update = replace(SWAP_WITH_DETOUR, flows=(*SWAP.flows, flow("other", "ade", "ade", 4)))
    plan, verdict = make_plan(update)
    assert verdict.safe and verdict.throttled_mbps == 4
    assert "other" not in {write.flow for step in plan.steps for write in step}


def test_auto_breaks_separate_deadlocks_at_once():
    copies = [{switch: f"{switch}{copy}" for switch in "abce"} for copy in range(20)]
    flows = [Flow(f"{f.name}{to['a']}", map(to.get, f.old), map(to.get, f.new), 7) for to in copies for f in SWAP.flows]
    network = [replace(link, a=to[link.a], b=to[link.b]) for to in copies for link in SWAP.links]
    _, verdict = make_plan(Update(tuple(flows), tuple(network)))
    assert verdict.safe and verdict.rounds == 2


def test_auto_overlaps_its_rounds_and_uses_no_needless_tag():
    plan, verdict = make_plan(FCFU_FIGURE_1)
    assert verdict.safe and plan.rounds == 2 and tags(plan) == {0}
    assert len(plan.steps) < len(make_plan(FCFU_FIGURE_1, "fcfu")[0].steps)


def test_auto_beats_fcfu_on_a_crowded_network():
    update = plan_cases.backbone(2000, switches=100)
    (plan, ours), (_, theirs) = make_plan(update), make_plan(update, "fcfu")
    assert ours.safe and "in-order" in ours.guarantees
    assert ours.rounds <= theirs.rounds / 4 and ours.throttled_mbps == 0
    assert pickle.loads(pickle.dumps((update, plan, ours))) == (update, plan, ours)


def fewest_rounds(update):
    """By trying every set of segments in every round; infinite for a deadlock."""
    resources = Resources(update)
    moves = resources.segments()

    def fits(done, chosen):
        room = list(resources.room)
        for resource, amount in (claim for move in (*done, *chosen) for claim in move.takes):
            room[resource] -= amount
        for resource, amount in (claim for move in done for claim in move.gives):
            room[resource] += amount
        return min(room) >= 0

    states = {frozenset()}
    for rounds in range(len(moves) + 1):
        if frozenset(moves) in states:
            return rounds
        states = {
            done | set(chosen)
            for done in states
            for size in range(1, len(moves) + 1)
            for chosen in combinations(set(moves) - done, size)
            if fits(done, chosen)
        }
    return math.inf


def test_optimal_agrees_with_brute_force(monkeypatch):
    # Start it from the worst schedule, so that HiGHS and not the greedy bound must find the answer.
    greedy = optimal.attempt

    def one_by_one(resources, moves):
        found = greedy(resources, moves)
        return found if found.throttles else replace(found, rounds=[[move] for own in found.rounds for move in own])

    monkeypatch.setattr(optimal, "attempt", one_by_one)
    seen = Counter()
    for seed in range(90):
        update = random_update(seed, "abcd", most_flows=7)
        _, verdict = make_plan(update, "optimal")
        expected = fewest_rounds(update)
        assert verdict.safe and (math.inf if verdict.throttled_mbps else verdict.rounds) == expected, seed
        seen[expected] += 1
    assert {1, 2, 3, math.inf} <= set(seen)


def test_optimal_says_when_it_runs_out_of_time(monkeypatch, caplog):
    monkeypatch.setattr(optimal, "TIME_LIMIT_S", 0)
    assert make_plan(FCFU_FIGURE_1, "optimal")[1].safe
    assert "may not be the best" in caplog.text


def test_garbage_collection_resumes_after_a_refusal(monkeypatch):
    monkeypatch.setattr(optimal, "MOST_CONTESTED", 1)
    with pytest.raises(HitlessError, match="small cases"):
        make_plan(SWAP, "optimal")
    assert gc.isenabled()


def test_auto_is_close_to_optimal():
    pairs = [[make_plan(plan_cases.contended(seed), name)[1] for name in ("auto", "optimal")] for seed in range(7)]
    comparable = [(ours.rounds, best.rounds) for ours, best in pairs if not best.throttled_mbps]
    assert len(comparable) >= 5
    assert sum(ours for ours, _ in comparable) <= 1.1 * sum(best for _, best in comparable)


def bit_reversed(bits):
    """Each half of the path is woven into the other, so that no jump skips more than half."""
    return sorted(range(1 << bits), key=lambda number: f"{number:0{bits}b}"[::-1])


def hard_orders():
    rng = random.Random(1)
    for n in 4, 7, 8, 15, 16, 31, 64, 511:
        inner = list(range(1, n - 1))
        yield [0, *inner[::-1], n - 1]
        yield [0, *inner[1::2], *inner[::2][::-1], n - 1]
        yield [0, *(s for at in range(0, n, 3) for s in inner[at : at + 3][::-1]), n - 1]
        yield [0, *rng.sample(inner, len(inner)), n - 1]
    yield from map(bit_reversed, range(2, 8))


def test_in_place_stays_within_the_known_bound():
    for new in hard_orders():
        plan, verdict = make_plan(numbered(range(len(new)), new), "in-place")
        assert verdict.safe and verdict.extra_rules == 0
        assert len(plan.steps) <= 2 * math.floor(math.log2(len(new))) - 1, new


def fewest_steps(update):
    """By trying every set of writes in every step, and every order of landing."""
    (only,), (writes,) = update.flows, make_plan(update, "oneshot")[0].steps
    subsets = [frozenset(some) for size in range(len(writes) + 1) for some in combinations(writes, size)]
    good = {s for s in subsets if brute.follow(only, brute.land(brute.resting(update), {}, s)[0])[0] == "delivered"}
    states, count = {frozenset()}, 0
    while frozenset(writes) not in states:
        count += 1
        states = {b for b in good for a in states if a < b and all(s in good for s in subsets if a <= s <= b)}
    return count


def test_in_place_takes_the_fewest_steps_on_small_cases():
    for size in range(5):
        for inner in permutations([2, 3, 4, 5, 7], size):
            if inner != (2, 3, 4, 5):
                update = numbered(range(1, 7), [1, *inner, 6])
                assert len(make_plan(update, "in-place")[0].steps) == fewest_steps(update), inner


def test_long_paths_need_no_recursion():
    update = numbered(range(1500), [0, *range(1498, 0, -1), 1499])
    assert all(make_plan(update, name)[1].safe for name in ("auto", "in-place", "fcfu"))


@pytest.mark.parametrize("name", ["auto", "fcfu", "dsrsu", "two-phase"])
def test_untag_leaves_only_plain_rules(name):
    for seed in range(40):
        update = random_update(seed)
        plan, verdict = make_plan(update, name)
        more = untag(update, plan.steps)
        whole = verify(update, [*plan.steps, *more])
        assert (whole.guarantees, whole.rounds, whole.safe) == (verdict.guarantees, verdict.rounds, verdict.safe)
        rules, _ = brute.land(brute.resting(update), {}, [write for step in [*plan.steps, *more] for write in step])
        assert rules == {(f.name, at, 0): (to, 0) for f in update.flows for at, to in pairwise(f.new)}
        assert not (name == "auto" and more)


def test_untag_takes_turns_in_a_nearly_full_table():
    update = Update((flow("f", "abd", "acd"), flow("g", "abd", "acd")), None, {"c": 3})
    plan, _ = make_plan(update, "two-phase")
    assert verify(update, [*plan.steps, *untag(update, plan.steps)]).safe
    with pytest.raises(HitlessError, match="table of c has no spare rule"):
        untag(replace(update, table_sizes={"c": 2}), plan.steps)


@pytest.mark.parametrize("scheduler", ["auto", "fcfu", "dsrsu"])
def test_ten_times_the_flows_that_swap_two_nearly_full_paths_take_about_ten_times_the_work(scheduler):
    def calls(pairs):
        rates = [1 - n % 7 / 100 for n in range(pairs)]
        ways = [("abe", "ace"), ("ace", "abe")]
        flows = [Flow(f"{old}{n}", old, new, mbps) for n, mbps in enumerate(rates) for old, new in ways]
        update = Update(tuple(flows), tuple(Link(a, b, sum(rates) + 1) for a in "ae" for b in "bc"))
        with cProfile.Profile() as profile:
            plan, verdict = make_plan(update, scheduler)
        assert verdict.safe and not verdict.throttled_mbps and plan.rounds == pairs
        return sum(entry.callcount for entry in profile.getstats())

    assert calls(600) < 15 * calls(60)
