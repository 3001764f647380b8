"""From an update to a plan and its verdict."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral, Real

from controller.plan.model import Limit, Plan, Update, Write
from controller.plan.schedulers import SCHEDULERS
from controller.plan.validate import validate
from controller.plan.verdict import Verdict
from controller.plan.verify import verify
from topo.collector import collector_paused as collector_paused
from topo.errors import InputError, shorten, unknown

SchedulerFunction = Callable[[Update], Iterable[Iterable[Write | Limit]]]
Scheduler = str | SchedulerFunction  # a built-in one's name, or a user's own

MOST_WRITES = 1_000_000  # from a user's scheduler, which may be a generator that never ends


def scheduler_names() -> list[str]:
    return list(SCHEDULERS)


def name_of(scheduler: Scheduler) -> str:
    if isinstance(scheduler, str):
        return scheduler
    return own_name(str(getattr(scheduler, "__name__", type(scheduler).__name__)))


def own_name(name: str) -> str:
    """A user's scheduler never has a built-in one's name, since `auto` and `oneshot` are run differently."""
    return f"{name} (own)" if name in SCHEDULERS else name


def make_plan(update: Update, scheduler: Scheduler = "auto", per_packet: bool = False) -> tuple[Plan, Verdict]:
    """An unsafe plan is returned too, so look at the verdict. An impossible update raises HitlessError."""
    with collector_paused() if isinstance(scheduler, str) else nullcontext():
        name, steps = make_steps(update, scheduler, per_packet)
        verdict = verify(update, steps, per_packet=per_packet)
    return Plan(name, steps, verdict.rounds, verdict.guarantees), verdict


def make_steps(update: Update, scheduler: Scheduler, per_packet: bool) -> tuple[str, list[list[Write | Limit]]]:
    """The scheduler's name, and its steps, which are yet to be verified."""
    if isinstance(scheduler, str) and scheduler not in SCHEDULERS:
        raise unknown("scheduler", scheduler, SCHEDULERS)
    validate(update)
    if not isinstance(scheduler, str):
        return name_of(scheduler), collect(name_of(scheduler), scheduler(update))
    entry = SCHEDULERS[scheduler]
    schedule = entry.per_packet if per_packet and entry.per_packet else entry.schedule
    return scheduler, [list(step) for step in schedule(update) if step]


def collect(name: str, steps: object) -> list[list[Write | Limit]]:
    """Checks the shape of what a user's scheduler returned, and drops empty steps."""

    def wrong(found: object) -> InputError:
        wanted = "a list of steps, each a list of Write and Limit"
        return InputError(f"the scheduler {name} must return {wanted}, but gave {shorten(repr(found), 160)}")

    if not isinstance(steps, Iterable):
        raise wrong(steps)
    collected, count = [], 0
    for step in steps:
        if not isinstance(step, Iterable):
            raise wrong(step)
        writes = []
        for write in step:
            if (plain := _plain(write)) is None:
                raise wrong(write)
            if (count := count + 1) > MOST_WRITES:
                raise InputError(f"the scheduler {name} was stopped after {MOST_WRITES:,} writes")
            writes.append(plain)
        collected += [writes] if writes else []
    return collected


def _plain(write: object) -> Write | Limit | None:
    """With Python's own numbers in place of numpy's. None if it, or a field of it, has the wrong type."""
    if not (isinstance(write, Write | Limit) and isinstance(write.flow, str)):
        return None
    if isinstance(write, Limit):
        mbps: object = write.mbps
        return write if mbps is None else replace(write, mbps=float(mbps)) if isinstance(mbps, Real) else None
    tag: object = write.tag
    set_tag: object = write.set_tag
    if not (isinstance(write.switch, str) and isinstance(write.next, str | None)):
        return None
    if type(tag) is int and (set_tag is None or type(set_tag) is int):
        return write
    if isinstance(tag, Integral) and (set_tag is None or isinstance(set_tag, Integral)):
        return replace(write, tag=int(tag), set_tag=None if set_tag is None else int(set_tag))
    return None
