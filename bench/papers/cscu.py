"""CSCU's figures 4 to 8: the rounds in which one flow changes its path, and the switches written more than once."""

import random
from collections import Counter

import networkx as nx

from bench.charts import Chart
from bench.papers.experiment import Claim, Experiment, Figures, Form, Results, grid, one_by_one
from bench.plan_cases import path_change
from bench.plans import safe_plan
from bench.rows import Row
from controller.plan.model import Flow, Steps, Update, Write

SWITCHES = 20
METHODS = ("auto", "cscu", "reverse", "timing", "mahajan")
ROUNDS, STEPS, TWICE = "rounds, as the paper counts", "steps", "switches written more than once"
OVERLAP, HOPS = "switches on both paths (%)", "hops of each path"
FIGURE_4 = Flow("f", tuple(f"N{n}" for n in range(1, 11)), tuple(f"N{n}" for n in (1, 3, 2, 4, 11, 8, 9, 7, 6, 10)))


def runs(form: Form) -> list[Row]:
    seeds, methods = form.seeds(1, 30, 300), (*METHODS, *form.schedulers)
    return [
        *grid(case=["figure 4"], size=[0], seed=seeds[:1], method=methods),
        *grid(case=["weights"], size=[0], seed=seeds, method=methods),
        *grid(case=["overlap"], size=(0, 50, 75, 100), seed=seeds, method=methods),
        *grid(case=["hops"], size=form.pick([4], *[range(3, SWITCHES, 2)] * 2), seed=seeds, method=methods),
    ]


def new_weights(seed: int) -> Update:
    """The shortest path across a grid, before and after each link gets a new weight from 1 to 1,000."""
    rng, graph = random.Random(seed), nx.relabel_nodes(nx.grid_2d_graph(4, 5), lambda at: f"s{at[0]}{at[1]}")
    paths: dict[tuple[str, ...], None] = {}
    while len(paths) < 2:
        nx.set_edge_attributes(graph, {link: rng.randint(1, 1000) for link in graph.edges}, "weight")
        paths[tuple(nx.dijkstra_path(graph, "s00", "s34"))] = None
    old, new = paths
    return Update((Flow("f", old, new),))


def equally_long(hops: int, seed: int) -> Update:
    rng = random.Random(seed)
    first, last, *inner = (f"s{number}" for number in range(1, SWITCHES + 1))
    old, new = ((first, *rng.sample(inner, hops - 1), last) for _ in range(2))
    return Update((Flow("f", old, new),))


def update_of(run: Row) -> Update:
    match run["case"]:
        case "weights":
            return new_weights(run["seed"])
        case "overlap":
            return path_change(SWITCHES, run["size"] / 100, run["seed"])
        case "hops":
            return equally_long(run["size"], run["seed"])
    return Update((FIGURE_4,))


def published_rounds(flow: Flow, steps: Steps, method: str) -> int:
    """The paper adds and deletes rules within other rounds, so a step at switches of one path only is not counted.

    But it counts every switch of `reverse`'s new path, and every stage of `timing`.
    """
    counted = {"reverse": set(flow.new), "timing": {*flow.old, *flow.new}}.get(method, set(flow.old) & set(flow.new))
    return sum(any(isinstance(write, Write) and write.switch in counted for write in step) for step in steps)


def measure(form: Form, run: Row) -> Figures:
    update = update_of(run)
    plan, _ = safe_plan(update, form.scheduler(run))
    writes = Counter(write.switch for step in plan.steps for write in step if isinstance(write, Write))
    return {
        ROUNDS: published_rounds(update.flows[0], plan.steps, run["method"]),
        STEPS: len(plan.steps),
        TWICE: sum(count > 1 for count in writes.values()),
    }


def charts(form: Form, results: Results) -> dict[str, Chart]:
    weights, overlap, hops = (results.where(case=case) for case in ("weights", "overlap", "hops"))
    across = "One flow across a grid of 4 by 5 switches, whose links get new weights"
    shuffled = f"One flow over {SWITCHES} switches, in a random order"
    unknown = "The paper does not give its network."
    last = "The paper also counts the first and the last switch, which are written once and never here."
    return {
        "4": Chart("The paper's example", ROUNDS, results.where(case="figure 4").samples(ROUNDS, "case")),
        "5": Chart(across, ROUNDS, weights.samples(ROUNDS, "case"), note=unknown),
        "6-7": Chart(shuffled, ROUNDS, overlap.samples(ROUNDS, "size"), OVERLAP, unknown),
        "6-7-steps": Chart(shuffled, "steps, with adding and deleting", overlap.samples(STEPS, "size"), OVERLAP),
        "8": Chart(shuffled, TWICE, hops.samples(TWICE, "size"), HOPS, last),
    }


def claims(form: Form, results: Results) -> list[Claim]:
    def line(measure: str, paper: str, rival: str, metric: str = ROUNDS, **where: object) -> Claim:
        own = results.where(**where)
        cells = own.cell(metric, "cscu"), f"`{rival}`: {own.cell(metric, rival)}", own.cell(metric, "auto")
        return Claim(measure, paper, *cells)

    hops = min(11, max(results.where(case="hops").distinct("size"), default=11))
    return [
        line("Rounds for its figure 4", "3 against 9", "reverse", case="figure 4"),
        line("Rounds after new link weights", "Near the optimum", "mahajan", case="weights"),
        line("Rounds with half the switches on both paths", "Fewer", "timing", case="overlap", size=50),
        line("Rounds with all on both paths", "Fewer", "timing", case="overlap", size=100),
        line("The same", "Near the optimum", "mahajan", case="overlap", size=100),
        line(
            f"Switches written more than once, of paths of {hops} hops",
            "Fewer",
            "timing",
            TWICE,
            case="hops",
            size=hops,
        ),
    ]


EXPERIMENTS = [Experiment("cscu", "offline", runs, one_by_one(measure), charts, claims, ("cscu", "", "auto"), "6-7")]
