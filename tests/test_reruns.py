"""Which failures are tried again, with the project's own options and hooks."""

import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent
SAMPLES = """
import pytest

from bench.machine import Processors
from tests.overload import LOSS_OR_TIME, assert_unharmed
from topo.lab import Tally


@pytest.fixture(autouse=True)
def attempt(request, monkeypatch):
    monkeypatch.setattr(Processors, "stolen", 0.0)
    monkeypatch.setattr(Processors, "contended", 0.0 if "idle" in request.node.name else 0.9)
    with open("attempts", "a") as file:
        print(request.node.name, file=file)

def test_key_error(): raise KeyError(f"Overloaded: {LOSS_OR_TIME}")
def test_unmarked(): assert 1 == 0
def test_marked(): assert 1 == 0, LOSS_OR_TIME
def test_marked_but_idle(): assert 1 == 0, LOSS_OR_TIME
async def test_lost(): assert_unharmed(Tally(lost=1))
async def test_lost_and_doubled(): assert_unharmed(Tally(lost=1), Tally(doubled=1))
"""


def test_only_a_marked_assertion_on_a_busy_machine_is_tried_again(tmp_path):
    (tmp_path / "test_samples.py").write_text(SAMPLES)
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    command = [sys.executable, "-m", "pytest", "-c", ROOT / "pyproject.toml", "-p", "no:cacheprovider", tmp_path]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "6 failed" in result.stdout, result.stdout
    attempts = Counter((tmp_path / "attempts").read_text().split())
    assert {name: count for name, count in attempts.items() if count > 1} == {"test_marked": 4, "test_lost": 4}
