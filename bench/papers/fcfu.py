"""FCFU's figures 3 to 5 and tables 4 and 5: time, loss and order on 16 live switches, and plans for a provider."""

import asyncio
from pathlib import Path

from bench import updates
from bench.charts import Chart
from bench.in_process import in_process
from bench.papers.experiment import Claim, Experiment, Figures, Form, Record, Results, grid, one_by_one
from bench.papers.fcfu_cases import PACKETS_A_FLOW, internet2, on_a_provider, on_internet2
from bench.plans import safe_plan, timed
from bench.rows import Row
from controller.plan.model import Update
from topo.errors import HitlessError

METHODS = ("auto", "fcfu", "wu")
COLUMNS = ("fcfu", "wu", "auto")
PAPER_SECONDS = 20  # for which each flow runs
TIME, SECONDS, CUT = updates.DURATION, "planning and verifying (CPU s)", "throttled (Mb/s)"
SHARES = {name: f"{name} (% of {PAPER_SECONDS} s of traffic)" for name in ("lost", "throttled", "reordered")}


def live_runs(form: Form) -> list[Row]:
    counts, methods = form.pick([8], [50, 150], [150, 200, 250]), form.pick(["wu"], *[[*METHODS, "oneshot"]] * 2)
    return grid(seed=form.seeds(1, 3, 5), flows=counts, method=(*methods, *form.schedulers))


def measure_live(form: Form, runs: list[Row], record: Record) -> None:
    async def in_one_lab() -> None:
        async with in_process(internet2(), form.switch) as (net, controller):
            for run in runs:
                update = on_internet2(run["flows"], run["seed"])
                try:
                    figures = (await updates.reroute(net, controller, update, form.scheduler(run))).figures
                except HitlessError as error:
                    record(run, error)
                    continue
                packets = PAPER_SECONDS * PACKETS_A_FLOW * run["flows"]
                record(run, figures | {share: 100 * figures[name] / packets for name, share in SHARES.items()})

    asyncio.run(in_one_lab())


def live_charts(form: Form, results: Results) -> dict[str, Chart]:
    note = (
        f"A flow averages {PACKETS_A_FLOW} packets a second, not 1 to 20 Mb/s. Capacities are scaled alike, and bind "
        "the plans but not the links. The network is a stand-in for the paper's."
    )
    metrics = {"3": TIME, "table-4": SHARES["lost"], "table-4-throttled": SHARES["throttled"], "4": SHARES["reordered"]}
    return {
        figure: Chart("Rerouting all flows on 16 switches", metric, results.samples(metric, "flows"), "flows", note)
        for figure, metric in metrics.items()
    }


def live_claims(form: Form, results: Results) -> list[Claim]:
    most = results.where(flows=(flows := max(results.distinct("flows"))))

    def share(measure: str, paper: str, name: str) -> Claim:
        ours, rival, default = (most.cell(SHARES[name], method) for method in COLUMNS)
        return Claim(measure, paper, ours, f"{rival}; `oneshot`: {most.cell(SHARES[name], 'oneshot')}", default)

    return [
        Claim(f"Update of {flows} flows, ms", "185 against 233", *(most.cell(TIME, method) for method in COLUMNS)),
        Claim("That against Wu's", "−20.6%", most.change(TIME, "fcfu", "wu"), "", most.change(TIME, "auto", "wu")),
        share("Lost, %", "0 against 0.02; OneShot 0.89", "lost"),
        share("Dropped by a throttle, %", "", "throttled"),
        share("Reordered, %", "Almost none; its rivals many", "reordered"),
    ]


def plan_runs(form: Form) -> list[Row]:
    network = Path(form.as1239).name if form.as1239 else "generated"
    counts = form.pick([40], [1000, 2000], [4000, 5000, 6000, 7000, 8000])
    return grid(network=[network], seed=form.seeds(1, 3, 5), flows=counts, method=(*METHODS, *form.schedulers))


def update_of(form: Form, run: Row) -> Update:
    return on_a_provider(form.as1239 or form.pick(15, 100, 315), run["flows"], run["seed"])


def measure_rounds(form: Form, run: Row) -> Figures:
    plan, verdict = safe_plan(update_of(form, run), form.scheduler(run))
    return {"rounds": verdict.rounds, "steps": len(plan.steps), CUT: round(verdict.throttled_mbps, 6)}


def measure_time(form: Form, run: Row) -> Figures:
    return {SECONDS: timed(update_of(form, run), form.scheduler(run))[2]}


def by_flows(form: Form, results: Results, metric: str) -> Chart:
    title = f"Rerouting all flows on {Path(form.as1239).name if form.as1239 else 'a generated provider network'}"
    note = "" if form.as1239 else "It stands in for Rocketfuel's AS1239, whose file --as1239 takes."
    return Chart(title, metric, results.samples(metric, "flows"), "flows", note)


def rounds_charts(form: Form, results: Results) -> dict[str, Chart]:
    return {"table-5": by_flows(form, results, "rounds"), "table-5-throttled": by_flows(form, results, CUT)}


def at_size(results: Results, flows: int, measure: str, paper: str, metric: str) -> Claim:
    own = results.where(flows=flows)
    return Claim(measure.format(flows=flows), paper, *(own.cell(metric, method) for method in COLUMNS))


def rounds_claims(form: Form, results: Results) -> list[Claim]:
    fewest, most = min(results.distinct("flows")), max(results.distinct("flows"))
    return [
        at_size(results, fewest, "Rounds for {flows:,} flows", "24 against 63", "rounds"),
        at_size(results, most, "Rounds for {flows:,} flows", "35 against 53", "rounds"),
        at_size(results, most, "Mb/s throttled for those", "", CUT),
    ]


def time_charts(form: Form, results: Results) -> dict[str, Chart]:
    return {"5": by_flows(form, results, SECONDS)}


def time_claims(form: Form, results: Results) -> list[Claim]:
    measure = "CPU seconds to plan and verify {flows:,} flows"
    return [at_size(results, max(results.distinct("flows")), measure, "Fewer than Wu's", SECONDS)]


EXPERIMENTS = [
    Experiment("fcfu-live", "live", live_runs, measure_live, live_charts, live_claims, COLUMNS),
    Experiment(
        "fcfu-rounds",
        "offline",
        plan_runs,
        one_by_one(measure_rounds),
        rounds_charts,
        rounds_claims,
        COLUMNS,
        "table-5",
    ),
    Experiment("fcfu-time", "timed", plan_runs, one_by_one(measure_time), time_charts, time_claims, COLUMNS),
]
