"""The default scheduler."""

from controller.plan.layout import overlapped
from controller.plan.model import Steps, Update
from controller.plan.moves import Ledger, Resources


def schedule(update: Update, per_packet: bool = False) -> Steps:
    resources = Resources(update)
    ledger = Ledger(resources)
    waiting = sorted(resources.segments(per_packet), key=lambda move: -len(move.gives))
    while waiting:
        for move in waiting:
            if ledger.fits(move):
                ledger.admit(move)
        if not ledger.round:
            ledger.force(max(waiting, key=lambda move: ledger.allowance(move) - move.flow.mbps))
        moved = set(ledger.round)
        waiting = [move for move in waiting if move not in moved]
        ledger.close_round()
    return overlapped(update, ledger.schedule)
