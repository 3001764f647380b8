"""The schedulers. Each is one file with `schedule(update) -> steps`, and one line in the table below."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from controller.plan.model import Steps, Update
from controller.plan.schedulers import auto, fcfu, oneshot


class Scheduler(NamedTuple):
    schedule: Callable[[Update], Steps]
    per_packet: Callable[[Update], Steps] | None = None  # takes over when each packet must keep to one path


SCHEDULERS = {
    "auto": Scheduler(auto.schedule, partial(auto.schedule, per_packet=True)),
    "fcfu": Scheduler(fcfu.schedule),
    "oneshot": Scheduler(oneshot.schedule),
}
