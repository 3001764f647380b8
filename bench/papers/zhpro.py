"""ZHPro's figures 9 to 14 and its table 3: the first ping across lines, trees, rings and tori."""

import asyncio
import random
import sys
from collections import defaultdict
from functools import partial

from bench.charts import Chart
from bench.in_process import in_process, recovered
from bench.machine import gigabytes
from bench.papers.experiment import Claim, Experiment, Form, Record, Results, grid
from bench.rows import Row
from controller.cli import trials
from topo.errors import HitlessError
from topo.formats import load_topology
from topo.lab import Backend
from topo.wiring import wire

MODES, ABLATIONS = ("relay", "zhpro", "hop-by-hop"), ("zero-hop-only", "parallel-only")
FIRST, INSTALLED, LATER = "first ping (ms)", "until the path is installed (ms)", "ping on the installed path (ms)"
BMV2_GB, USABLE = 0.04, 0.6  # what one switch takes, and the share of the machine's memory that they may have
# For each shape: the paper's figure, its words and its x axis.
SHAPES = {
    "linear": (9, "line", "switches"),
    "tree": (10, "binary tree", "depth"),
    "ring": (11, "ring", "switches"),
    "torus": (12, "torus", "switches on a side"),
}
PAPER = {"linear": [50, 100, 200, 300], "tree": [3, 5, 7, 8, 9], "ring": [50, 100, 200, 300], "torus": [8, 12, 16]}
QUICK = {"linear": [10, 30], "tree": [3, 5], "ring": [10, 30], "torus": [3, 5]}
PUBLISHED = {"linear": "104 against 7,070", "tree": "47 against 641", "ring": "56 against 2,525"}
BASELINE = "hop-by-hop stands in for ONOS, Ryu and ODL."


def spec(shape: str, size: int) -> str:
    return f"{shape}:{size}x{size}" if shape == "torus" else f"{shape}:{size}"


def sizes(form: Form) -> dict[str, list[int]]:
    most = USABLE * gigabytes() / BMV2_GB if form.switch == "bmv2" else float("inf")
    return {
        shape: [size for size in own if len(load_topology(spec(shape, size)).switches) <= most] or QUICK[shape][:1]
        for shape, own in form.pick({"ring": [3]}, QUICK, PAPER).items()
    }


def runs(form: Form) -> list[Row]:
    found = []
    for shape, own in sizes(form).items():
        for size in own:
            modes = MODES + ABLATIONS * (size == own[-1] and shape in PUBLISHED)
            found += grid(shape=[shape], size=[size], seed=form.seeds(1, 3, 5), method=modes)
    return found


def measure(form: Form, runs: list[Row], record: Record, switch: Backend | None = None) -> None:
    """One lab serves all the runs on its topology. The seeds shuffle the order of the modes."""
    labs: dict[str, list[Row]] = defaultdict(list)
    for run in sorted(runs, key=lambda run: (run["seed"], random.Random(f"{run['seed']} {run['method']}").random())):
        labs[spec(run["shape"], run["size"])].append(run)
    for name in dict.fromkeys(spec(run["shape"], run["size"]) for run in runs):
        print(f"starting {name}", file=sys.stderr)
        try:
            asyncio.run(in_one_lab(name, switch or form.switch, labs[name], record))
        except HitlessError as error:
            for run in labs[name]:
                record(run, error)


async def in_one_lab(name: str, switch: Backend, left: list[Row], record: Record) -> None:
    """Takes each run off the list once it is measured."""
    topology = wire(load_topology(name), "ends")
    src, dst = (host.name for host in topology.hosts[:2])
    async with in_process(topology, switch) as (net, controller):
        await trials.first_ping(net, controller, src, dst, "relay", True)  # so that each run follows a path's removal
        while left:
            await recovered(net, controller)
            first = await trials.first_ping(net, controller, src, dst, left[0]["method"], True)
            await asyncio.sleep(0.05)
            if (later := await net.ping(src, dst, 30)) is None:
                raise HitlessError(f"{src} got no answer from {dst} on the installed path")
            record(left.pop(0), {FIRST: first.ping * 1000, INSTALLED: first.installed * 1000, LATER: later * 1000})


def charts(form: Form, results: Results) -> dict[str, Chart]:
    found, largest = {}, []
    for shape, own in sizes(form).items():
        figure, words, axis = SHAPES[shape]
        note = BASELINE
        if form.size == "full" and own != PAPER[shape]:
            note += f" The paper goes on to {spec(shape, PAPER[shape][-1])}, for which this machine lacks the memory."
        lines = results.where(shape=shape, method=MODES)
        for name, metric in (f"{figure}", FIRST), (f"{figure}-installed", INSTALLED):
            found[name] = Chart(
                f"Setting up a path across a {words}", metric, lines.samples(metric, "size"), axis, note
            )
        if shape in PUBLISHED:
            largest += [row | {"shape": spec(shape, own[-1])} for row in results.where(shape=shape, size=own[-1]).rows]
    ablations = Results(largest).samples(FIRST, "shape")
    return found | {"table-3": Chart("ZHPro's two parts, apart and together", FIRST, ablations, note=BASELINE)}


def claims(form: Form, results: Results) -> list[Claim]:
    found, modes = [], ("zhpro", "hop-by-hop", "relay")
    for shape, own in sizes(form).items():
        name, largest = spec(shape, own[-1]), results.where(shape=shape, size=own[-1])
        paper = PUBLISHED.get(shape, "1,387 against 1,640")
        paper += f", on `{spec(shape, PAPER[shape][-1])}`" * (own[-1] != PAPER[shape][-1])
        found.append(Claim(f"First ping on `{name}`, ms", paper, *(largest.cell(FIRST, mode) for mode in modes)))
        if shape == "linear":
            found.append(Claim("Until its path is installed, ms", "", *(largest.cell(INSTALLED, m) for m in modes)))
            for mode, change in zip(ABLATIONS, ("−11.0%", "−84.4%"), strict=True):
                found.append(Claim(f"First ping by `{mode}`", change, largest.change(FIRST, mode, modes[1]), "", ""))
    return found


def scale_runs(form: Form) -> list[Row]:
    lengths = form.pick([3], [100, 300], [100, 300, 500, 1000, 2000])
    return grid(shape=["linear"], size=lengths, seed=form.seeds(1, 3, 5), method=MODES[:2])


def scale_charts(form: Form, results: Results) -> dict[str, Chart]:
    note = f"2,000 BMv2 switches would take {2000 * BMV2_GB:.0f} GB."
    return {
        figure: Chart("Across a long line", metric, results.samples(metric, "size"), "switches", note)
        for figure, metric in (("13", FIRST), ("13-installed", INSTALLED), ("14", LATER))
    }


def scale_claims(form: Form, results: Results) -> list[Claim]:
    longest = results.where(size=(size := max(results.distinct("size"))))
    lines: tuple[tuple[str, str, str], ...] = (
        (f"First ping across {size:,} switches, ms", "1,931", FIRST),
        ("Until its path is installed, ms", "", INSTALLED),
        ("A later ping, ms", "5.96", LATER),
    )
    if size != 2000:
        lines = tuple((measure, paper and f"{paper}, across 2,000", metric) for measure, paper, metric in lines)
    return [
        Claim(measure, paper, longest.cell(metric, "zhpro"), "", longest.cell(metric, "relay"))
        for measure, paper, metric in lines
    ]


EXPERIMENTS = [
    Experiment("zhpro-setup", "live", runs, measure, charts, claims, ("zhpro", "hop-by-hop", "relay"), "9"),
    Experiment(
        "zhpro-scale",
        "live",
        scale_runs,
        partial(measure, switch="memory"),
        scale_charts,
        scale_claims,
        ("zhpro", "", "relay"),
        switch="memory",
    ),
]
