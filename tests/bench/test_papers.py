"""The papers' experiments in their tiny form, and the command that runs them. Nothing here judges a time."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from bench import rows
from bench.papers import command, cscu, page
from bench.papers.command import EXPERIMENTS, KINDS
from bench.papers.experiment import Form, Results, shown
from bench.papers.fcfu_cases import internet2, on_internet2
from bench.papers.runner import Runner
from controller.plan.validate import validate
from topo.errors import HitlessError, InputError

ROOT = Path(__file__).parents[2]
TINY = Form("tiny")
OFFLINE = """
import sys, pathlib
from bench.papers.command import EXPERIMENTS, KINDS, Form, Runner
for name in KINDS["offline"]:
    Runner(EXPERIMENTS[name], Form("tiny"), pathlib.Path(sys.argv[1])).run()
"""
MINE = "import hitless\n\ndef schedule(update):\n    return hitless.plan(update, {!r})[0].steps\n"


def ran(name, folder, form=TINY):
    runner = Runner(EXPERIMENTS[name], form, folder)
    runner.run()
    return runner


@pytest.fixture
def small_cscu(monkeypatch):
    """So that the command, which has no tiny form, is quick."""
    only = replace(EXPERIMENTS["cscu"], runs=lambda form: cscu.runs(replace(form, size="tiny")), shown="8")
    few = replace(only, charts=lambda form, results: {"8": cscu.charts(form, results)["8"]})
    monkeypatch.setitem(EXPERIMENTS, "cscu", few)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_each_experiment_fills_its_figures_and_has_its_place_in_the_manual(name, tmp_path):
    runner = ran(name, tmp_path)
    assert (runner.failures, runner.missing) == ([], [])
    assert runner.charts().keys() == runner.experiment.charts(TINY, runner.results).keys() != set()
    assert Runner(EXPERIMENTS[name], TINY, tmp_path).results.rows[0].items() >= runner.results.rows[0].items()
    if page.table(runner):
        assert f"<!-- {name} -->" in (ROOT / "docs/reference/papers.md").read_text()


def test_the_same_seed_gives_the_same_offline_rows_and_another_gives_others(tmp_path):
    first, second, other = folders = [tmp_path / name for name in ("first", "second", "other")]
    for folder in folders:
        folder.mkdir()
    environment = os.environ | {"PYTHONHASHSEED": "7"}  # sets have another order there
    subprocess.run([sys.executable, "-c", OFFLINE, first], cwd=ROOT, env=environment, check=True, capture_output=True)
    for name in KINDS["offline"]:
        assert ran(name, second).file.read_text() == (first / f"{name}.csv").read_text(), name
    for name in "dsrsu", "cscu":
        seeded = ran(name, other, replace(TINY, seed=1)), ran(name, second)
        assert len({str([list((row | {"seed": 0}).values()) for row in each.results.rows]) for each in seeded}) == 2


def test_a_run_that_is_stopped_or_fails_resumes_with_what_it_lacks(tmp_path):
    asked = []

    def measure(form, runs, record):
        asked.append(runs)
        record(runs[0], {"figure": len(asked)})
        record(runs[1], HitlessError("no answer"))
        raise KeyboardInterrupt

    experiment = replace(EXPERIMENTS["dsrsu"], measure=measure)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            (runner := Runner(experiment, TINY, tmp_path)).run()
    assert asked[1] == asked[0][1:]
    assert [row["figure"] for row in rows.read(runner.file)] == [1, 2]
    assert runner.failures[0].endswith("no answer")
    assert Runner(experiment, TINY, tmp_path, fresh=True).missing == asked[0]


def test_rows_of_another_switch_are_not_resumed(tmp_path):
    def measure(form, runs, record):
        record(runs[0], {"figure": 1})

    experiment = replace(EXPERIMENTS["fcfu-live"], measure=measure)
    Runner(experiment, TINY, tmp_path).run()
    assert not Runner(experiment, TINY, tmp_path).missing
    assert Runner(experiment, replace(TINY, switch="embedded"), tmp_path).missing


def test_cscus_example_takes_the_papers_rounds(tmp_path):
    example = ran("cscu", tmp_path).results.where(case="figure 4")
    rounds = {method: example.values(cscu.ROUNDS, method) for method in ("cscu", "mahajan", "reverse", "timing")}
    assert rounds == {"cscu": [3], "mahajan": [3], "reverse": [9], "timing": [3]}


def test_fcfus_live_case_has_the_papers_size():
    topology, update = internet2(), on_internet2(250, 0)
    validate(update)
    assert (len(topology.switches), len(topology.links)) == (16, 26)
    assert len({(flow.src, flow.dst) for flow in update.flows}) == 250


def test_a_change_is_taken_seed_by_seed():
    figures = [("ours", 0, 1), ("ours", 1, 10), ("theirs", 1, 40), ("theirs", 0, 4), ("ours", 2, 99)]
    results = Results([{"method": method, "seed": seed, "s": value} for method, seed, value in figures])
    assert results.change("s", "ours", "theirs") == "−75.0%"
    assert shown([1, 2, 3]) == "2 ± 2.5"


def test_an_edited_scheduler_is_measured_anew_and_a_failing_one_is_named(small_cscu, tmp_path):
    mine, arguments = tmp_path / "mine.py", ["cscu", "--out", str(tmp_path), "--format", "pdf", "--schedulers"]
    for scheduler in "reverse", "two-phase":
        mine.write_text(MINE.format(scheduler))
        command.main([*arguments, str(mine)])
    example = Results(rows.read(tmp_path / "papers/cscu.csv")).where(case="figure 4")
    assert [row["steps"] for row in example.rows if "mine.py@" in row["method"]] == [10, 3]
    assert (tmp_path / "papers/cscu-8.pdf").read_bytes().startswith(b"%PDF")
    mine.write_text(MINE.format("oneshot"))
    with pytest.raises(HitlessError, match=r"7 runs failed.* the plan of mine\.py is not safe"):
        command.main([*arguments, str(mine)])


def test_the_page_gets_only_what_has_been_measured(small_cscu, tmp_path):
    manual, text = tmp_path / "page.md", "Before.\n\n<!-- cscu -->\n\nOld.\n\n<!-- end -->\n\nAfter.\n"
    manual.write_text(text)
    command.main(["cscu", "--out", str(tmp_path), "--page", str(manual), "--no-run"])
    assert manual.read_text() == text
    command.main(["cscu", "--out", str(tmp_path), "--page", str(manual)])
    before, written, after = manual.read_text().partition(
        "| Rounds for its figure 4 | 3 against 9 | 3 | `reverse`: 9 |"
    )
    assert written and before.startswith("Before.") and "Old." not in before + after
    assert after.endswith("(page/cscu.svg)\n\n<!-- end -->\n\nAfter.\n") and (tmp_path / "page/cscu.svg").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fcfo", "did you mean 'fcfu'"),
        ("dsrsu --schedulers auto", "only to the experiments of fcfu and cscu"),
        ("cscu --schedulers absent.py", "absent.py"),
        ("fcfu --as1239 absent.intra", "absent.intra"),
        ("cscu --quick --page page.md", "takes the full form"),
        ("cscu --page absent.md", "cannot read absent.md"),
        ("tlr-load", "row 1 is not a whole row"),
    ],
)
def test_bad_input_is_named_before_anything_runs(arguments, message, tmp_path):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/tlr-load.csv").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match=message):
        command.main([*arguments.split(), "--out", str(tmp_path)])
