import ast
import random
from collections import Counter
from pathlib import Path

import pytest

from controller.plan import verify as verifier
from controller.plan.model import Limit, Update, Write
from controller.plan.planner import make_plan
from controller.plan.verify import verify
from tests.plan import brute
from tests.plan.cases import FCFU_FIGURE_1, SWAP, flow, links, random_update, with_waypoints


def steps(*texts):
    """Each text is a step of flow f: `ab` sends a to b, `a-` deletes, and `a1b0` matches tag 1 and sets tag 0."""

    def write(word):
        tag = int(word[1]) if word[1].isdigit() else 0
        onward, *set_tag = word[1:].lstrip("0123456789")
        return Write("f", word[0], None if onward == "-" else onward, tag, int(set_tag[0]) if set_tag else None)

    return [[write(word) for word in text.split()] for text in texts]


def one(old, new, **rest):
    return Update((flow("f", old, new, 6),), **rest)


def kinds(verdict):
    return [failure.kind for failure in verdict.failures]


def damaged_plan(update, rng):
    """A real plan whose writes are shuffled between steps and joined by strays, so that every fault occurs."""
    plan, _ = make_plan(update, rng.choice(["auto", "fcfu", "two-phase", "cscu", "oneshot"]))
    result = [list(step) for step in plan.steps] or [[]]
    for _ in range(rng.randint(0, 3)):
        source, target, victim = rng.choice(result), rng.choice(result), rng.choice(update.flows)
        at = rng.choice([switch for switch in "abcde" if switch != victim.old[-1]])
        onward = rng.choice([None, *"abcde".replace(at, "")])
        strays = [Write(victim.name, at, onward, rng.randint(0, 1), rng.choice([None, 0, 1])), Limit(victim.name, 0.5)]
        target.append(source.pop() if source and rng.random() < 0.6 else rng.choice(strays))
    return [list({(w.flow, getattr(w, "switch", ""), getattr(w, "tag", 0)): w for w in s}.values()) for s in result]


def test_agrees_with_brute_force():
    seen = Counter()
    for seed in range(500):
        update = with_waypoints(random_update(seed, "abcde", most_flows=3, tables=True), seed)
        plan = damaged_plan(update, random.Random(seed))
        if max(map(len, plan)) > 7:
            continue
        expected, rounds = brute.judge(update, plan)
        verdict = verify(update, plan, per_packet=True)
        found = {(failure.kind, failure.step) for failure in verdict.failures}
        # How often a looping packet crosses a link is not defined. A fault that lasts is reported when it begins.
        for kind in {kind for kind, _ in expected | found} - ({"congestion"} if "loop" in kinds(verdict) else set()):
            mine, theirs = ({step for own, step in faults if own == kind} for faults in (found, expected))
            assert mine <= theirs and min(theirs) in mine, (seed, kind)
            seen[kind] += 1
        if not expected - {("mixed-path", step + 1) for step in range(len(plan))}:
            assert verdict.rounds == rounds, seed
            seen["safe"] += 1
    faults = {"loop", "blackhole", "congestion", "overflow", "mixed-path", "end-state", "skipped-waypoint"}
    assert set(seen) == {*faults, "safe"}
    assert min(seen.values()) >= 10


def test_the_writes_that_a_failure_names_are_enough_to_cause_it():
    checked = 0
    for seed in range(100):
        update = random_update(seed)
        flows = {each.name: each for each in update.flows}
        for failure in make_plan(update, "oneshot")[1].failures:
            if failure.kind in ("loop", "blackhole"):
                landed = [failure.writes[:count] for count in range(len(failure.writes) + 1)]
                states = [brute.land(brute.resting(update), {}, some)[0] for some in landed]
                assert failure.kind in {brute.follow(flows[failure.flow], rules)[0] for rules in states}
                checked += 1
    assert checked > 100


def test_finds_every_fault_of_oneshot_in_fcfu_figure_1():
    _, verdict = make_plan(FCFU_FIGURE_1, "oneshot")
    messages = {(failure.kind, failure.flow): failure.message for failure in verdict.failures}
    assert "a c b c, if a->c, c->b land before b->e" in messages["loop", "f2"]
    assert messages["blackhole", "f1"].startswith("step 1, flow f1: a packet can find no rule along a d")
    assert "12 Mbps but has room for 10" in messages["congestion", "f3"]
    assert verdict.guarantees == ()


@pytest.mark.parametrize(
    ("old", "new", "plan", "in_order"),
    [
        ("abe", "ace", ["ce", "ac", "b-"], True),
        ("abcde", "axcye", ["xc ye", "ax cy", "b- d-"], True),  # the first join is the second fork
        ("abcd", "acbd", ["ac bd", "cb"], False),  # b is a fork between a and its join
        ("abcd", "acbd", ["ac", "bd", "cb"], True),
        ("abd", "acxd", ["cd xd", "ac cx", "b-"], False),  # the fork leads through a rule that is being written
        ("abcd", "abcd", ["b1c c1d c2d", "ab1 bc2", "b- c- c2-"], True),  # only tags change
        ("abcd", "acbd", ["c1b b1d", "ac1", "b- c-"], True),
    ],
)
def test_in_order(old, new, plan, in_order):
    verdict = verify(one(old, new), steps(*plan))
    assert verdict.safe
    assert ("in-order" in verdict.guarantees) == in_order


def test_only_steps_that_move_traffic_are_rounds():
    verdict = verify(one("abd", "acd"), steps("c1d", "ac1", "b- cd", "ac", "c1-"))
    assert (verdict.safe, verdict.rounds, verdict.moving_steps, verdict.extra_rules) == (True, 1, (2,), 2)


def test_a_link_crossed_twice_is_loaded_twice():
    plan = steps("b1a a1b2 b2c", "ab1", "ab", "b1- a1- b2-")
    assert kinds(verify(one("abc", "abc", links=links("ab bc", 11)), plan)) == ["congestion"]
    assert verify(one("abc", "abc", links=links("ab bc", 12)), plan).safe


def test_a_limit_counts_only_once_it_has_landed():
    prepare = [Write("f1", "c", "e"), Write("f2", "b", "e")]
    turn = [Write("f1", "a", "c"), Write("f2", "a", "b")]
    clean = [Write("f1", "b", None), Write("f2", "c", None)]
    limit, lift = [Limit("f1", 3)], [Limit("f1", None)]
    verdict = verify(SWAP, [prepare + limit, turn, clean + lift])
    assert (verdict.safe, verdict.throttled_mbps) == (True, 4)
    assert "congestion" in kinds(verify(SWAP, [prepare, turn + limit, clean + lift]))
    assert "congestion" in kinds(verify(SWAP, [prepare + limit, turn + lift, clean]))
    assert kinds(verify(SWAP, [prepare + limit, turn, clean])) == ["end-state"]


@pytest.mark.parametrize(("mbps", "safe"), [(6, True), (6.5, False)])
def test_an_overloaded_link_may_not_get_fuller_than_it_started(mbps, safe):
    flows = (flow("stays", "ab", "ab", 6), flow("f", "ab", "acb", 6), flow("g", "adb", "ab", mbps))
    plan = [*steps("cb", "ac"), [Write("g", "a", "b")], [Write("g", "d", None)]]
    assert verify(Update(flows, links("ab ac cb ad db")), plan).safe == safe


def test_starts_from_given_rules():
    start = {"f": {("a", 0): ("c", 1), ("c", 1): ("d", 1), ("b", 0): ("d", 0)}}
    assert verify(one("acd", "abd"), steps("ab", "c1-"), start).safe
    assert "unused rules are left at c" in verify(one("acd", "abd"), steps("ab"), start).failures[0].message
    assert start["f"]["a", 0] == ("c", 1)


@pytest.mark.parametrize(
    ("writes", "complaint"),
    [
        ([Write("g", "a", "b")], "no such flow"),
        ([Write("f", "b", "a")], "last switch"),
        ([Write("f", "a", "z")], "no link between a and z"),
        ([Write("f", "a", "b", 1 << 16)], "tag"),
        ([Limit("f", -1)], "0 or more"),
        ([Write("f", "a", "b"), Write("f", "a", None)], "may land last"),
    ],
)
def test_a_senseless_write_voids_every_guarantee(writes, complaint):
    verdict = verify(one("ab", "ab", links=links("ab")), [writes])
    assert (kinds(verdict), verdict.guarantees) == (["invalid"], ())
    assert complaint in verdict.failures[0].message


OWN = {"verify", "verdict", "orders", "walks"}


def test_the_verifier_and_the_schedulers_share_only_the_model():
    def imports(path):
        modules = {node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)}
        return {module.split(".")[2] for module in modules if module.startswith("controller.plan.")}

    folder = Path(verifier.__file__).parent
    assert set().union(*(imports(folder / f"{own}.py") for own in OWN)) == {"model", "verdict", "orders", "walks"}
    helpers = {name for path in folder.glob("schedulers/*.py") for name in imports(path)} - {"schedulers"}
    helpers.add("dependencies")
    assert (helpers | {name for own in helpers for name in imports(folder / f"{own}.py")}).isdisjoint(OWN)
