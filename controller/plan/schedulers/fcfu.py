"""FCFU (Shi, Yang, Liu and Sun, 2021): segments move in greedy rounds, the largest first."""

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
