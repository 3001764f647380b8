"""FCFU (Shi, Yang, Liu and Sun, 2021): segments move in greedy rounds, the largest first.

A deadlock is broken by the segment of least yield, which gives up the smallest share of its rate.

Departures from the paper:
- It does not define segments where the paths are tangled. Such a part moves as one, under a tag, or it could loop.
- It overloads a link to break a deadlock, which harms every flow there. Here the one flow is throttled.
- It delays packets by the difference in path delay, and deletes after the new path's delay. Here holds and end markers
  do both: it is the old path that must be empty, and removing a fixed delay lets packets overtake.
"""

from controller.plan.layout import in_sequence
from controller.plan.model import Steps, Update
from controller.plan.moves import Ledger, Resources
from controller.plan.waiting import Waiting


def schedule(update: Update) -> Steps:
    resources = Resources(update)
    ledger = Ledger(resources)
    waiting = Waiting(sorted(resources.segments(), key=lambda segment: -segment.flow.mbps))
    while waiting:
        waiting.admit_largest_first(ledger)
        if not ledger.round:
            waiting.remove(victim := min(waiting, key=ledger.yield_rate))
            ledger.force(victim)
        ledger.close_round()
    return in_sequence(ledger.schedule)
