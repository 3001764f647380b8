"""Draws an update's timeline: a row for each flow, in the order in which they turned."""

import math
from pathlib import Path
from typing import Any

from controller.cli.figures import save

NAMED_ROWS = 60
# From one time of a turn to the next. They differ in lightness, and so can be told apart in grey.
PHASES = {
    "waiting": ("began", "ready", "#d9d9d9"),
    "staging": ("ready", "turned", "#6baed6"),
    "turning": ("turned", "ended", "#08306b"),
}


def draw_timeline(timeline: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    flows = sorted(timeline["flows"], key=lambda flow: min([math.inf, *filter(None, _times(flow, "turned"))]))
    named, end = len(flows) <= NAMED_ROWS, timeline["seconds"]
    figure = Figure(figsize=(9, 2 + 0.22 * min(max(len(flows), 3), NAMED_ROWS)), layout="constrained")
    title = [f"update {timeline['update']}, {timeline['what']}: {timeline['state']}", *timeline["notes"]]
    figure.suptitle("\n".join(title), fontsize=10, wrap=True, parse_math=False)
    axes = figure.add_subplot(xlabel="ms since the update began", ylim=(max(len(flows), 1) - 0.5, -0.5))
    if timeline["planned"]:
        axes.axvspan(
            0, 1000 * timeline["planned"], fill=False, hatch="/", color="silver", label="measuring and planning"
        )
    turns = [(row, turn) for row, flow in enumerate(flows) for turn in flow["turns"]]
    for label, (first, last, colour) in PHASES.items():
        spans = [(row, t[first], t[last] or t["ended"] or end) for row, t in turns if t[first] is not None]
        if spans:
            rows, starts, ends = zip(*spans, strict=True)
            widths = [1000 * (stop - start) for start, stop in zip(starts, ends, strict=True)]
            axes.barh(rows, widths, 0.6 if named else 1, [1000 * start for start in starts], color=colour, label=label)
    marks = {
        "rolled back": ("<", [(row, turn) for row, turn in turns if turn["back"]]),
        "see the remark": ("x", [(row, turn) for row, turn in turns if turn["fault"]]),
    }
    for label, (marker, marked) in marks.items():
        if marked:
            places = [1000 * (turn["ended"] or end) for _, turn in marked]
            axes.plot(places, [row for row, _ in marked], marker, color="tab:red", label=label)
    axes.axvline(
        1000 * end, color="black", linestyle="--", linewidth=1, label="now" if timeline["state"] == "running" else "end"
    )
    axes.set_xlim(0, 1020 * end or 1)
    if named:
        axes.set_yticks(range(len(flows)), [flow["flow"] for flow in flows], parse_math=False)
        held = axes.secondary_yaxis("right", ylabel="packets held")
        held.set_yticks(range(len(flows)), [str(flow["held"]) for flow in flows])
    else:
        axes.set_ylabel(f"flows, which held {sum(flow['held'] for flow in flows):,} packets")
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    save(figure, path)


def _times(flow: dict[str, Any], name: str) -> list[float | None]:
    return [turn[name] for turn in flow["turns"]]
