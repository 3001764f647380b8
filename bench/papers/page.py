"""The tables of claims, printed or written into the manual."""

import re
from pathlib import Path

from bench import charts
from bench.papers.runner import Runner
from topo.errors import InputError


def table(runner: Runner) -> list[list[str]]:
    """Under a header, each of the paper's claims beside what was measured. Empty columns are left out."""
    experiment = runner.experiment
    if not runner.results.rows or not (claims := experiment.claims(runner.form, runner.results)):
        return []
    method, rival, ours = experiment.columns
    header = ["", "The paper", f"`{method}`", f"`{rival}`" if rival else "Its rival", f"Ours, `{ours}`"]
    used = [index for index in range(len(header)) if any(claim[index] for claim in claims)]
    return [[line[index] for index in used] for line in (header, *claims)]


def block(text: str, name: str, page: Path) -> re.Match[str]:
    if not (found := re.search(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", text, re.DOTALL)):
        raise InputError(f"{page} has no place for {name}: that is a line <!-- {name} -->, and then <!-- end -->")
    return found


def read(page: Path) -> str:
    try:
        return page.read_text(encoding="utf-8")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {page}: {error}") from None


def write(runner: Runner, page: Path) -> None:
    """Replaces the experiment's part of the page. Its plot goes into a folder that has the page's name."""
    text, experiment = read(page), runner.experiment
    header, *lines = table(runner)
    parts = ["\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))]
    parts.append(runner.where_measured())
    if chart := runner.charts().get(experiment.shown):
        plot = page.with_suffix("") / f"{experiment.name}.svg"
        plot.parent.mkdir(exist_ok=True)
        charts.draw(chart, plot)
        parts.append(f"![{chart.title}]({plot.relative_to(page.parent)})")
    start, end = block(text, experiment.name, page).span()
    body = "".join(f"\n{part}\n" for part in parts if part)
    page.write_text(f"{text[:start]}{body}\n{text[end:]}", encoding="utf-8")
