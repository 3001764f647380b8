"""What an experiment is: a list of runs, a way to measure them, and what their rows show."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Literal, NamedTuple, TypeVar

from bench.charts import Chart, interval, number
from bench.rows import Row
from controller.plan.planner import Scheduler
from topo.errors import HitlessError
from topo.lab import Backend

T = TypeVar("T")
Figures = Mapping[str, float]
Record = Callable[[Row, Figures | HitlessError], None]  # takes a run, and what it measured or why it failed

ANY = ""  # for a parameter on which a method does not depend


@dataclass(frozen=True)
class Form:
    """How large the experiments are, and what the user has chosen."""

    size: Literal["tiny", "quick", "full"]
    switch: Backend = "memory"
    seed: int = 0
    runs: int | None = None
    schedulers: Mapping[str, Scheduler] = field(default_factory=dict)  # further lines, by label
    as1239: str | None = None

    def pick(self, tiny: T, quick: T, full: T) -> T:
        return {"tiny": tiny, "quick": quick, "full": full}[self.size]

    def seeds(self, tiny: int, quick: int, full: int) -> range:
        return range(self.seed, self.seed + (self.runs or self.pick(tiny, quick, full)))

    def scheduler(self, run: Row) -> Scheduler:
        return self.schedulers.get(run["method"], run["method"])


def grid(**parameters: Iterable[object]) -> list[Row]:
    """A run for every combination. The last parameter changes fastest."""
    return [dict(zip(parameters, values, strict=True)) for values in product(*parameters.values())]


def one_by_one(measure: Callable[[Form, Row], Figures]) -> Callable[[Form, list[Row], Record], None]:
    """For runs that share no lab."""

    def measure_all(form: Form, runs: list[Row], record: Record) -> None:
        for run in runs:
            try:
                figures: Figures | HitlessError = measure(form, run)
            except HitlessError as error:
                figures = error
            record(run, figures)

    return measure_all


@dataclass(frozen=True)
class Results:
    rows: list[Row]

    def where(self, **wanted: object) -> "Results":
        """A tuple allows each of its values."""
        allowed = {name: (*value, ANY) if isinstance(value, tuple) else (value, ANY) for name, value in wanted.items()}
        return Results([row for row in self.rows if all(row[name] in values for name, values in allowed.items())])

    def distinct(self, parameter: str) -> list[Any]:
        return list(dict.fromkeys(row[parameter] for row in self.rows if row[parameter] != ANY))

    def values(self, metric: str, method: str) -> list[float]:
        return [row[metric] for row in self.rows if row["method"] == method]

    def samples(self, metric: str, x: str, label: str = "{method}") -> dict[str, dict[Any, list[float]]]:
        """A method that does not depend on `x` is a level line."""
        samples: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
        places = self.distinct(x)
        for row in self.rows:
            for place in places if row[x] == ANY else [row[x]]:
                samples[label.format_map(row)][place].append(row[metric])
        return samples

    def cell(self, metric: str, method: str) -> str:
        return shown(self.values(metric, method))

    def change(self, metric: str, method: str, baseline: str) -> str:
        """By how many percent a method's figure is above the baseline's, seed by seed."""
        theirs = {row["seed"]: row[metric] for row in self.rows if row["method"] == baseline and row[metric]}
        ours = (row for row in self.rows if row["method"] == method and row["seed"] in theirs)
        percents = [100 * (row[metric] / theirs[row["seed"]] - 1) for row in ours]
        if not percents:
            return shown([])
        return f"{'+' * (statistics.fmean(percents) > 0)}{shown(percents, '.1f')}%".replace("-", "−")


def shown(values: list[float], style: str = "") -> str:
    """The mean, and half the width of its 95% confidence interval."""
    if not values:
        return "not measured"
    mean, half = statistics.fmean(values), interval(values)
    if style:
        return f"{mean:{style}}" + f" ± {half:{style}}" * bool(half)
    return number(mean) + f" ± {number(float(f'{half:.2g}'))}" * (half > 1e-9)


class Claim(NamedTuple):
    """A line of the manual's table."""

    measure: str
    paper: str
    method: str
    rival: str
    ours: str


@dataclass(frozen=True)
class Experiment:
    name: str
    kind: Literal["offline", "timed", "live"]  # offline rows depend on nothing but their seed
    runs: Callable[[Form], list[Row]]  # each has the same parameters, among them `method` and `seed`
    measure: Callable[[Form, list[Row], Record], None]  # is given the runs that have no row yet
    charts: Callable[[Form, Results], dict[str, Chart]]  # by the paper's number
    claims: Callable[[Form, Results], list[Claim]]
    columns: tuple[str, str, str]  # the paper's method, its rival and ours
    shown: str = ""  # the chart that the manual shows
    switch: Backend | None = None  # if it is live, but not on the form's switch

    def switch_in(self, form: Form) -> str:
        return (self.switch or form.switch) if self.kind == "live" else "none"
