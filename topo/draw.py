"""Draws a topology, with its domains and the load on its links."""

import logging
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from topo.errors import InputError
from topo.graph import Topology
from topo.layout import positions

log = logging.getLogger(__name__)

Load = Mapping[tuple[str, str], float]
Places = Mapping[str, tuple[float, float]]

_SWITCH, _LINK, _INK = "#27496d", "#9aa7b4", "#1c2530"
_DOMAINS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#7a5195",
    "#8c6d31",
    "#b5bd00",
    "#555555",
)
_HEAT = LinearSegmentedColormap.from_list("load", ["#c9d3dc", "#58a6c9", "#e9b949", "#e8702a", "#b3122b"])
_MAX_LABELS = 200


def draw(topology: Topology, path: Path, load: Load | None = None, title: str | None = None) -> None:
    """Writes an SVG or a PNG, by the ending of `path`. `load` is as for `draw_on`."""
    if path.suffix.lower() not in (".svg", ".png"):
        raise InputError(f"cannot draw to {path}: its name must end in .svg or .png")
    places = positions(topology)
    width, height = _extent(places)
    side = min(14, 6.5 + 0.6 * math.sqrt(len(places))) / max(width, height)
    figure = Figure(figsize=(max(5, side * width) + (1 if load else 0), side * height + 0.6), layout="constrained")
    if title is None:
        title = f"{topology.name}: {len(topology.switches):,} switches, {len(topology.links):,} links"
    _draw_at(figure.add_subplot(), topology, places, load, title)
    save(figure, path, dpi=130, bbox_inches="tight")


def save(figure: Figure, path: Path, **options: Any) -> None:
    """An SVG keeps names as text, so that the viewer's fonts show scripts which matplotlib's lack."""
    is_svg = path.suffix.lower() == ".svg"
    settings = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hitless"})
    with settings, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            figure.savefig(path, metadata={"Date": None} if is_svg else None, **options)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
    if not is_svg and any("missing from" in str(warning.message) for warning in caught):
        log.warning("%s shows boxes for letters that its font lacks; draw to an .svg file to keep them", path)


def draw_on(axes: Axes, topology: Topology, load: Load | None = None, title: str | None = None) -> None:
    """`load` gives the utilisation from one switch to the next, 1 being full. A link shows its busier direction."""
    _draw_at(axes, topology, positions(topology), load, title)


def _draw_at(axes: Axes, topology: Topology, places: Places, load: Load | None, title: str | None) -> None:
    width, height = _extent(places)
    axes.set(xlim=(0.5 - width / 2, 0.5 + width / 2), ylim=(0.5 - height / 2, 0.5 + height / 2), aspect="equal")
    axes.set_axis_off()
    if title:
        axes.set_title(title, color=_INK, parse_math=False)
    box = axes.bbox
    scale = min(box.width / width, box.height / height) * 72 / axes.figure.dpi  # points to a unit
    diameter = max(2.5, min(13, 0.055 * scale / (len(places) or 1) ** 0.3))
    _draw_links(axes, topology, places, load, max(0.6, diameter / 8))
    _draw_switches(axes, topology, places, diameter)
    if len(places) <= _MAX_LABELS:
        _draw_names(axes, topology, places, scale, diameter)


def _extent(places: Places) -> tuple[float, float]:
    """With a margin for names."""
    width, height = (2 * max((place[axis] for place in places.values()), default=0.5) - 1 for axis in (0, 1))
    return width + 0.16, height + 0.1


def _draw_links(axes: Axes, topology: Topology, places: Places, load: Load | None, thickness: float) -> None:
    if load is None:
        segments = [(places[link.a], places[link.b]) for link in topology.links]
        axes.add_collection(LineCollection(segments, colors=_LINK, linewidths=thickness, zorder=1), autolim=False)
        return
    busiest = sorted(
        (max(load.get((link.a, link.b), 0), load.get((link.b, link.a), 0)), link.a, link.b) for link in topology.links
    )
    # Red always means full, so that two drawings can be compared; widths tell light loads apart.
    peak = max((share for share, _, _ in busiest), default=0) or 1
    lines = LineCollection(
        [(places[a], places[b]) for _, a, b in busiest],
        array=[share for share, _, _ in busiest],
        cmap=_HEAT.with_extremes(over="#5c0a2e"),
        norm=Normalize(0, 1),
        linewidths=[thickness * (0.8 + 2.2 * share / peak) for share, _, _ in busiest],
        zorder=1,
    )
    axes.add_collection(lines, autolim=False)
    bar = axes.figure.colorbar(
        lines, ax=axes, shrink=0.6, format=PercentFormatter(1), extend="max" if peak > 1 else "neither"
    )
    bar.set_label("link utilisation")


def _draw_switches(axes: Axes, topology: Topology, places: Places, diameter: float) -> None:
    domains = dict.fromkeys(switch.domain for switch in topology.switches.values() if switch.domain)
    colours: dict[str | None, str] = {domain: _DOMAINS[index % len(_DOMAINS)] for index, domain in enumerate(domains)}
    axes.scatter(
        [x for x, _ in places.values()],
        [y for _, y in places.values()],
        s=diameter**2,
        c=[colours.get(topology.switches[name].domain, _SWITCH) for name in places],
        edgecolors="white",
        linewidths=diameter / 12,
        zorder=2,
    )
    if 0 < len(domains) <= len(_DOMAINS):
        dots = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in colours.values()]
        legend = axes.legend(dots, list(domains), loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)


def _draw_names(axes: Axes, topology: Topology, places: Places, scale: float, diameter: float) -> None:
    """Hubs first, each name takes the free side with the fewest links. One that fits nowhere is left out."""
    size = 9 if len(places) <= 30 else 7
    at = {name: complex(*place) * scale for name, place in places.items()}
    headings: dict[str, list[complex]] = {name: [] for name in places}
    for link in topology.links:
        heading = (at[link.b] - at[link.a]) / (abs(at[link.b] - at[link.a]) or 1)
        headings[link.a].append(heading)
        headings[link.b].append(-heading)
    boxes = [(centre, diameter / 2, diameter / 2) for centre in at.values()]
    for name in sorted(places, key=lambda name: -len(headings[name])):
        text = name if len(name) <= 24 else f"{name[:23]}…"
        half_width, half_height = size * sum(0.3 if char < "\u2e80" else 0.5 for char in text), size * 0.55
        sides = sorted(
            (1j, -1j, 1, -1), key=lambda side: sum(max(0, (heading / side).real) ** 4 for heading in headings[name])
        )
        for side in sides:
            shift = side * (diameter / 2 + 1.5 + (half_height if side.imag else half_width))
            gaps = ((at[name] + shift - centre, wide, high) for centre, wide, high in boxes)
            if all(
                abs(gap.real) >= half_width + wide or abs(gap.imag) >= half_height + high for gap, wide, high in gaps
            ):
                boxes.append((at[name] + shift, half_width, half_height))
                axes.annotate(
                    text,
                    places[name],
                    (shift.real, shift.imag),
                    textcoords="offset points",
                    ha="center",
                    va="center",
                    size=size,
                    color=_INK,
                    bbox={"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none", "alpha": 0.7},
                    parse_math=False,
                )
                break
