"""One figure to a file: means with their 95% confidence intervals, which can be told apart in grey."""

import itertools
import math
import statistics
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("svg", "pdf", "png")
# Student's t at 97.5%, for 1 to 10 degrees of freedom.
STUDENT = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)
COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#7a5195", "#777777")
MARKERS = "os^Dvx*P"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))

Samples = Mapping[str, Mapping[Any, Sequence[float]]]  # by series, and then by place on the x axis


@dataclass(frozen=True)
class Chart:
    """Lines if it has an `x_label`, and otherwise a labelled bar for each place and series."""

    title: str
    y_label: str
    samples: Samples
    x_label: str = ""
    note: str = ""


def interval(values: Sequence[float]) -> float:
    """Half the width of the mean's 95% confidence interval. A single value has none, and gives 0."""
    if (freedom := len(values) - 1) < 1 or not all(map(math.isfinite, values)):
        return 0.0
    student = STUDENT[freedom - 1] if freedom <= len(STUDENT) else 1.96 + 2.372 / freedom + 3.1 / freedom**2
    return student * statistics.stdev(values) / math.sqrt(len(values))


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def draw(chart: Chart, path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    from topo.draw import save

    points = [values for series in chart.samples.values() for values in series.values()]
    fewest, most = min(map(len, points)), max(map(len, points))
    runs = f"Means of {fewest if fewest == most else f'{fewest} to {most}'} runs, with 95% confidence intervals."
    note = textwrap.wrap(f"{runs if most > 1 else 'One run each, and so no intervals.'} {chart.note}", 100)
    means = [mean for mean in map(statistics.fmean, points) if math.isfinite(mean)] or [0]
    scale = "log" if min(means) > 0 and max(means) > 30 * min(means) else "linear"
    # Publishers refuse the Type 3 fonts that a PDF would otherwise get.
    with matplotlib.rc_context({"font.size": 8, "pdf.fonttype": 42, "text.parse_math": scale == "log"}):
        height = 2.8 if chart.x_label else 0.9 + 0.22 * len(points)
        figure = Figure(figsize=(5.2, height + 0.12 * len(note)), layout="constrained")
        figure.suptitle(textwrap.fill(chart.title, 70), fontsize=9)
        figure.supxlabel("\n".join(note), x=0.01, ha="left", fontsize=6.5)
        axes = figure.add_subplot()
        axes.spines[["top", "right"]].set_visible(False)
        (_lines if chart.x_label else _bars)(axes, chart, scale)
        save(figure, path, dpi=200)


def _lines(axes: "Axes", chart: Chart, scale: str) -> None:
    from matplotlib.ticker import MaxNLocator

    styles = zip(*map(itertools.cycle, (COLOURS, MARKERS, DASHES)), strict=False)
    for (name, series), (colour, marker, dashes) in zip(chart.samples.items(), styles, strict=False):
        places = sorted(series)
        means, errors = ([figure(series[x]) for x in places] for figure in (statistics.fmean, interval))
        style = {"color": colour, "marker": marker, "linestyle": dashes, "markerfacecolor": "none", "markersize": 5}
        axes.errorbar(places, means, errors, label=name, linewidth=1, elinewidth=0.6, capsize=2, **style)
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label, yscale=scale)
    if all(x == int(x) for series in chart.samples.values() for x in series):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    if scale == "linear" and all(min(values) >= 0 for series in chart.samples.values() for values in series.values()):
        axes.set_ylim(bottom=0)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=3, fontsize=7)


def _bars(axes: "Axes", chart: Chart, scale: str) -> None:
    places = list(dict.fromkeys(place for series in chart.samples.values() for place in series))
    bars = [(place, name, own[place]) for place in places for name, own in chart.samples.items() if place in own]
    heights = [index + 0.5 * places.index(place) for index, (place, _, _) in enumerate(bars)]
    means = [statistics.fmean(values) for _, _, values in bars]
    lengths = [mean if math.isfinite(mean) else 0 for mean in means]
    errors = [interval(values) for _, _, values in bars]
    axes.barh(heights, lengths, xerr=errors, color="0.8", edgecolor="black", linewidth=0.6, capsize=2)
    names = (f"{place}: {name}" if len(places) > 1 else name for place, name, _ in bars)
    axes.set_yticks(heights, [f"{name} ({number(mean)})" for name, mean in zip(names, means, strict=True)])
    axes.set(xlabel=chart.y_label, xscale=scale)
    if scale == "linear" and min(lengths) >= 0:
        axes.set_xlim(left=0)
    axes.invert_yaxis()
