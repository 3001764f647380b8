"""A user's own scheduler and the timeline, through `Lab` and the commands."""

import json
import sys

import pytest

import hitless
from controller.cli.client import Api
from controller.cli.main import main
from tests.plan.test_own import EXAMPLE, example

SHORT, LONG = ["s1", "s2"], ["s1", "s4", "s3", "s2"]


@pytest.fixture(scope="module")
def running():
    with hitless.Lab("ring:4", backend="memory") as lab:
        yield lab
        assert "Traceback" not in lab.log()


@pytest.fixture
def lab(running):
    running.move("h1", "h2", SHORT)
    return running


def test_a_function_plans_an_update_which_is_then_listed(lab):
    given = []

    def mine(update):
        given.append(update)
        return example()(update)

    update = hitless.Update((hitless.Flow("f", SHORT, LONG, 2, "h1", "h2"),))
    assert lab.apply(update, scheduler=mine, dry_run=True)["state"] == "planned" and lab.path("h1", "h2") == SHORT
    done = lab.apply(update, scheduler=mine)
    assert given[-1].flows == (hitless.Flow("h1>h2", SHORT, LONG, 2),) and len(given) == 2
    assert (done["scheduler"], lab.path("h1", "h2")) == ("mine", LONG) and done["details"]["scheduler_seconds"] > 0
    assert lab.updates()[-1]["id"] == done["id"]
    assert lab.timeline(done)["flows"][0]["turns"][0]["path"] == LONG


def test_one_that_raises_or_is_overtaken_changes_nothing(lab):
    def overtaken(update):
        lab.move("h1", "h2", SHORT, keep=True)  # which also shows that nothing is locked meanwhile
        return example()(update)

    with pytest.raises(hitless.HitlessError, match=r"line \d+ of test_own_scheduler.py: KeyError") as raised:
        lab.drain("s1", "s2", scheduler=lambda update: {}["absent"])
    assert isinstance(raised.value.__cause__, KeyError)
    with pytest.raises(hitless.HitlessError, match="is stale, since h1>h2 changed"):
        lab.drain("s1", "s2", scheduler=overtaken)
    assert lab.path("h1", "h2") == SHORT and not any(link["drained"] for link in lab.links())


def test_the_controller_runs_no_file_that_a_request_names(lab, tmp_path):
    (file := tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n{EXAMPLE}")
    with pytest.raises(hitless.HitlessError, match="no scheduler named"):
        Api(lab.api).post("/v1/move", {"src": "h1", "dst": "h2", "via": LONG, "scheduler": str(file)})
    assert not (tmp_path / "ran").exists()


def test_the_commands_take_a_file_and_show_the_timeline(lab, tmp_path, monkeypatch, capsys):
    def run(command):
        monkeypatch.setattr(sys, "argv", ["hitless", *command.split(), "--api", lab.api])
        with pytest.raises(SystemExit) as stopped:
            main()
        assert stopped.value.code == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(f"{EXAMPLE}\nprint('loaded')")
    done = json.loads(run("move h1 h2 --via s4,s3 --scheduler mine.py --json"))
    assert (done["state"], done["scheduler"]) == ("done", "mine.py")
    assert json.loads(run(f"timeline {done['id']} --json")) == lab.timeline(done)
    heading, _, row = run("timeline --plot turns.pdf").splitlines()
    assert heading.startswith(f"update {done['id']}, move h1>h2: done") and "move to s1,s4,s3,s2" in row
    assert (tmp_path / "turns.pdf").read_bytes().startswith(b"%PDF")
