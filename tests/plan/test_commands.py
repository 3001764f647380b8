"""`hitless plan`, `hitless verify` and the Python interface, as users call them."""

import io
import json
import subprocess
import sys
from dataclasses import replace

import pytest

import hitless
from controller.cli.main import main
from controller.plan.files import plan_from_json, plan_to_json, update_from_json, update_to_json
from controller.plan.planner import make_plan, scheduler_names
from tests.plan.cases import CSCU_FIGURE_4, FCFU_FIGURE_1, SWAP, flow


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder whose update.json holds `update`. Returns the exit code, the output and the errors."""
    monkeypatch.chdir(tmp_path)

    def run(command, update=FCFU_FIGURE_1, stdin=""):
        document = update_to_json(update) if isinstance(update, hitless.Update) else update
        (tmp_path / "update.json").write_text(json.dumps(document))
        monkeypatch.setattr(sys, "argv", ["hitless", *command.split()])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_a_printed_plan_verifies(run, caplog):
    code, plan, _ = run("plan update.json --json", SWAP)
    assert code == 0
    code, out, _ = run("verify update.json - --json", SWAP, stdin=plan)
    verdict = json.loads(out)
    assert (code, verdict["safe"], verdict["summary"]["throttled_mbps"]) == (0, True, 4)
    assert verdict["guarantees"] == json.loads(plan)["guarantees"]
    assert not caplog.text


def test_a_plan_is_listed_by_step(run):
    _, out, _ = run("plan - --scheduler cscu", stdin=json.dumps(update_to_json(CSCU_FIGURE_4)))
    assert out.startswith("cscu: 3 rounds in 5 steps")
    assert "step 3 (round 2)\n  f: N3->N2, N7->N6\n" in out


def test_a_baseline_says_where_it_congests(run, caplog):
    code, out, _ = run("plan update.json --scheduler two-phase")
    assert code == 0 and "link a->c may get 12 Mbps but has room for 10" in out
    assert "two-phase does not guard against congestion" in caplog.text


def test_a_guarantee_that_was_asked_for_and_is_missing_fails(run):
    code, _, err = run("plan update.json --scheduler cscu --per-packet", CSCU_FIGURE_4)
    assert code == 1 and "neither the old path nor the new" in err


def test_verify_does_not_believe_the_plan(run, caplog):
    plan = json.loads(run("plan update.json --scheduler oneshot --json")[1]) | {"guarantees": ["loop-free"]}
    code, out, _ = run("verify update.json - --json", stdin=json.dumps(plan))
    failures = {failure["kind"]: failure for failure in json.loads(out)["failures"]}
    assert code == 1 and set(failures) == {"loop", "blackhole", "congestion"}
    assert {"flow": "f2", "switch": "c", "next": "b"} in failures["loop"]["writes"]
    assert "claims to be loop-free" in caplog.text


def test_compare_lists_every_scheduler(run):
    rows = {row["scheduler"]: row for row in json.loads(run("plan update.json --compare --json")[1])["schedulers"]}
    assert list(rows) == scheduler_names()
    assert rows["auto"]["safe"] and not rows["oneshot"]["safe"]


def test_compare_goes_on_when_a_scheduler_refuses(run, monkeypatch):
    monkeypatch.setattr("controller.plan.schedulers.optimal.MOST_CONTESTED", 1)
    code, out, err = run("plan update.json --compare")
    assert code == 0 and "two-phase" in out and "optimal is for small cases" in err


def test_plots(run, tmp_path):
    run("plan update.json --plot plan.png", SWAP)
    run("plan update.json --compare --plot all.svg")
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
    assert "two-phase" in (tmp_path / "all.svg").read_text()


def with_flow(**fields):
    return {"flows": [{"name": "f", "old": ["a", "b"], "new": ["a", "c", "b"], **fields}]}


@pytest.mark.parametrize(
    ("update", "code", "complaint"),
    [
        (replace(SWAP, flows=(*SWAP.flows, flow("f3", "ba", "beca", 11))), 1, "link b->e would carry 18 Mbps of 10"),
        (replace(SWAP, flows=(flow("f", "abe", "ae"),)), 1, "flow f uses a->e: no such link"),
        (replace(SWAP, flows=(flow("f", "abe", "ab"),)), 1, "the ends of flow f differ"),
        (replace(FCFU_FIGURE_1, table_sizes={"d": 0}), 1, "d would need 1 rules"),
        (replace(SWAP, flows=SWAP.flows[:1] * 2), 2, "2 flows are named f1"),
        (with_flow(new=["a", "c", "a", "b"]), 2, "visits a twice"),
        (with_flow(old=[]), 2, "empty old path"),
        (with_flow(old="ab"), 2, "update.json: flow f: 'old' must be a list"),
        (with_flow(name="\x1b[31mf"), 2, "needs a printable name"),
        (with_flow(mbps=-1), 2, "'mbps': -1 is negative"),
        (with_flow(mbps=True), 2, "'mbps': True is not a number"),
        (with_flow() | {"format": 2}, 2, "format 2"),
        ({"steps": []}, 2, "has no 'flows'"),
        ([], 2, "must be a JSON object"),
    ],
)
def test_bad_updates_are_refused_with_the_cause(run, update, code, complaint):
    exit_code, out, err = run("plan update.json --json", update)
    assert (exit_code, out) == (code, "") and complaint in err


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("plan update.json --scheduler fcfo", "did you mean 'fcfu'"),
        ("plan update.json --compare --scheduler fcfu", "takes no --scheduler"),
        ("plan update.json --plot plan.txt", ".svg, .pdf or .png"),
        ("plan update.json --plot nowhere/plan.svg", "cannot write"),
        ("verify - -", "only one"),
        ("verify update.json update.json", "has no 'steps'"),
    ],
)
def test_bad_arguments(run, command, complaint):
    code, _, err = run(command)
    assert code == 2 and complaint in err


def test_an_unknown_key_draws_one_warning(caplog):
    update_from_json({"flows": with_flow(mpbs=1)["flows"] * 3})
    assert caplog.text.count("mpbs") == 1


def test_a_name_may_hold_a_joiner_as_in_a_topology():
    name = "خرم\u200cآباد"
    assert update_from_json(with_flow(new=["a", name, "b"])).flows[0].new == ("a", name, "b")


def test_files_round_trip():
    update = replace(SWAP, flows=(replace(SWAP.flows[0], src="h1", dst="h2"), SWAP.flows[1]), table_sizes={"a": 9})
    assert update_from_json(json.loads(json.dumps(update_to_json(update)))) == update
    plan, _ = make_plan(update, "dsrsu")
    assert plan_from_json(json.loads(json.dumps(plan_to_json(plan)))) == plan


def test_python_interface_takes_a_scheduler_of_ones_own(tmp_path):
    def careful(update):
        for each in update.flows:
            yield [hitless.Write(each.name, "c", "b")]
            yield [hitless.Write(each.name, "a", "c")]

    (tmp_path / "u.json").write_text(json.dumps(with_flow()), encoding="utf-16")
    update = hitless.read_update(tmp_path / "u.json")
    assert update == hitless.Update((hitless.Flow("f", ["a", "b"], ["a", "c", "b"]),))
    plan, verdict = hitless.plan(update, careful)
    assert (plan.scheduler, plan.rounds, verdict.safe) == ("careful", 1, True)
    assert hitless.verify(update, plan) == verdict
    assert hitless.verify(update, plan.steps[::-1]).failures[0].kind == "blackhole"
    with pytest.raises(hitless.HitlessError, match="list of steps"):
        hitless.plan(update, lambda _: [hitless.Write("f", "a", "c")])


def test_python_interface_loads_on_first_use():
    code = "import sys, hitless; assert 'controller.plan' not in sys.modules; from hitless import *; plan(Update(()))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
