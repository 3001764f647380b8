"""TLR and DFA's figures 2 to 11: controllers' load, control traffic and link load."""

import math
import random
from dataclasses import replace
from functools import lru_cache

from bench.charts import Chart
from bench.papers.experiment import Claim, Experiment, Figures, Form, Results, grid, one_by_one
from bench.route_loads import published
from bench.rows import Row
from controller.te.optimize import optimize
from controller.te.problem import Settings
from controller.te.routing import Routing
from controller.te.traffic import scaled_to_peak
from topo.domains import partition

NAMES = {"abilene": "Abilene", "geant": "GÉANT"}
DOMAINS = {"abilene": 2, "geant": 4}
ABILENE_MBPS = 110.8 / 0.022  # on all links together, by the paper's control traffic and its share
SWEEP_ITERATIONS = 50  # of DFA, for the other numbers of domains in figure 11: a run of 500 takes minutes
METHODS = ("auto", "dfa", "tlr")
RANGE, RANGE_SHARE = "range of controllers' loads φ (Mb/s)", "range over the highest load φ′ (%)"
MEAN, PEAK, SPREAD = "mean controller load (%)", "peak link utilisation (%)", "spread of link utilisation δ (%)"
CONTROL, SHARE, EACH = "control traffic f (Mb/s)", "control traffic's share (%)", "control traffic for each flow (Mb/s)"
NOTE = "Each run is SNDlib's matrix with seeded noise, in place of the paper's day of measured matrices."


def networks(form: Form) -> tuple[str, str]:
    """A small one and a large one."""
    return form.pick(("abilene", "abilene"), ("abilene", "geant"), ("abilene", "geant"))


def runs(form: Form) -> list[Row]:
    small, large = networks(form)
    seeds, others = form.seeds(1, 3, 3), form.pick([], [2, 6], [2, 3, 5, 6])
    return [
        *grid(seed=seeds, network=[small], domains=[DOMAINS[small]], method=METHODS),
        *grid(seed=seeds, network=[large], domains=[DOMAINS[large]], method=METHODS),
        *grid(seed=seeds, network=[large], domains=[1], method=["auto"]),
        *grid(seed=seeds, network=[large], domains=others, method=METHODS),
    ]


@lru_cache(maxsize=4)
def routing(size: str, network: str, domains: int, method: str, seed: int) -> Routing:
    topology, update = published(f"sndlib:{network}", None, None)
    rng = random.Random(seed)
    flows = [replace(flow, mbps=flow.mbps * rng.lognormvariate(0, 0.3)) for flow in update.flows]
    flows = flows[:: 12 if size == "tiny" else 1]
    if network == "abilene":
        factor = ABILENE_MBPS / sum(flow.mbps * (len(flow.old) - 1) for flow in flows)
        update = replace(update, flows=tuple(replace(flow, mbps=flow.mbps * factor) for flow in flows))
    else:
        update = scaled_to_peak(replace(update, flows=tuple(flows)), 0.5)
    settings = Settings(seed=seed, solver_seconds=math.inf)
    if size != "full":
        settings = replace(settings, fireflies=20, iterations=20, orders=20)
    elif domains != DOMAINS[network]:
        settings = replace(settings, iterations=SWEEP_ITERATIONS)
    return optimize(update, method, domain_of=partition(topology, domains), settings=settings).after


def measure(form: Form, run: Row) -> Figures:
    after = routing(form.size, run["network"], run["domains"], run["method"], run["seed"])
    control = after.problem.control
    assert control
    loads, traffic = after.controller_load(), sum(control.traffic(after.paths).values())
    figures = {
        RANGE: loads.max() - loads.min(),
        RANGE_SHARE: 100 * (1 - loads.min() / loads.max()),
        MEAN: 100 * loads.mean() / control.model.capacity,
        CONTROL: traffic,
        SHARE: 100 * traffic / after.load[: len(after.problem.network.ends)].sum(),
        SPREAD: 100 * after.utilisation().std(ddof=1),
        PEAK: 100 * after.peak(),
    }
    return {name: round(float(value), 9) for name, value in figures.items()}


def note(form: Form) -> str:
    return NOTE + " DFA has 20 fireflies and 20 iterations, not 200 and 500." * (form.size != "full")


def charts(form: Form, results: Results) -> dict[str, Chart]:
    small, large = networks(form)
    split = {name: results.where(network=name, domains=DOMAINS[name]) for name in (small, large)}
    both = Results([row | {"network": NAMES[name]} for name, own in split.items() for row in own.rows])
    beside_one = results.where(network=large, domains=(1, DOMAINS[large]))
    beside_one = Results([row | {"domains": f"{row['domains']} in all"} for row in beside_one.rows])

    def alone(name: str, metric: str) -> Chart:
        return Chart(f"{NAMES[name]} in {DOMAINS[name]} domains", metric, split[name].samples(metric, "network"))

    def by_controllers(metric: str) -> Chart:
        return Chart(f"{NAMES[large]}, by its number of controllers", metric, beside_one.samples(metric, "domains"))

    by_domains = results.where(network=large, domains=(2, 3, 4, 5, 6)).samples(RANGE, "domains")
    found = {
        "2": alone(small, RANGE),
        "3": alone(large, RANGE),
        "4": Chart("Balance of the controllers", RANGE_SHARE, both.samples(RANGE_SHARE, "network")),
        "5": by_controllers(MEAN),
        "8": alone(small, SHARE),
        "9": by_controllers(SPREAD),
        "10": by_controllers(PEAK),
        "11": Chart(NAMES[large], RANGE, by_domains, "domains"),
    }
    shorter = f" DFA has the paper's 500 iterations in 4 domains, and {SWEEP_ITERATIONS} in the others."
    notes = {"11": note(form) + shorter * (form.size == "full")}
    return {figure: replace(chart, note=notes.get(figure, note(form))) for figure, chart in found.items()}


def claims(form: Form, results: Results) -> list[Claim]:
    small, large = networks(form)
    split = {name: results.where(network=name, domains=DOMAINS[name]) for name in (small, large)}
    alone = [row | {"method": "alone"} for row in results.where(network=large, domains=1).rows]
    beside_one, methods = Results(split[large].rows + alone), ("dfa", "tlr", "auto")

    def line(measure: str, paper: str, name: str, metric: str) -> Claim:
        return Claim(f"{NAMES[name]}: {measure}", paper, *(split[name].cell(metric, method) for method in methods))

    def against_one(measure: str, paper: str, metric: str) -> Claim:
        changes = (beside_one.change(metric, method, "alone") for method in methods)
        return Claim(f"{NAMES[large]}: {measure} against one controller's", paper, *changes)

    return [
        against_one("mean controller load", "−47.3%", MEAN),
        against_one("peak link load", "+14.4%", PEAK),
        line("range of the controllers' loads, Mb/s", "DFA 32% below TLR", small, RANGE),
        line("the same", "DFA 28% below TLR", large, RANGE),
        line("that range over the highest load, %", "Below 19", large, RANGE_SHARE),
        line("control traffic, Mb/s", "110.8", small, CONTROL),
    ]


def growth_runs(form: Form) -> list[Row]:
    return grid(seed=form.seeds(1, 3, 5), method=("auto", "tlr"), flows=form.pick([2, 11], *[range(6, 133, 6)] * 2))


def measure_growth(form: Form, run: Row) -> Figures:
    """The flows are counted in TLR's order, with those that stay in a domain first."""
    after = routing(form.size, "abilene", DOMAINS["abilene"], run["method"], run["seed"])
    control = after.problem.control
    assert control
    paths = sorted(after.paths, key=lambda path: control.domain_of[path[0]] != control.domain_of[path[-1]])
    traffic = sum(control.traffic(paths[: run["flows"]]).values())
    return {CONTROL: round(traffic, 9), EACH: round(traffic / run["flows"], 9)}


def growth_charts(form: Form, results: Results) -> dict[str, Chart]:
    return {
        figure: Chart("Abilene in 2 domains", metric, results.samples(metric, "flows"), "flows routed", NOTE)
        for figure, metric in (("6", CONTROL), ("7", EACH))
    }


COLUMNS = ("dfa", "tlr", "auto")
EXPERIMENTS = [
    Experiment("tlr-load", "offline", runs, one_by_one(measure), charts, claims, COLUMNS, "11"),
    Experiment(
        "tlr-control", "offline", growth_runs, one_by_one(measure_growth), growth_charts, lambda *_: [], COLUMNS
    ),
]
