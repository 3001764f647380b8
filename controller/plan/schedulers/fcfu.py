"""FCFU (Shi, Yang, Liu and Sun, 2021): segments move in greedy rounds, the largest first."""

from controller.plan.layout import in_sequence
from controller.plan.model import Steps, Update
from controller.plan.moves import Ledger, Resources


def schedule(update: Update) -> Steps:
    resources = Resources(update)
    ledger = Ledger(resources)
    waiting = sorted(resources.segments(), key=lambda segment: -segment.flow.mbps)
    while waiting:
        blocked = []
        for segment in waiting:
            if ledger.fits(segment):
                ledger.admit(segment)
            else:
                blocked.append(segment)
        if not ledger.round:
            victim = min(blocked, key=ledger.yield_rate)
            blocked.remove(victim)
            ledger.force(victim)
        ledger.close_round()
        waiting = blocked
    return in_sequence(ledger.schedule)
