"""Runs what an experiment still lacks, keeps its rows, and draws its figures."""

import sys
import time
from dataclasses import replace
from pathlib import Path

from bench import charts, rows
from bench.papers.experiment import Experiment, Figures, Form, Results
from bench.rows import Row
from topo.errors import HitlessError, InputError

SAVE_SECONDS = 2.0
SWITCHES = {"embedded": "embedded switches", "memory": "embedded switches in one process"}


class Runner:
    def __init__(self, experiment: Experiment, form: Form, folder: Path, fresh: bool = False) -> None:
        """Rows that this form does not ask for, such as another switch's, stay in the file and out of the figures."""
        self.experiment, self.form = experiment, form
        self.file = folder / f"{experiment.name}.csv"
        self.failures: list[str] = []
        self._setting = rows.setting(experiment.switch_in(form))
        runs = experiment.runs(form)
        self._parameters = [*runs[0], "switch"]
        self._wanted = {self._key(run | self._setting): run for run in runs}
        stored = rows.read(self.file) if self.file.exists() and not fresh else []
        if stored and (lacking := [name for name in self._parameters if name not in stored[0]]):
            raise InputError(f"{self.file} has no column {lacking[0]}; --fresh starts it again")
        self._rows = {self._key(row): row for row in stored}

    def _key(self, row: Row) -> tuple[object, ...]:
        return tuple(row[name] for name in self._parameters)

    @property
    def missing(self) -> list[Row]:
        return [run for key, run in self._wanted.items() if key not in self._rows]

    @property
    def results(self) -> Results:
        return Results([self._rows[key] for key in self._wanted if key in self._rows])

    def run(self) -> None:
        missing, name, started = self.missing, self.experiment.name, time.monotonic()
        total, saved = len(self._wanted), started
        done = total - len(missing)
        if done:
            others = any(row[key] != value for row in self.results.rows for key, value in self._setting.items())
            warning = ", some from another version or machine; --fresh measures them again" * others
            print(f"{name}: {done} of {total} runs are in {self.file}{warning}", file=sys.stderr)

        def record(run: Row, figures: Figures | HitlessError) -> None:
            nonlocal done, saved
            done += 1
            what = ", ".join(f"{key} {value}" for key, value in run.items() if value != "")
            if isinstance(figures, HitlessError):
                self.failures.append(f"{name}, {what}: {figures}")
                print(f"warning: {self.failures[-1]}", file=sys.stderr)
            else:
                self._rows[self._key(run | self._setting)] = {**run, **figures, **self._setting}
            if time.monotonic() > saved + SAVE_SECONDS or done == total:
                self._save()
                saved = time.monotonic()
                print(f"{name}: {done} of {total} after {saved - started:.0f} s ({what})", file=sys.stderr)

        if missing:
            try:
                self.experiment.measure(self.form, missing, record)
            finally:
                self._save()

    def _save(self) -> None:
        rows.write(self.file, list(self._rows.values()))

    def where_measured(self) -> str:
        """Nothing for offline rows, which are the same on every machine."""
        if self.experiment.kind == "offline":
            return ""
        places = []
        for row in self.results.rows:
            switch = f"BMv2 {row['bmv2']}" if row["switch"] == "bmv2" else SWITCHES.get(row["switch"])
            places.append(f"{switch}; {row['machine']}" if switch else row["machine"])
        return f"Measured on {' and on '.join(dict.fromkeys(places))}."

    def charts(self) -> dict[str, charts.Chart]:
        """Those that have something to show."""
        form = f"This is the {self.form.size} form, not the paper's sizes." * (self.form.size != "full")
        return {
            figure: replace(chart, note=" ".join(filter(None, (chart.note, form, self.where_measured()))))
            for figure, chart in self.experiment.charts(self.form, self.results).items()
            if chart.samples
        }

    def draw(self, suffix: str) -> None:
        for figure, chart in self.charts().items():
            charts.draw(chart, self.file.with_name(f"{self.experiment.name.partition('-')[0]}-{figure}.{suffix}"))
