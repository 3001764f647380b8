"""What every benchmark shares: its options, medians and spreads, and its JSON and plot."""

import argparse
import json
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from bench.machine import Processors, machine
from controller.cli.output import print_table
from topo.errors import HitlessError


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="the small set that `make bench` runs")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the JSON and the plot")
    return parser


def run(main: Callable[[], None]) -> None:
    """Bad input, or a machine that lacks something, ends a benchmark with a message."""
    try:
        main()
    except HitlessError as error:
        sys.exit(str(error))


@dataclass
class Report:
    """Samples by metric (a panel of the plot), case (its x axis) and series (what is compared)."""

    name: str
    switch: str = "none"
    samples: dict[tuple[str, str, str], list[float]] = field(default_factory=lambda: defaultdict(list))
    processors: Processors = field(default_factory=Processors)

    def add(self, metric: str, case: object, series: str, value: float) -> None:
        self.samples[metric, str(case), series].append(value)

    def median(self, metric: str, case: object, series: str) -> float:
        return statistics.median(self.samples[metric, str(case), series])

    def finish(self, folder: Path) -> None:
        """Prints the figures, and writes NAME.json and NAME.png."""
        header = ["metric", "case", "series", "median", "min", "max", "mean", "runs"]
        rows = [
            [*key, *(float(figure(values)) for figure in (statistics.median, min, max, statistics.mean)), len(values)]
            for key, values in self.samples.items()
        ]
        print(f"\n{self.name}: switch {self.switch}; {machine()}; {self.processors.stolen:.1%} stolen")
        print_table(header, sorted(rows, key=lambda row: str(row[0])))
        folder.mkdir(parents=True, exist_ok=True)
        figures = [dict(zip(header, row, strict=True)) for row in rows]
        document: dict[str, object] = {"format": 1, "name": self.name, "switch": self.switch, "machine": machine()}
        document |= {"stolen": self.processors.stolen, "figures": figures}
        (folder / f"{self.name}.json").write_text(json.dumps(document, indent=1) + "\n")
        self._plot(folder / f"{self.name}.png")

    def _plot(self, path: Path) -> None:
        from matplotlib.figure import Figure

        metrics = list(dict.fromkeys(metric for metric, _, _ in self.samples))
        figure = Figure(figsize=(10, 3.2 * len(metrics)), layout="constrained")
        figure.suptitle(f"{self.name}: switch {self.switch}; {machine()}")
        for row, metric in enumerate(metrics, 1):
            axes = figure.add_subplot(len(metrics), 1, row, ylabel=metric)
            keys = [key for key in self.samples if key[0] == metric]
            cases = list(dict.fromkeys(case for _, case, _ in keys))
            names = list(dict.fromkeys(series for _, _, series in keys))
            width = 0.8 / len(names)
            for index, name in enumerate(names):
                own = [key for key in keys if key[2] == name]
                middle = [self.median(*key) for key in own]
                below = [self.median(*key) - min(self.samples[key]) for key in own]
                above = [max(self.samples[key]) - self.median(*key) for key in own]
                places = [cases.index(key[1]) - 0.4 + width * (index + 0.5) for key in own]
                axes.bar(places, middle, width, yerr=[below, above], label=name)
            medians = [self.median(*key) for key in keys]
            if min(medians) > 0 and max(medians) > 50 * min(medians):
                axes.set_yscale("log")
            axes.set_xticks(range(len(cases)), cases, rotation=20 if len(cases) > 5 else 0)
            axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        figure.savefig(path)
