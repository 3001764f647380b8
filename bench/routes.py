"""Route selection, offline: how low each method brings the peak, at what cost, and what domains add."""

import multiprocessing
import resource
import statistics
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bench.papers import command as papers
from bench.report import Report, at_least, options, run
from bench.route_loads import LARGE, elephants_and_mice, published, random_network
from controller.te.optimize import optimize
from controller.te.problem import Settings
from controller.te.relaxation import lower_bound
from controller.te.report import under_one_controller
from topo.domains import partition

PARTS = ("optimum", "scale", "domains", "sweeps")


def optimum(report: Report, network: str, matrices: Sequence[str | None], runs: int) -> None:
    """The bound is below the best routing with one path a flow, so the gap to that is smaller still."""
    for matrix in matrices:
        _, update = published(network, matrix, None if matrix else 0.5)
        case = Path(matrix or network).stem
        for _ in range(runs):
            outcome = optimize(update)
            bound = lower_bound(outcome.after)
            for series, peak in (("given", outcome.before.peak()), ("auto", outcome.after.peak()), ("bound", bound)):
                report.add("peak by matrix", case, series, peak)
            report.add("% above the bound", case, "auto", 100 * (outcome.after.peak() / bound - 1))
            report.add("CPU seconds by matrix", case, "auto", outcome.cpu_seconds)


def _at_scale(method: str, seed: int) -> dict[str, float]:
    update = elephants_and_mice(random_network(*LARGE, seed), 40_000, seed)
    outcome = optimize(update, method, deadline=None if method == "emcf" else 2.0)
    return {
        "peak": outcome.after.peak(),
        "flows moved": outcome.after.moved,
        "update seconds": outcome.after.expected_seconds(),
        "CPU seconds": outcome.cpu_seconds,
        "MB of memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def scale(report: Report, methods: Sequence[str], runs: int) -> None:
    """100 switches, 40,000 flows, a deadline of 2 s. Each run has a new process, so that its memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for seed in report.seeds(runs):
            for method in methods:
                report.add_run("40,000 flows", method, pool.submit(_at_scale, method, seed).result(), seed)


def domains(report: Report, network: str, count: int, methods: Sequence[str], runs: int) -> None:
    topology, update = published(network, None, 0.5)
    domain_of, case = partition(topology, count), f"{network.removeprefix('sndlib:')}/{count}"
    for seed in report.seeds(runs):
        outcomes = {name: optimize(update, name, domain_of=domain_of, settings=Settings(seed=seed)) for name in methods}
        routings = {name: outcome.after for name, outcome in outcomes.items()}
        for name, outcome in outcomes.items():
            report.add("Φ by domains", case, name, outcome.after.cost(), seed)
            report.add("CPU seconds by domains", case, name, outcome.cpu_seconds, seed)
        if "dfa" in outcomes:
            report.add(
                "dfa over auto", case, "CPU time", outcomes["dfa"].cpu_seconds / outcomes["auto"].cpu_seconds, seed
            )
            report.add("dfa over auto", case, "Φ", routings["dfa"].cost() / routings["auto"].cost(), seed)
        routings["one controller"] = under_one_controller(routings["auto"])
        for name, routing in routings.items():
            assert routing.problem.control
            report.add("peak by domains", case, name, routing.peak(), seed)
            report.add("mean controller Mbit/s", case, name, statistics.mean(routing.controller_load().tolist()), seed)
            report.add("busiest controller Mbit/s", case, name, max(routing.controller_load().tolist()), seed)
            report.add("control Mbit/s", case, name, sum(routing.problem.control.traffic(routing.paths).values()), seed)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--network", default="sndlib:abilene", help="the topology of the part 'optimum'")
    parser.add_argument("--traffic", nargs="+", default=[None], help="its matrices; default: the network's own")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS[:3], help="the parts to run")
    parser.add_argument("--runs", type=at_least(1), help="repeats of each figure; default 3, or 1 with --quick")
    arguments = parser.parse_args()
    quick, runs = arguments.quick, arguments.runs or (1 if arguments.quick else 3)
    report = Report("routes", seed=arguments.seed)
    if "optimum" in arguments.only:
        optimum(report, arguments.network, arguments.traffic, runs)
    if "scale" in arguments.only:
        scale(report, ("dsrsu", "auto") if quick else ("emcf", "grsu", "dsrsu", "auto"), runs)
    if "sweeps" in arguments.only:  # they are the DSRSU paper's figures
        shared = f"--seed={arguments.seed}", f"--runs={runs}", f"--out={arguments.out}", f"--format={arguments.format}"
        papers.main(["dsrsu", *shared, *["--quick"] * quick])
    if "domains" in arguments.only:
        domains(report, "sndlib:abilene", 2, ("tlr", "dfa", "auto"), runs)
        for count in (2, 4, 6) if quick else range(2, 7):
            searched = ("dfa",) if count == 4 and not quick else ()  # it takes minutes
            domains(report, "sndlib:geant", count, ("tlr", *searched, "auto"), runs)
    if report.samples:
        report.finish(arguments.out, arguments.format)


if __name__ == "__main__":
    run(main)
