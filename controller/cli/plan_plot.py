"""Draws a plan step by step, or the schedulers side by side."""

from collections import Counter
from pathlib import Path

from controller.cli.figures import save
from controller.plan.compare import Comparison, Entry
from controller.plan.model import Limit, Plan, Write
from controller.plan.verdict import Verdict

SAFE, UNSAFE = "tab:blue", "tab:red"
COLOURS = {"set a rule": SAFE, "delete a rule": "silver", "limit": "tab:orange"}


def draw_plan(plan: Plan, verdict: Verdict, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    panels = 2 if any(verdict.peaks) else 1
    figure = Figure(figsize=(9, 1 + 2.5 * panels), layout="constrained")
    found = ", ".join(verdict.guarantees) or "no guarantees"
    figure.suptitle(f"{plan.scheduler}: {'safe' if verdict.safe else 'UNSAFE'}\n{found}")
    numbers = range(1, len(plan.steps) + 1)
    axes = figure.add_subplot(panels, 1, 1, ylabel="writes")
    counts = [Counter(map(_kind, step)) for step in plan.steps]
    stacked = [0] * len(counts)
    for kind, colour in COLOURS.items():
        if any(heights := [count[kind] for count in counts]):
            axes.bar(numbers, heights, bottom=stacked, color=colour, label=kind)
            stacked = [below + height for below, height in zip(stacked, heights, strict=True)]
    axes.plot(verdict.moving_steps, [stacked[step - 1] for step in verdict.moving_steps], "kv", label="a round")
    axes.set_ylim(0, 1.1 * max(stacked, default=1))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    if panels == 2:
        congested = {failure.step for failure in verdict.failures if failure.kind == "congestion"}
        axes = figure.add_subplot(2, 1, 2, sharex=axes, ylabel="fullest link that gains load, %")
        colours = [UNSAFE if number in congested else SAFE for number in numbers]
        axes.bar(numbers, [100 * peak for peak in verdict.peaks], color=colours)
        axes.axhline(100, color="black", linestyle="--", linewidth=1)
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    save(figure, path)


def draw_comparison(comparison: Comparison, path: Path) -> None:
    from matplotlib.figure import Figure

    entries = {name: entry for name, entry in comparison.items() if isinstance(entry, Entry)}
    columns: dict[str, list[float]] = {
        "rounds": [entry.verdict.rounds for entry in entries.values()],
        "steps": [len(entry.plan.steps) for entry in entries.values()],
        "writes": [entry.verdict.writes for entry in entries.values()],
        "extra rules": [entry.verdict.extra_rules for entry in entries.values()],
        "throttled, Mbps": [round(entry.verdict.throttled_mbps, 2) for entry in entries.values()],
        "time, ms": [round(entry.seconds * 1000, 1) for entry in entries.values()],
    }
    colours = [SAFE if entry.verdict.safe else UNSAFE for entry in entries.values()]
    figure = Figure(figsize=(11, 6), layout="constrained")
    figure.suptitle("Schedulers on one update")
    names = [name if entry.verdict.safe else f"{name} (unsafe)" for name, entry in entries.items()]
    for index, (title, values) in enumerate(columns.items(), 1):
        axes = figure.add_subplot(2, 3, index, title=title, xlim=(0, 1.25 * max(values) or 1))
        axes.bar_label(axes.barh(names, values, color=colours), padding=2)
        axes.invert_yaxis()
    save(figure, path)


def _kind(write: Write | Limit) -> str:
    if isinstance(write, Limit):
        return "limit"
    return "set a rule" if write.next else "delete a rule"
