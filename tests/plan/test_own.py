"""A user's own scheduler, offline: how it is found, what `Rounds` makes of it, and how its faults are reported."""

import json
import re
import sys
import threading
from pathlib import Path

import numpy
import pytest

import hitless
from controller.plan import planner
from controller.plan.rounds import Rounds
from tests.plan.cases import SWAP, random_update
from tests.plan.test_commands import run as run

MANUAL = (Path(__file__).parents[2] / "docs/how-to/compare-schedulers.md").read_text()
EXAMPLE = re.search(r"```python file=mine.py\n(.*?)```", MANUAL, re.DOTALL)[1]


def example():
    exec(EXAMPLE, names := {})
    return names["schedule"]


@pytest.fixture
def plan_with(run, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def plan_with(source, options="", name="mine.py"):
        (tmp_path / "mine.py").write_text(source)
        return run(f"plan update.json --scheduler {name} {options}", SWAP)

    return plan_with


def test_the_manuals_scheduler_is_safe_on_random_updates():
    assert len(EXAMPLE.splitlines()) <= 20
    verdicts = [hitless.plan(random_update(seed), example())[1] for seed in range(120)]
    assert all(verdict.safe and "in-order" in verdict.guarantees for verdict in verdicts)
    assert any(verdict.throttled_mbps for verdict in verdicts) and max(verdict.rounds for verdict in verdicts) > 2


def test_rounds_can_keep_each_packet_to_one_path():
    def at_once(update):
        rounds = Rounds(update, per_packet=True)
        for move in rounds.waiting:
            rounds.add(move)
        return rounds.steps()

    assert all(hitless.plan(random_update(seed), at_once, per_packet=True)[1].safe for seed in range(40))


def test_it_is_compared_with_the_others_and_what_it_prints_stays_out_of_the_report(plan_with, tmp_path):
    code, out, err = plan_with(f"{EXAMPLE}\nprint('loaded')", "--compare --json --plot race.pdf")
    rows = {row["scheduler"]: row for row in json.loads(out)["schedulers"]}
    assert (code, list(rows)) == (0, [*planner.scheduler_names(), "mine.py"]) and "loaded" in err
    assert rows["mine.py"]["safe"] and rows["mine.py"]["throttled_mbps"] == 4
    assert (tmp_path / "race.pdf").read_bytes().startswith(b"%PDF")


def test_a_comparison_says_why_its_plan_is_unsafe(plan_with, caplog):
    assert plan_with("def schedule(update): return []", "--compare")[0] == 0
    assert "the plan of mine.py is unsafe: at the end" in caplog.text


def test_a_function_is_found_by_its_name_or_as_the_only_one(plan_with, tmp_path):
    (tmp_path / "beside_mine.py").write_text(EXAMPLE)
    only = "from beside_mine import schedule as helper\ndef _unused(): pass\ndef race(update): return helper(update)"
    assert plan_with(only)[1].startswith("mine.py: 2 rounds")
    assert plan_with(f"{only}\ndef other(update): pass", name="mine.py:race")[1].startswith("mine.py:race: 2 rounds")


@pytest.mark.parametrize(
    ("source", "name", "code", "words"),
    [
        ("", "absent.py", 2, "cannot read absent.py"),
        ("", "mine", 2, "name your own as FILE.py"),
        ("def f(:", "mine.py", 2, "mine.py, line 1"),
        ("\nimport absent_module", "mine.py", 2, "loading mine.py failed at line 2 of mine.py: ModuleNotFoundError"),
        ("def a(u): pass\ndef b(u): pass", "mine.py", 2, "choose among a, b"),
        ("def first(u): pass", "mine.py:frist", 2, "did you mean 'first'"),
        ("def schedule(u):\n  yield 1 / 0", "mine.py", 1, "failed at line 2 of mine.py: ZeroDivisionError"),
        ("def schedule(u):\n  raise SystemExit(0)", "mine.py", 1, "failed at line 2 of mine.py: SystemExit"),
        ("def schedule(): pass", "mine.py", 1, "takes 0 positional arguments"),
        ("def schedule(u): pass", "mine.py", 2, "must return a list of steps, each a list of Write and Limit"),
        ("import hitless\ndef schedule(u): return [[hitless.Write('f', 'a', ['b'])]]", "mine.py", 2, "next=['b']"),
        ("def schedule(u): return []", "mine.py", 1, "mine.py found no safe plan: at the end"),
        (EXAMPLE.replace("not rounds.current", "False"), "mine.py", 1, "line 12 of mine.py: the round is empty"),
    ],
)
def test_its_faults_are_named(plan_with, source, name, code, words):
    found, _, err = plan_with(source, name=name)
    assert found == code and words in err and "Traceback" not in err


def test_one_that_hangs_is_stopped(plan_with, monkeypatch):
    monkeypatch.setenv("HITLESS_SCHEDULER_TIMEOUT", "0.5")
    code, _, err = plan_with("def schedule(update):\n  while True: yield []")
    assert code == 1 and "mine.py was stopped" in err and "within 0.5 s" in err
    for thread in [thread for thread in threading.enumerate() if thread.name == "scheduler"]:
        thread.join(20)
        assert not thread.is_alive()


def test_one_that_writes_for_ever_is_stopped(plan_with, monkeypatch):
    monkeypatch.setattr(planner, "MOST_WRITES", 1000)
    source = "import hitless\ndef schedule(update):\n  while True: yield [hitless.Limit('f', 1)]"
    assert "stopped after 1,000 writes" in plan_with(source)[2]


def test_numpys_numbers_become_plain_ones():
    step = [hitless.Write("f", "a", "b", numpy.int64(1), numpy.int8(0)), hitless.Limit("f", numpy.float32(2))]
    [[write, limit]] = planner.collect("mine", [step])
    assert json.dumps([write.tag, write.set_tag, limit.mbps]) == "[1, 0, 2.0]"
