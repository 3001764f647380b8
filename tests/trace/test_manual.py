"""Runs the commands of docs/debugging.md, and holds their output against the page."""

import re
from pathlib import Path

from typer.testing import CliRunner

import hitless
from controller.cli.main import build_app

ROOT = Path(__file__).parents[2]
MISTAKES = ROOT / "examples/mistakes"
FIRST, *OTHERS = re.findall(r"```console\n\$ hitless (.*)\n([^`]*)```", (ROOT / "docs/debugging.md").read_text())


def check(lab, command, shown):
    done = CliRunner().invoke(build_app(), [*command.split(), "--api", lab.api], catch_exceptions=False)
    pattern = re.escape(shown).replace(re.escape("...\n"), r"(?:.*\n)+")
    assert done.exit_code == 0 and re.fullmatch(pattern, done.stdout), done.stdout


def test_the_first_example():
    with hitless.Lab("linear:3", backend="memory") as lab:
        assert lab.ping("h1", "h3")
        lab.wait_until(lambda: [flow["state"] != "installing" for flow in lab.flows()] == [True, True])
        check(lab, *FIRST)


def test_the_five_mistakes(switch):
    files = {"pipeline": MISTAKES / "router.p4", "entries": MISTAKES / "entries.txt"}
    with hitless.Lab(MISTAKES / "topo.json", backend=switch, **files) as lab:
        assert len(OTHERS) == 6
        for command, shown in OTHERS:
            check(lab, command, shown)
