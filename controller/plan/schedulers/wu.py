"""Wu, Liang, Lee and Tseng, 2018: segments move as a global dependency graph lets them.

The graph leads from each waiting segment to the links and tables that it needs, and from those to the segments that
free them. Who gets room that does not suffice for all is our assumption: the segment that most others wait for.
"""

from collections import Counter, defaultdict

from controller.plan.layout import in_sequence
from controller.plan.model import Steps, Update
from controller.plan.moves import Ledger, Move, Resources


def schedule(update: Update) -> Steps:
    resources = Resources(update)
    ledger, waiting = Ledger(resources), resources.segments()
    while waiting:
        for segment in _most_awaited_first(waiting, ledger.room):
            if ledger.fits(segment):
                ledger.admit(segment)
        if not ledger.round:
            ledger.force(min(waiting, key=ledger.yield_rate))
        moved = set(ledger.round)
        waiting = [segment for segment in waiting if segment not in moved]
        ledger.close_round()
    return in_sequence(ledger.schedule)


def _most_awaited_first(waiting: list[Move], room: list[float]) -> list[Move]:
    """A resource that has room for all who need it makes nobody wait, and so is not in the graph."""
    demand: dict[int, float] = defaultdict(float)
    takers: Counter[int] = Counter()
    for segment in waiting:
        for resource, amount in segment.takes:
            demand[resource] += amount
            takers[resource] += 1
    blocked = Counter({resource: count for resource, count in takers.items() if demand[resource] > room[resource]})
    return sorted(waiting, key=lambda segment: -sum(blocked[resource] for resource, _ in segment.gives))
