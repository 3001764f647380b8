"""What `hitless` exports for planning."""

import os

from controller.apps.scheduler import resolve
from controller.plan import planner
from controller.plan import verify as verifier
from controller.plan.files import update_from_json
from controller.plan.model import Flow as Flow
from controller.plan.model import Limit as Limit
from controller.plan.model import Plan as Plan
from controller.plan.model import Steps
from controller.plan.model import Update as Update
from controller.plan.model import Write as Write
from controller.plan.rounds import Rounds as Rounds
from controller.plan.validate import validate
from controller.plan.verdict import Failure as Failure
from controller.plan.verdict import Verdict as Verdict
from topo.errors import HitlessError as HitlessError
from topo.formats.text import read_json
from topo.graph import Link as Link


def read_update(path: str | os.PathLike[str]) -> Update:
    """Reads an update file; `-` is standard input."""
    return update_from_json(read_json(os.fspath(path)))


def plan(update: Update, scheduler: planner.Scheduler = "auto", *, per_packet: bool = False) -> tuple[Plan, Verdict]:
    """Schedules and verifies. `scheduler` is a name, `FILE.py[:FUNCTION]`, or a function from an update to steps.

    An unsafe plan is returned too, so look at `verdict.safe`. An impossible update raises HitlessError.
    """
    return planner.make_plan(update, scheduler if callable(scheduler) else resolve(scheduler), per_packet)


def verify(update: Update, steps: Plan | Steps, *, per_packet: bool = False) -> Verdict:
    """Judges a plan, or a list of steps, for every order in which each step's writes can land."""
    validate(update)
    return verifier.verify(update, steps.steps if isinstance(steps, Plan) else steps, per_packet=per_packet)
