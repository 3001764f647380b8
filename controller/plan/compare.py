"""Every scheduler on one update."""

import time
from dataclasses import dataclass
from importlib import import_module

from controller.plan.model import Plan, Update
from controller.plan.planner import make_plan, scheduler_names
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


def compare_schedulers(update: Update, per_packet: bool = False) -> Comparison:
    validate(update)
    for library in "highspy", "networkx":  # or the scheduler that first needs one would be charged for loading it
        import_module(library)
    entries: Comparison = {}
    for name in track(scheduler_names(), "comparing schedulers"):
        started = time.perf_counter()
        try:
            entries[name] = Entry(*make_plan(update, name, per_packet), time.perf_counter() - started)
        except HitlessError as refusal:
            entries[name] = str(refusal)
    return entries
