"""Repeats the experiments of the five papers, with our default as one more line. If it is stopped, it resumes."""

import hashlib
import sys
from collections.abc import Sequence
from pathlib import Path

from bench.live import live_options
from bench.machine import Processors
from bench.papers import cscu, dsrsu, fcfu, page, tlr, zhpro
from bench.papers.experiment import Form
from bench.papers.fcfu_cases import network_of
from bench.papers.runner import Runner
from controller.apps.scheduler import resolve
from controller.cli.output import print_table
from controller.plan.planner import Scheduler
from topo.errors import HitlessError, InputError, unknown

EXPERIMENTS = {each.name: each for paper in (zhpro, fcfu, cscu, dsrsu, tlr) for each in paper.EXPERIMENTS}
PAPERS = {
    paper: [name for name in EXPERIMENTS if name.partition("-")[0] == paper]
    for paper in ("zhpro", "fcfu", "cscu", "dsrsu", "tlr")
}
KINDS = {
    kind: [name for name, each in EXPERIMENTS.items() if each.kind == kind] for kind in ("offline", "timed", "live")
}
NAMES = PAPERS | {name: [name] for name in EXPERIMENTS} | KINDS


def labelled(given: str) -> tuple[str, Scheduler]:
    """A file's label has a digest of its text, so that the rows of an earlier draft are not taken for its own."""
    if isinstance(scheduler := resolve(given), str):
        return given, scheduler
    file = Path(given if given.endswith(".py") else given.rpartition(":")[0]).expanduser()
    return f"{given}@{hashlib.sha256(file.read_bytes()).hexdigest()[:6]}", scheduler


def main(arguments: Sequence[str] | None = None) -> None:
    parser = live_options(__doc__)
    parser.prog = "python -m bench.papers"
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; by default, all")
    parser.add_argument("--schedulers", nargs="+", default=[], help="further lines for fcfu and cscu: names or FILE.py")
    parser.add_argument("--as1239", metavar="FILE", help="Rocketfuel's map, in place of a generated one of its size")
    parser.add_argument("--fresh", action="store_true", help="discard the rows of earlier runs")
    parser.add_argument("--no-run", action="store_true", help="only show and draw the rows that there are")
    parser.add_argument(
        "--page", type=Path, metavar="FILE", help="write the tables into this page: docs/reference/papers.md"
    )
    args = parser.parse_intermixed_args(arguments)
    if strange := [name for name in args.names if name not in NAMES]:
        raise unknown("experiment", strange[0], NAMES)
    names = list(dict.fromkeys(name for given in args.names or PAPERS for name in NAMES[given]))
    if args.schedulers and not {*names} & {*PAPERS["fcfu"], *PAPERS["cscu"]}:
        raise InputError("--schedulers adds lines only to the experiments of fcfu and cscu")
    if args.page and args.quick:
        raise InputError("--page takes the full form, whose sizes are those of the papers' claims")
    if args.page:
        page.read(args.page)
    if args.as1239:
        network_of(args.as1239)
    schedulers = dict(map(labelled, args.schedulers))
    form = Form("quick" if args.quick else "full", args.switch, args.seed, args.runs, schedulers, args.as1239)
    folder = args.out / ("papers-quick" if args.quick else "papers")
    folder.mkdir(exist_ok=True)
    runners = [Runner(EXPERIMENTS[name], form, folder, args.fresh) for name in names]
    for runner in runners:
        processors = Processors()
        if not args.no_run:
            runner.run()
        if runner.experiment.kind != "offline" and processors.stolen > 0.05 and not args.no_run:
            print(f"warning: the hypervisor stole {processors.stolen:.0%} of the processors' time", file=sys.stderr)
        show(runner, args.format, args.page)
    print(f"\nThe rows and the figures are in {folder}")
    if failures := [failure for runner in runners for failure in runner.failures]:
        raise HitlessError(f"{len(failures)} runs failed, and the same command tries them again. One: {failures[0]}")


def show(runner: Runner, suffix: str, manual: Path | None) -> None:
    done, missing = len(runner.results.rows), len(runner.missing)
    lacking = f" of {done + missing}{', so the page keeps what it had' * bool(manual)}" if missing else ""
    print(f"\n{runner.experiment.name}: {done} runs{lacking}")
    runner.draw(suffix)
    if lines := [[cell.replace("`", "") for cell in line] for line in page.table(runner)]:
        print_table(lines[0], lines[1:])
        if manual and not missing:
            page.write(runner, manual)
