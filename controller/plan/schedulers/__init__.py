"""The schedulers. Each is one file with `schedule(update) -> steps`, and one line in the table below.

That line puts it into `--scheduler`, `--compare` and the property tests. A scheduler gets an update that has been
validated, and its empty steps are dropped. `fcfu.py` is a short one to start from.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from controller.plan.model import Steps, Update
from controller.plan.schedulers import (
    auto,
    cscu,
    dsrsu,
    fcfu,
    in_place,
    mahajan,
    oneshot,
    optimal,
    reverse,
    two_phase,
    wu,
)


class Scheduler(NamedTuple):
    schedule: Callable[[Update], Steps]
    per_packet: Callable[[Update], Steps] | None = None  # takes over when each packet must keep to one path
    ignores: tuple[str, ...] = ()  # the kinds of failure that it makes no attempt to avoid


CAPACITY = ("congestion", "overflow")
WAYPOINTS = ("skipped-waypoint",)

SCHEDULERS = {
    "auto": Scheduler(auto.schedule, partial(auto.schedule, per_packet=True)),
    "fcfu": Scheduler(fcfu.schedule),
    "cscu": Scheduler(cscu.schedule, ignores=CAPACITY + WAYPOINTS),
    "dsrsu": Scheduler(dsrsu.schedule),
    "in-place": Scheduler(in_place.schedule, ignores=CAPACITY),
    "optimal": Scheduler(optimal.schedule, partial(optimal.schedule, per_packet=True)),
    "oneshot": Scheduler(oneshot.schedule, ignores=("loop", "blackhole", *CAPACITY, *WAYPOINTS)),
    "reverse": Scheduler(reverse.schedule, ignores=CAPACITY + WAYPOINTS),
    "two-phase": Scheduler(two_phase.schedule, ignores=CAPACITY),
    "wu": Scheduler(wu.schedule),
    "mahajan": Scheduler(mahajan.schedule, ignores=CAPACITY + WAYPOINTS),
    # Qi and others insert the new path's rules beside the old ones, turn the first switch and delete: the same writes.
    "timing": Scheduler(two_phase.schedule, ignores=CAPACITY),
}
