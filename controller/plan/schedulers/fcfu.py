"""FCFU (Shi, Yang, Liu and Sun, 2021): segments move in greedy rounds, the largest first."""

from controller.plan.layout import in_sequence
from controller.plan.model import Steps, Update
from controller.plan.moves import Ledger, Move, Resources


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
            victim = min(blocked, key=lambda segment: _yield_rate(ledger, segment))
            blocked.remove(victim)
            ledger.force(victim)
        ledger.close_round()
        waiting = blocked
    return in_sequence(ledger.schedule)


def _yield_rate(ledger: Ledger, segment: Move) -> float:
    """Equation 14: the share of its rate that a segment must give up to move now."""
    return 1 - ledger.allowance(segment) / (segment.flow.mbps or 1)
