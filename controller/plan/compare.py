"""Every scheduler on one update."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module

from controller.plan.model import Plan, Update
from controller.plan.planner import Scheduler, make_plan, name_of, scheduler_names
from controller.plan.validate import validate
from controller.plan.verdict import Verdict
from topo.errors import HitlessError
from topo.progress import track


@dataclass(frozen=True, slots=True)
class Entry:
    plan: Plan
    verdict: Verdict
    seconds: float  # to schedule and verify


Comparison = dict[str, Entry | str]  # by scheduler: its result, or why it refused


def compare_schedulers(update: Update, per_packet: bool = False, own: Sequence[Scheduler] = ()) -> Comparison:
    """The user's `own` come last."""
    validate(update)
    for library in "highspy", "networkx":  # or the scheduler that first needs one would be charged for loading it
        import_module(library)
    entries: Comparison = {}
    for scheduler in track([*scheduler_names(), *own], "comparing schedulers"):
        name, started = name_of(scheduler), time.perf_counter()
        try:
            entries[name] = Entry(*make_plan(update, scheduler, per_packet), time.perf_counter() - started)
        except HitlessError as refusal:
            entries[name] = str(refusal)
    return entries
