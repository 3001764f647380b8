"""Benchmarks at toy sizes, so that they keep up with the code that they measure. Nothing here judges a time."""

import gc
import json
import sys

import pytest

from bench import embedded_switch, ipv6, plans, routes, setup, tcp, throughput, updates
from bench.report import Report, run
from controller.p4rt.pipeline import Pipeline
from controller.settings import MODES
from tests.conftest import available
from tests.overload import LOSS_OR_TIME


@pytest.fixture
def report():
    interval, thresholds = sys.getswitchinterval(), gc.get_threshold()
    yield Report("toy")
    sys.setswitchinterval(interval)  # benchmarks tune the process as `hitless run` does
    gc.set_threshold(*thresholds)


def series(report, metric):
    return {name for own, _, name in report.samples if own == metric}


def figures(report, metric):
    return [values for (own, _, _), values in report.samples.items() if own == metric]


def test_a_report_has_medians_spreads_the_machine_and_a_plot(report, tmp_path, capsys):
    for value in 1, 2, 9:
        report.add("ms", "small", "ours", value)
    report.finish(tmp_path)
    document = json.loads((tmp_path / "toy.json").read_text())
    assert document["figures"] == [
        {"metric": "ms", "case": "small", "series": "ours", "median": 2, "min": 1, "max": 9, "mean": 4, "runs": 3}
    ]
    assert document["machine"] in capsys.readouterr().out
    assert (tmp_path / "toy.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_file_is_named_without_a_traceback(monkeypatch, caplog):
    caplog.set_level("WARNING", "controller.core")  # so that the level is put back afterwards
    monkeypatch.setattr(sys, "argv", ["setup", "absent.graphml", "--switch", "memory"])
    with pytest.raises(SystemExit, match=r"absent\.graphml"):
        run(setup.main)


async def test_setup_measures_every_mode_beside_the_limits(report):
    await setup.measure(report, "ring:4", "ends", "memory", list(MODES), 1)
    assert series(report, "first ping, hosts unknown (ms)") == series(report, "installed, hosts known (ms)") == {*MODES}
    assert len(series(report, "limits (ms)")) == 3


async def test_tcp_has_its_baselines(report, monkeypatch):
    monkeypatch.setattr(tcp, "SETTLE_SECONDS", 0.1)
    await tcp.moving(report, available("embedded"), next(iter(tcp.CASES)), "cubic", 1, 2)
    assert series(report, "goodput (Mb/s)") == {"at rest", "auto", "oneshot"}


async def test_the_first_ping_over_ipv6_has_its_baseline(report, tmp_path):
    await ipv6.measure(report, "linear:2", available("embedded"), 1, tmp_path)
    assert series(report, "first ping, hosts known (ms)") == {"IPv4", "IPv6"}


async def test_throughput_has_its_baseline(report):
    await throughput.measure(report, "ring:4", 2, "memory", 1)
    assert series(report, "setups a second") == {"controller", "bare writes"}


async def test_rerouting_every_flow_at_once_harms_nothing(report):
    await updates.many_flows(report, "memory", [(40, 300)], ["auto"], 1.1, 1)
    assert series(report, "rounds") == {"auto", "drain", "undrain"}
    assert figures(report, "reordered") == figures(report, "doubled or changed") == [[0]] * 4
    assert figures(report, "lost") == [[0]] * 4, LOSS_OR_TIME


async def test_embedded_switches_start_and_forward(report):
    await embedded_switch.measure_forwarding(report, Pipeline(), 1)
    await embedded_switch.measure_start(report, Pipeline(), 3)
    assert series(report, "CPU µs a packet and hop") == {"embedded"}
    assert series(report, "seconds to start") == {"wall", "CPU"}


def test_offline_benchmarks_have_their_baselines(report):
    plans.against_optimal(report, 2)
    plans.path_changes(report, 2)
    routes.domains(report, "sndlib:abilene", 2, ("tlr", "auto"), 1)
    assert {"optimal", "auto"} <= series(report, "small cases, rounds")
    assert {"cscu", "auto"} <= series(report, "path changes, rounds")
    assert series(report, "peak by domains") == {"tlr", "auto", "one controller"}
