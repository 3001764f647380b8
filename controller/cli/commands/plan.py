"""`hitless plan` and `hitless verify`: updates on paper, without a switch."""

import logging
import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from controller.cli.arguments import PerPacketFlag, PlotOption, UpdateFile, read_file
from controller.cli.figures import check_name
from controller.cli.output import JsonFlag
from topo.errors import HitlessError, InputError

log = logging.getLogger(__name__)


def plan(
    update_file: UpdateFile,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Use auto (the default), fcfu or another that --compare lists, or your own FILE.py[:FUNCTION].",
        ),
    ] = None,
    per_packet: PerPacketFlag = False,
    compare: Annotated[bool, typer.Option("--compare", help="Run every scheduler, and print a table.")] = False,
    plot: PlotOption = None,
    json: JsonFlag = False,
) -> None:
    """Plan an update and verify the plan, offline.

    \b
    Examples:
      hitless plan update.json
      hitless plan update.json --scheduler fcfu --json > plan.json
      hitless plan update.json --compare --scheduler mine.py --plot compare.pdf
    """
    from controller.apps.scheduler import resolve
    from controller.cli import plan_plot, plan_report
    from controller.cli.bars import progress_bar
    from controller.plan.compare import compare_schedulers
    from controller.plan.files import update_from_json
    from controller.plan.planner import make_plan, name_of
    from controller.plan.schedulers import SCHEDULERS

    if compare and scheduler in SCHEDULERS:
        raise InputError("--compare runs every built-in scheduler, so it takes no --scheduler but your own")
    check_name(plot)
    with redirect_stdout(sys.stderr):  # here and below, for what a user's scheduler prints
        chosen = resolve("auto" if scheduler is None else scheduler)
    if compare:
        with redirect_stdout(sys.stderr), progress_bar("planning"):
            own = [chosen] if callable(chosen) else []
            entries = compare_schedulers(read_file(update_file, update_from_json), per_packet, own)
            if plot:
                plan_plot.draw_comparison(entries, plot)
        plan_report.print_comparison(entries, json)
        for entry in (entries[name_of(each)] for each in own):
            if not isinstance(entry, str) and not entry.verdict.safe:
                log.warning("the plan of %s is unsafe: %s", entry.plan.scheduler, entry.verdict.failures[0])
        return

    with redirect_stdout(sys.stderr), progress_bar("planning"):
        update = read_file(update_file, update_from_json)
        result, verdict = make_plan(update, chosen, per_packet)
        if plot:
            plan_plot.draw_plan(result, verdict, plot)
    plan_report.print_plan(result, verdict, json)
    # A baseline that does what it is known to do has not failed to plan, but the user must hear of it.
    kinds = list(dict.fromkeys(failure.kind for failure in verdict.failures))
    for failure in verdict.failures:
        if callable(chosen) or failure.kind not in SCHEDULERS[result.scheduler].ignores:
            raise HitlessError(f"{result.scheduler} found no safe plan: {failure}")
    if kinds:
        log.warning("this plan is unsafe: %s does not guard against %s", result.scheduler, ", ".join(kinds))


def verify(
    update_file: UpdateFile,
    plan_file: Annotated[str, typer.Argument(metavar="PLAN", help="Name a plan file, or - for standard input.")],
    per_packet: PerPacketFlag = False,
    json: JsonFlag = False,
) -> None:
    """Check a plan for every order in which its writes can land.

    It exits with 1 if the plan is unsafe.

    \b
    Examples:
      hitless verify update.json plan.json
      hitless plan update.json --scheduler oneshot --json | hitless verify update.json -
    """
    from controller.cli import plan_report
    from controller.cli.bars import progress_bar
    from controller.plan import verify as verifier
    from controller.plan.files import plan_from_json, update_from_json
    from controller.plan.validate import validate

    if update_file == plan_file == "-":
        raise InputError("only one of UPDATE and PLAN can come from standard input")
    with progress_bar("verifying"):
        update, claimed = read_file(update_file, update_from_json), read_file(plan_file, plan_from_json)
        validate(update)
        verdict = verifier.verify(update, claimed.steps, per_packet=per_packet)
    plan_report.print_verdict(claimed, verdict, json)
    if unfounded := [name for name in claimed.guarantees if name not in verdict.guarantees]:
        log.warning("the plan claims to be %s, which does not hold", " and ".join(unfounded))
    if not verdict.safe:
        raise HitlessError(f"the plan is unsafe: {verdict.failures[0]}")


COMMANDS = [plan, verify]
