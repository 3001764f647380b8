"""Benchmarks at toy sizes, so that they keep up with the code that they measure. Nothing here judges a time."""

import json
import statistics
import sys

import pytest

from bench import charts, embedded_switch, ipv6, plans, routes, rows, setup, tcp, throughput, updates
from bench.in_process import in_process, recovered
from bench.machine import machine
from bench.report import Report, run
from controller import VERSION
from controller.cli import trials
from controller.p4rt.pipeline import Pipeline
from controller.plan.model import Flow, Limit, Update
from controller.plan.schedulers import two_phase
from controller.settings import MODES
from tests.conftest import available
from tests.live.support import diamond
from tests.overload import LOSS_OR_TIME
from topo.formats import load_topology
from topo.wiring import wire


@pytest.fixture
def report():
    return Report("toy")


def series(report, metric):
    return {name for own, _, name in report.samples if own == metric}


def figures(report, metric):
    return [values for (own, _, _), values in report.samples.items() if own == metric]


def test_a_report_has_medians_spreads_the_machine_and_a_figure(report, tmp_path, capsys):
    for value in 1, 2, 9:
        report.add("ms", "small", "ours", value)
    report.finish(tmp_path, "pdf")
    document = json.loads((tmp_path / "toy.json").read_text())
    assert document["figures"] == [
        {"metric": "ms", "case": "small", "series": "ours", "median": 2, "min": 1, "max": 9, "mean": 4, "runs": 3}
    ]
    assert document["machine"] in capsys.readouterr().out
    assert (tmp_path / "toy-ms.pdf").read_bytes().startswith(b"%PDF")


def test_each_run_has_one_row_with_its_seed_and_the_versions(report, tmp_path, monkeypatch):
    monkeypatch.setattr(charts, "draw", lambda chart, path: None)
    report.add_run("small", "ours", {"ms": 1, "lost": 0})
    report.add_run("small", "ours", {"ms": 2, "lost": 5})
    report.add_run("small", "ours", {"ms": 3, "lost": 6}, seed=4)
    report.add_failure("small", "theirs", "refused")
    report.finish(tmp_path)
    written = rows.read(tmp_path / "toy.csv")
    assert [[row[name] for name in ("series", "seed", "run", "ms", "lost", "failure")] for row in written] == [
        ["ours", 0, 1, 1, 0, ""],
        ["ours", 0, 2, 2, 5, ""],
        ["ours", 4, 1, 3, 6, ""],
        ["theirs", 0, 1, "", "", "refused"],
    ]
    assert {(row["hitless"], row["machine"]) for row in written} == {(VERSION, machine())}


@pytest.mark.parametrize(("count", "student"), [(2, 12.706), (5, 2.776), (12, 2.201), (31, 2.042), (301, 1.968)])
def test_confidence_intervals_are_students(count, student):
    values = range(count)
    assert charts.interval(values) == pytest.approx(student * statistics.stdev(values) / count**0.5, rel=1e-3)


def test_a_missing_file_is_named_without_a_traceback(monkeypatch, caplog, capsys, tmp_path):
    caplog.set_level("WARNING", "controller.core")  # so that the level is put back afterwards
    monkeypatch.setattr(sys, "argv", ["setup", "absent.graphml", "--switch", "memory", "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match="2"):
        run(setup.main)
    assert "absent.graphml" in capsys.readouterr().err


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
    await updates.many_flows(report, "memory", [(40, 300)], {"auto": "auto"}, 1.1, 1)
    assert series(report, "rounds") == {"auto", "drain", "undrain"}, LOSS_OR_TIME
    assert figures(report, "reordered") == figures(report, "doubled or changed") == [[0]] * 4
    assert figures(report, "lost") == [[0]] * 4, LOSS_OR_TIME


async def test_what_a_users_scheduler_throttles_is_not_counted_as_lost(report):
    def pausing(update):
        limits = [[Limit(flow.name, mbps) for flow in update.flows if flow.old != flow.new] for mbps in (0, None)]
        return [limits[0], *two_phase.schedule(update), limits[1]]

    # The throttle lasts until the old path is empty, so that path is slow enough for many packets to meet it.
    update = Update((Flow("h1>h2", ("a", "b", "d"), ("a", "c", "d"), 2, "h1", "h2"),))
    async with in_process(wire(diamond(100)), "memory") as (net, controller):
        counts = (await updates.reroute(net, controller, update, pausing)).figures
    assert counts["throttled"] > 0
    assert counts["lost"] == 0, LOSS_OR_TIME


async def test_a_host_that_the_controller_has_forgotten_is_made_known_again(report):
    async with in_process(wire(load_topology("linear:2")), "memory") as (net, controller):
        await trials.start_afresh(net, controller, "h1")
        assert len(controller.state.hosts) == 1
        await recovered(net, controller)
        assert len(controller.state.hosts) == 2


async def test_embedded_switches_start_and_forward(report):
    await embedded_switch.measure_forwarding(report, Pipeline(), 1)
    await embedded_switch.measure_start(report, Pipeline(), 3)
    assert series(report, "CPU µs a packet and hop") == {"embedded"}
    assert series(report, "seconds to start") == {"wall", "CPU"}


def test_offline_benchmarks_have_their_baselines(report):
    plans.against_optimal(report, {"auto": "auto"}, 2)
    routes.domains(report, "sndlib:abilene", 2, ("tlr", "auto"), 1)
    assert {"optimal", "auto"} <= series(report, "small cases, rounds")
    assert series(report, "peak by domains") == {"tlr", "auto", "one controller"}
