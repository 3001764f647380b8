"""DSRSU's figures 9 to 14: the peak load and the update's time, by flows, deadline and λ."""

import math
from dataclasses import replace
from functools import lru_cache, partial

from bench.charts import Chart
from bench.papers.experiment import ANY, Claim, Experiment, Figures, Form, Results, grid, one_by_one
from bench.route_loads import LARGE, SMALL, elephants_and_mice, random_network
from bench.rows import Row
from controller.plan.model import Update
from controller.te.methods.emcf import elephants
from controller.te.optimize import optimize
from controller.te.problem import Settings
from controller.te.routing import Routing

NETWORKS = {"a": (SMALL, 8000), "b": (LARGE, 40_000)}  # switches and links, and the flows that start at a peak of 0.9
DEADLINE, LAMBDA = 2, 0.65
PEAK, SECONDS, REWRITING = "link load ratio", "update time (s)", "update time if every large flow is written (s)"
NOTE = "The networks are random ones of the paper's sizes. The paper takes 100 runs."


def flow_counts(form: Form) -> dict[str, list[int]]:
    """The second and the last of each are those of figures 10, 11 and 14."""
    small = [2000, 4000, 6000, 8000]
    return form.pick({"a": [10, 20]}, {"a": small[1::2]}, {"a": small, "b": [10_000, 20_000, 30_000, 40_000]})


def runs(form: Form) -> list[Row]:
    deadlines: list[float] = form.pick([2], [0, 1, 2, 4], [0, 0.5, 1, 2, 3, 4])
    factors: list[float] = form.pick([0.2], [0.2, 1], [0.2, 0.4, 0.6, 0.8, 1])
    found = []
    for seed in form.seeds(1, 3, 3):
        for network, counts in flow_counts(form).items():
            for flows in counts:
                swept = flows in (counts[1], counts[-1])
                case = partial(grid, seed=[seed], network=[network], flows=[flows])
                limits = deadlines if swept else [1, DEADLINE]
                found += case(deadline=limits, load_factor=[ANY], method=["auto"])
                found += case(deadline=limits, load_factor=[LAMBDA], method=["dsrsu", "grsu"])
                found += case(deadline=[ANY], load_factor=[ANY], method=["emcf-anew", "emcf", "ospf"])
                found += case(deadline=[DEADLINE], load_factor=factors if swept else [], method=["dsrsu"])
    return found


@lru_cache(maxsize=1)
def load(network: str, flows: int, seed: int) -> Update:
    size, most = NETWORKS[network]
    return elephants_and_mice(random_network(*size, seed), flows, seed, 0.9 * flows / most)


def measure(form: Form, run: Row) -> Figures:
    """OSPF never moves a flow from its shortest path, which is where they all start."""
    method = "shortest" if run["method"] == "ospf" else run["method"]
    settings = Settings(load_factor=run["load_factor"] or LAMBDA, solver_seconds=math.inf)
    deadline = None if run["deadline"] == ANY else run["deadline"]
    after = optimize(load(run["network"], run["flows"], run["seed"]), method, deadline, settings=settings).after
    figures = {PEAK: after.peak(), SECONDS: after.expected_seconds(), "flows moved": after.moved}
    return figures | ({REWRITING: seconds_to_rewrite(after)} if method == "emcf-anew" else {})


def seconds_to_rewrite(routing: Routing) -> float:
    """For a controller that does not notice when a large flow's new path is its old one."""
    problem, seconds = routing.problem, routing.seconds.copy()
    for flow in elephants(problem):
        if routing.paths[flow] == problem.start[flow]:
            seconds[list(problem.start[flow])] += problem.modify_seconds[list(problem.start[flow])]
    return round(float(seconds.max()), 9)


def charts(form: Form, results: Results) -> dict[str, Chart]:
    found = {}
    for network, counts in flow_counts(form).items():
        own, later = results.where(network=network), "ab".index(network)
        usual, name = own.where(load_factor=LAMBDA), f"network {network} of {NETWORKS[network][0][0]} switches"
        times = usual.where(deadline=DEADLINE).samples(SECONDS, "flows")
        times.pop("ospf", None)
        times |= usual.where(method="emcf-anew").samples(REWRITING, "flows", "{method},\nall written")
        found[f"9{network}"] = Chart(f"Update time on {name}", SECONDS, times, "flows")
        swept = tuple(dict.fromkeys((counts[1], counts[-1])))
        for letter, flows in zip("ab", swept, strict=False):
            peaks = usual.where(flows=flows).samples(PEAK, "deadline")
            found[f"{10 + later}{letter}"] = Chart(f"{flows:,} flows on {name}", PEAK, peaks, "deadline T0 (s)")
        for letter, deadline in zip("ab", (1, DEADLINE), strict=True):
            peaks = usual.where(deadline=deadline).samples(PEAK, "flows")
            found[f"{12 + later}{letter}"] = Chart(f"T0 = {deadline} s on {name}", PEAK, peaks, "flows")
        by_factor = own.where(deadline=DEADLINE, flows=swept, method=("auto", "dsrsu"))
        peaks = by_factor.samples(PEAK, "load_factor", "{method}, {flows:,} flows")
        found[f"14{network}"] = Chart(f"Load by λ on {name}", PEAK, peaks, "link load factor λ")
    return {figure: replace(chart, note=NOTE) for figure, chart in found.items()}


def claims(form: Form, results: Results) -> list[Claim]:
    found, methods = [], ("dsrsu", "emcf-anew", "auto")
    published = {"a": (4000, "2 against 4.3", "−69%"), "b": (40_000, "2 against over 19", "−74.5%")}
    for network, counts in flow_counts(form).items():
        flows, seconds, saving = published[network]
        flows = min(flows, counts[-1])
        own = results.where(network=network, flows=flows, deadline=DEADLINE, load_factor=LAMBDA)
        case = f"{flows:,} flows on {NETWORKS[network][0][0]} switches"
        saved = [own.change(SECONDS, method, "emcf-anew") for method in ("dsrsu", "auto")]
        rewritten = [row | {"method": "all", SECONDS: row[REWRITING]} for row in own.where(method="emcf-anew").rows]
        saved_more = [Results(own.rows + rewritten).change(SECONDS, method, "all") for method in ("dsrsu", "auto")]
        found += [
            Claim(f"{case}: update time, s", seconds, *(own.cell(SECONDS, method) for method in methods)),
            Claim("That against EMCF's", saving, saved[0], "", saved[1]),
            Claim("EMCF's if it writes every large flow, s", "", "", own.cell(REWRITING, "emcf-anew"), ""),
            Claim("Update time against that", saving, saved_more[0], "", saved_more[1]),
            Claim("Link load ratio", "About EMCF's", *(own.cell(PEAK, method) for method in methods)),
        ]
    return found


EXPERIMENTS = [
    Experiment("dsrsu", "offline", runs, one_by_one(measure), charts, claims, ("dsrsu", "emcf-anew", "auto"), "11b")
]
