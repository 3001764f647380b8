"""Drawn scenarios pass, and can be replayed."""

import subprocess
import sys
from pathlib import Path


def simulate(seeds):
    command = [sys.executable, "-m", "tests.sim", "--traces", "--seeds", seeds]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    return dict(line.split(": ") for line in result.stdout.splitlines()[:-1])


def test_seeds_pass_and_give_the_same_trace_in_another_process(full):
    count = 1000 if full else 80
    traces = simulate(f"0:{count}")
    assert len(set(traces.values())) == count
    again = simulate("70:80")
    assert len(again) == 10 and again.items() <= traces.items()
