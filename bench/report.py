"""What every benchmark shares: its options, and its table, rows and figures."""

import argparse
import json
import re
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bench import charts, rows
from bench.machine import Processors, machine
from controller.cli.output import print_table
from topo.errors import HitlessError, InputError


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small set, which takes minutes")
    parser.add_argument("--seed", type=at_least(0), default=0, help="of whatever is random; further cases count up")
    parser.add_argument("--out", type=_folder, default="results", help="folder for the rows and the figures")
    parser.add_argument("--format", choices=charts.FORMATS, default="svg", help="of the figures")
    return parser


def at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number of {least} or more, not {text}")
        return int(text)

    return whole_number


def _folder(text: str) -> Path:
    """Made at once, so that a long run does not end with nowhere to write."""
    try:
        Path(text).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot make the folder {text}: {error.strerror}") from None
    return Path(text)


def run(main: Callable[[], None]) -> None:
    """Bad input, or a machine that lacks something, ends a benchmark with a message."""
    try:
        main()
    except HitlessError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)


@dataclass
class Report:
    """Samples by metric (a figure), case (a group of its bars) and series (what is compared)."""

    name: str
    switch: str = "none"
    seed: int = 0
    samples: dict[tuple[str, str, str], list[float]] = field(default_factory=lambda: defaultdict(list))
    runs: dict[tuple[str, str, int], list[rows.Row]] = field(default_factory=lambda: defaultdict(list))
    processors: Processors = field(default_factory=Processors)

    def seeds(self, count: int) -> range:
        return range(self.seed, self.seed + count)

    def add(self, metric: str, case: object, series: str, value: float, seed: int | None = None) -> None:
        """The second sample of a metric belongs to the second run of that case, series and seed, and so on."""
        self.samples[metric, str(case), series].append(value)
        runs = self.runs[str(case), series, self.seed if seed is None else seed]
        if not runs or metric in runs[-1]:
            runs.append({})
        next(run for run in runs if metric not in run and "failure" not in run)[metric] = value + 0  # True is 1

    def add_run(self, case: object, series: str, figures: Mapping[str, float], seed: int | None = None) -> None:
        for metric, value in figures.items():
            self.add(metric, case, series, value, seed)

    def add_failure(self, case: object, series: str, message: str, seed: int | None = None) -> None:
        """Such a run has a row, but is in no figure."""
        print(f"warning: {case}, {series}: {message}", file=sys.stderr)
        self.runs[str(case), series, self.seed if seed is None else seed].insert(0, {"failure": message})

    def finish(self, folder: Path, suffix: str = "svg") -> None:
        """Prints the figures, and writes NAME.csv, NAME.json and a NAME-METRIC.svg for each metric."""
        header = ["metric", "case", "series", "median", "min", "max", "mean", "runs"]
        table = [
            [*key, *(float(figure(values)) for figure in (statistics.median, min, max, statistics.mean)), len(values)]
            for key, values in self.samples.items()
        ]
        stolen = f"other virtual machines took {self.processors.stolen:.1%} of the time"
        print(f"\n{self.name}: switch {self.switch}; {machine()}; {stolen}")
        metrics = list(dict.fromkeys(metric for metric, _, _ in self.samples))
        print_table(header, sorted(table, key=lambda row: metrics.index(str(row[0]))))
        figures = [dict(zip(header, row, strict=True)) for row in table]
        document: dict[str, object] = {"format": 1, "name": self.name, "switch": self.switch, "machine": machine()}
        document |= {"seed": self.seed, "stolen": self.processors.stolen, "figures": figures}
        runs = [
            {"case": case, "series": series, "seed": seed, "run": index, **run, **rows.setting(self.switch)}
            for (case, series, seed), own in self.runs.items()
            for index, run in enumerate(own, 1)
        ]
        rows.write(folder / f"{self.name}.csv", runs)
        (folder / f"{self.name}.json").write_text(json.dumps(document, indent=1) + "\n")
        for metric in metrics:
            words = "-".join(re.findall(r"\w+", metric.lower().replace("'", "")))
            charts.draw(self._chart(metric), folder / f"{self.name}-{words}.{suffix}")
        print(f"\nThe rows are in {folder / self.name}.csv, and the figures in {folder / self.name}-*.{suffix}")

    def _chart(self, metric: str) -> charts.Chart:
        samples: dict[str, dict[str, list[float]]] = defaultdict(dict)
        for (own, case, series), values in self.samples.items():
            if own == metric:
                samples[series][case] = values
        cases = {case for series in samples.values() for case in series}
        title = f"{self.name}: {min(cases)}" if len(cases) == 1 else self.name
        failed = sum("failure" in run for runs in self.runs.values() for run in runs)
        note = f"{failed} runs failed, and are left out. " if failed else ""
        return charts.Chart(title, metric, samples, note=f"{note}Switch: {self.switch}. {machine()}.")
