"""From an update to a plan and its verdict."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext

from controller.plan.model import Limit, Plan, Update, Write
from controller.plan.schedulers import SCHEDULERS
from controller.plan.validate import validate
from controller.plan.verdict import Verdict
from controller.plan.verify import verify
from topo.collector import collector_paused as collector_paused
from topo.errors import InputError, unknown

SchedulerFunction = Callable[[Update], Iterable[Iterable[Write | Limit]]]


def scheduler_names() -> list[str]:
    return list(SCHEDULERS)


def make_plan(
    update: Update, scheduler: str | SchedulerFunction = "auto", per_packet: bool = False
) -> tuple[Plan, Verdict]:
    """An unsafe plan is returned too, so look at the verdict. An impossible update raises HitlessError."""
    with collector_paused() if isinstance(scheduler, str) else nullcontext():
        name, steps = make_steps(update, scheduler, per_packet)
        verdict = verify(update, steps, per_packet=per_packet)
    return Plan(name, steps, verdict.rounds, verdict.guarantees), verdict


def make_steps(
    update: Update, scheduler: str | SchedulerFunction, per_packet: bool
) -> tuple[str, list[list[Write | Limit]]]:
    """The scheduler's name, and its steps, which are yet to be verified."""
    schedule: SchedulerFunction
    if isinstance(scheduler, str):
        if scheduler not in SCHEDULERS:
            raise unknown("scheduler", scheduler, SCHEDULERS)
        name, entry = scheduler, SCHEDULERS[scheduler]
        schedule = entry.per_packet if per_packet and entry.per_packet else entry.schedule
    else:
        name, schedule = getattr(scheduler, "__name__", type(scheduler).__name__), scheduler
    validate(update)
    return name, _collect(name, schedule(update))


def _collect(name: str, steps: object) -> list[list[Write | Limit]]:
    """Drops empty steps, and checks the shape of what a user's scheduler returned."""
    if isinstance(steps, Iterable):
        collected = [list(step) if isinstance(step, Iterable) else [None] for step in steps]
        if all(isinstance(write, (Write, Limit)) for step in collected for write in step):
            return [[write for write in step if write] for step in collected if step]
    raise InputError(f"the scheduler {name} must return a list of steps, each a list of Write and Limit")
