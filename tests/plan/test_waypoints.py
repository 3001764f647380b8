import json
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise, permutations

import pytest

from controller.plan.files import update_from_json, update_to_json
from controller.plan.model import Update, Write
from controller.plan.planner import make_plan, scheduler_names
from controller.plan.schedulers import SCHEDULERS
from controller.te.optimize import reroute
from tests.plan import brute
from tests.plan.cases import SWAP, flow, links, random_update, with_waypoints
from topo.errors import HitlessError, InputError

CROSSED = Update((flow("f", "abwce", "acwbe", waypoints="w"),))


def is_tagged(plan):
    return any(write.tag for step in plan.steps for write in step if isinstance(write, Write))


def can_move_in_place(each):
    """Tries every order of single writes. A safe step can always be taken apart into those."""
    new = dict(pairwise(each.new))
    old = new | dict(pairwise(each.old))
    states = [frozenset()]
    for written in states:
        rules = {(each.name, at, 0): (new[at] if at in written else to, 0) for at, to in old.items()}
        fate, nodes = brute.follow(each, rules)
        path = brute.switches(nodes)
        if path == each.new:
            return True
        if fate == "delivered" and tuple(at for at in path if at in each.waypoints) == each.waypoints:
            states += [more for at in new if (more := written | {at}) not in states]
    return False


@pytest.mark.parametrize("name", scheduler_names())
def test_only_the_schedulers_that_ignore_waypoints_skip_any(name):
    seen = Counter()
    for seed in range(10 if name == "optimal" else 100):
        update = with_waypoints(random_update(seed, "abcdefg", most_flows=5, tables=seed % 2), seed)
        try:
            _, verdict = make_plan(update, name)
        except HitlessError:
            assert name == "in-place" and not all(map(can_move_in_place, update.flows)), seed
            continue
        kinds = {failure.kind for failure in verdict.failures}
        assert kinds <= {*SCHEDULERS[name].ignores, "overflow"}, seed
        asked = any(each.waypoints for each in update.flows)
        assert ("waypoints" in verdict.guarantees) == (asked and "skipped-waypoint" not in kinds), seed
        assert name != "auto" or "in-order" in verdict.guarantees, seed
        seen.update(kinds)
    assert bool(seen["skipped-waypoint"]) == ("skipped-waypoint" in SCHEDULERS[name].ignores)


def test_tags_are_used_and_in_place_gives_up_only_where_no_order_of_writes_will_do():
    seen = Counter()
    for inner in [*permutations("bcwde"), *permutations("bwdex")]:
        for waypoints in "w", *(["wd"] if inner.index("w") < inner.index("d") else []):
            update = Update((flow("f", "abcwdez", ["a", *inner, "z"], waypoints=waypoints),))
            seen[possible := can_move_in_place(update.flows[0])] += 1
            plan, verdict = make_plan(update)
            assert verdict.safe and is_tagged(plan) != possible, inner
            if possible:
                assert make_plan(update, "in-place")[1].safe, inner
            else:
                with pytest.raises(HitlessError, match="in-place found no way to move flow f"):
                    make_plan(update, "in-place")
    assert min(seen[True], seen[False]) > 50


def test_in_place_keeps_a_waypoint_on_a_long_path():
    inner = [f"n{number}" for number in range(1000)]
    shuffled = random.Random(0).sample(inner, len(inner))
    update = Update((flow("f", ["s", *inner, "t"], ["s", *shuffled, "t"], waypoints=["n500"]),))
    assert make_plan(update, "in-place")[1].safe


def test_the_counterexample_names_the_walk_and_the_order_of_landing():
    _, verdict = make_plan(CROSSED, "oneshot")
    [failure] = [failure for failure in verdict.failures if failure.kind == "skipped-waypoint"]
    assert failure.message == "step 1, flow f: a packet can skip w along a b e, if b->e lands before a->c"


def test_a_detour_passes_the_waypoint():
    """The flows swap places between a and e. The shortest way round leads straight from s to e."""
    flows = tuple(replace(each, old=("s", *each.old), new=("s", *each.new), waypoints=("a",)) for each in SWAP.flows)
    plan, verdict = make_plan(Update(flows, links("sa", 20) + links("ab ac be ce ad de se")))
    assert (verdict.safe, verdict.throttled_mbps) == (True, 0)
    assert any(write.next == "d" for step in plan.steps for write in step)
    _, verdict = make_plan(Update(flows, links("sa", 20) + links("ab ac be ce se")))
    assert verdict.safe and verdict.throttled_mbps


@pytest.mark.parametrize(
    ("waypoints", "error", "message"),
    [
        (["x"], HitlessError, "the old path of flow f does not pass the waypoint x"),
        (["b", "c"], HitlessError, "the new path of flow f passes the waypoint c before b"),
        (["w", "w"], InputError, "names the waypoint w twice"),
        ("w", InputError, "'waypoints' must be a list"),
    ],
)
def test_waypoints_that_make_no_sense_are_refused(waypoints, error, message):
    document = update_to_json(CROSSED)
    document["flows"][0]["waypoints"] = waypoints
    with pytest.raises(error, match=message):
        make_plan(update_from_json(document))


def test_files_keep_waypoints_and_mention_them_only_where_there_are_some():
    assert update_from_json(json.loads(json.dumps(update_to_json(CROSSED)))) == CROSSED
    assert "waypoints" not in json.dumps(update_to_json(SWAP))


def test_optimizing_moves_the_other_flow():
    for kept in 0, 1:
        flows = [flow(f"f{n}", "abe", "abe", 6, "b" if n == kept else "") for n in (0, 1)]
        found = reroute(Update(tuple(flows), links("ab be ac ce"))).update.flows
        assert (found[kept].new, found[1 - kept].new) == (tuple("abe"), tuple("ace"))
