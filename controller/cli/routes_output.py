"""Prints and draws what `hitless optimize` found."""

import logging
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

from controller.cli.figures import save
from controller.cli.output import print_table
from controller.te.optimize import Outcome
from controller.te.report import link_utilisation
from topo.graph import Topology

log = logging.getLogger(__name__)

Figures = dict[str, Any]


def warn_of_overload(report: Figures, controller_mbps: float) -> None:
    after = report["after"]
    if not report["fits"]:
        verdict = "cannot fit" if report["lower_bound"] > 1 else "does not fit on these routes"
        log.warning(
            "the traffic %s: its bottleneck, %s, is offered %.1f%% of its capacity; no routing gets below %.1f%%",
            *(verdict, _bottleneck(after), 100 * after["peak"], 100 * report["lower_bound"]),
        )
    for domain, mbps in after.get("controller_mbps", {}).items():
        if mbps > controller_mbps:
            log.warning("the controller of %s gets %g Mbit/s of requests but takes %g", domain, mbps, controller_mbps)


def print_report(report: Figures) -> None:
    rows: dict[str, Callable[[Figures], object]] = {
        "peak utilisation": lambda figures: f"{figures['peak']:.4g}",
        "mean utilisation": lambda figures: f"{figures['mean']:.4g}",
        "spread": lambda figures: f"{figures['spread']:.4g}",
        "bottleneck": _bottleneck,
    }
    columns = {"before": report["before"], "after": report["after"]}
    if "domains" in report:
        columns["one controller"] = report["single_controller"]
        rows |= {
            "Φ": lambda figures: f"{figures['phi']:.6g}",
            "mean controller, Mbit/s": lambda figures: statistics.mean(figures["controller_mbps"].values()),
            "busiest controller, Mbit/s": lambda figures: max(figures["controller_mbps"].values()),
            "idlest controller, Mbit/s": lambda figures: min(figures["controller_mbps"].values()),
        }
    table = [[title, *map(figure, columns.values())] for title, figure in rows.items()]
    for kind in report["after"].get("control_mbps", ()):
        table.append([f"{kind}, Mbit/s", *(figures["control_mbps"][kind] for figures in columns.values())])
    print_table([report["method"], *columns], table)

    deadline = report["deadline_seconds"]
    print(f"\nlower bound {report['lower_bound']:.4g}, gap {report['gap']:.2%}")
    print(f"{report['moved']:,} of {report['flows']:,} flows moved")
    print(f"expected update time {report['expected_seconds']:.4g} s", end="")
    print("" if deadline is None else f", deadline {deadline:g} s")
    if "domains" in report:
        print()
        load = report["after"]["controller_mbps"]
        print_table(
            ["domain", "controller at", "switches", "Mbit/s"],
            [[name, own["controller"], len(own["switches"]), load[name]] for name, own in report["domains"].items()],
        )


def _bottleneck(figures: Figures) -> str | None:
    return " -> ".join(figures["bottleneck"]) if figures["bottleneck"] else None


def plot(topology: Topology, outcome: Outcome, path: Path) -> None:
    """The network before and after, above the utilisation of every link in each direction."""
    from matplotlib.figure import Figure

    from topo.draw import draw_on

    figure = Figure(figsize=(14, 9), layout="constrained")
    axes = figure.subplot_mosaic([["before", "after"], ["links", "links"]], height_ratios=[5, 2])
    for name, routing in (("before", outcome.before), ("after", outcome.after)):
        load = link_utilisation(routing)
        draw_on(axes[name], topology, load, f"{name}: peak {routing.peak():.1%}")
        axes["links"].stairs(sorted(load.values(), reverse=True), label=name, linewidth=2, baseline=None)
    axes["links"].set(xlabel="links, each direction, fullest first", ylabel="utilisation", ylim=(0, None))
    axes["links"].legend()
    figure.suptitle(f"{topology.name}: {outcome.method} moves {outcome.result.moved:,} flows", parse_math=False)
    save(figure, path)
