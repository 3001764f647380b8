"""Drawn scenarios pass, can be replayed, and fail when a fault is put into the controller."""

import contextlib
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from controller.update.repair import Repair

from controller.network.state import NetworkState
from controller.store.base import Store
from controller.update.intent import Intent
from controller.update.turn import Markers
from tests.sim.__main__ import main


def simulate(seeds):
    command = [sys.executable, "-m", "tests.sim", "--traces", "--seeds", seeds]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    return dict(line.split(": ") for line in result.stdout.splitlines()[:-1])


def test_seeds_pass_and_give_the_same_trace_in_another_process(full):
    count = 1000 if full else 100
    traces = simulate(f"0:{count}")
    assert len(set(traces.values())) == count
    again = simulate("90:100")
    assert len(again) == 10 and again.items() <= traces.items()


def recovery_plans_with_rates_of_zero(patch):
    load = Intent.load

    def load_badly(record):
        return replace(load(record), rates=dict.fromkeys(load(record).targets, 0.0))

    patch(Intent, "load", load_badly)


def rollback_drops_per_packet(patch):
    rollback = Intent.rollback

    def roll_back_badly(intent):
        return rollback(replace(intent, options=replace(intent.options, per_packet=False)))

    patch(Intent, "rollback", roll_back_badly)


def a_full_disk_leaves_the_step_behind(patch):
    save_step = NetworkState.save_step
    patch(NetworkState, "save_step", lambda state, key, step: step and save_step(state, key, step))


def a_hold_opens_early(patch):
    flush = Markers.flush

    async def flush_badly(markers, key, stretch, secret, *arguments):
        await markers.open(key, stretch, secret)
        return await flush(markers, key, stretch, secret, *arguments)

    patch(Markers, "flush", flush_badly)


def updates_do_not_take_turns(patch):
    patch(Store, "exclusive", lambda store: contextlib.nullcontext())


def a_kept_flow_never_returns(patch):
    patch(Repair, "return_home", lambda repair, keys: Intent({}))


@pytest.mark.parametrize(
    ("mutation", "complaint", "narrowing"),
    [
        (recovery_plans_with_rates_of_zero, "congestion", ["--world", "detour", "--fault", "crash"]),
        (rollback_drops_per_packet, "mixed-path", ["--world", "ladder", "--fault", "failed answer"]),
        (a_full_disk_leaves_the_step_behind, "report", ["--world", "mesh", "--fault", "full store"]),
        (a_hold_opens_early, "reordered", []),
        (updates_do_not_take_turns, "report", ["--world", "ladder", "--fault", "new flow"]),
        (a_kept_flow_never_returns, "report", ["--world", "classes", "--fault", "link"]),
    ],
)
def test_a_fault_that_is_put_in_is_found(mutation, complaint, narrowing, monkeypatch, capsys):
    """Which seed finds it changes with the controller, so this looks for one, and sees that it passes unpatched."""
    mutation(monkeypatch.setattr)
    for seed in range(300):
        arguments = ["--seeds", str(seed), "--controllers", "1", *narrowing]
        if main(arguments) and f"seed {seed}: {complaint}: " in (said := capsys.readouterr().out):
            break
    else:
        pytest.fail("no seed finds it")
    assert f"replay: python -m tests.sim --seeds {seed} --controllers 1" in said
    monkeypatch.undo()
    assert main(arguments) == 0
