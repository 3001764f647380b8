import pytest

from bench import plan_cases
from controller.plan import levelling
from controller.plan.model import Flow, Update
from controller.plan.planner import make_plan
from controller.plan.schedulers import auto
from tests.plan.cases import random_update
from topo.graph import Link


def turns(update):
    """For each round, the flows whose first switch changes in it."""
    plan, verdict = make_plan(update)
    assert verdict.safe
    first = {flow.name: flow.old[0] for flow in update.flows}
    return [{w.flow for w in plan.steps[number - 1] if w.switch == first[w.flow]} for number in verdict.moving_steps]


def crowd_beside_a_queue(crowd_mbps, crowd_ms):
    """g must wait for f to leave c, which makes two rounds. A hundred other flows could go in either."""
    links = [Link(a, b, 10, 5) for a, b in ("ab", "ac", "ad", "bz", "cz", "dz")]
    links += [Link("p", "q", crowd_mbps, crowd_ms), Link("p", "r"), Link("r", "q")]
    flows = [Flow("f", tuple("acz"), tuple("adz"), 7), Flow("g", tuple("abz"), tuple("acz"), 7)]
    flows += [Flow(f"n{number}", tuple("pq"), tuple("prq"), 1) for number in range(100)]
    return Update(tuple(flows), tuple(links))


def test_moves_that_nobody_waits_for_fill_the_later_round():
    first, second = turns(crowd_beside_a_queue(200, 1))
    assert (len(first), len(second), "f" in first, "g" in second) == (51, 51, True, True)


@pytest.mark.parametrize(("mbps", "ms"), [(100, 1), (200, 50)], ids=["off a full link", "off a long link"])
def test_some_moves_are_not_put_off(mbps, ms):
    assert turns(crowd_beside_a_queue(mbps, ms))[1] == {"g"}


def test_levelling_costs_no_round_and_no_guarantee(monkeypatch):
    monkeypatch.setattr(levelling, "FEW", 1)
    updates = [plan_cases.contended(seed) for seed in range(30)] + [plan_cases.backbone(300, 20, 40)]
    updates += [random_update(seed, tables=True) for seed in range(60)]
    levelled = [make_plan(update) for update in updates]
    monkeypatch.setattr(auto, "level", lambda resources, schedule: None)
    changed = 0
    for update, (plan, verdict) in zip(updates, levelled, strict=True):
        plain, before = make_plan(update)
        assert (verdict.safe, plan.rounds, plan.guarantees) == (before.safe, plain.rounds, plain.guarantees)
        changed += plan.steps != plain.steps
    assert changed > 10
