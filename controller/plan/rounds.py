"""`hitless.Rounds`: the bookkeeping of a scheduler, so that a user's own need only say what moves when."""

from controller.plan.layout import overlapped
from controller.plan.model import Steps, Update
from controller.plan.moves import Ledger, Move, Resources
from topo.errors import HitlessError


class Rounds:
    """Cuts an update into moves, and keeps count of the room on links and in tables as they are put into rounds.

    A move turns one segment of its `flow` from the path `old` to the path `new`. With `per_packet`, a flow has one.
    """

    def __init__(self, update: Update, *, per_packet: bool = False) -> None:
        self._update = update
        self._ledger = Ledger(resources := Resources(update))
        self._waiting = dict.fromkeys(resources.segments(per_packet))

    @property
    def waiting(self) -> list[Move]:
        """The moves that are in no round yet."""
        return list(self._waiting)

    @property
    def current(self) -> list[Move]:
        """The moves of the round that is open."""
        return list(self._ledger.round)

    def fits(self, move: Move) -> bool:
        """Whether links and tables have room for it in this round."""
        return self._ledger.fits(move)

    def cut(self, move: Move) -> float:
        """The Mbps that its flow must give up to move in this round; infinite if a table is full."""
        return self._ledger.cut(move)

    def add(self, move: Move) -> None:
        """Puts it into this round. If it does not fit, its flow is throttled until there is room."""
        if move not in self._waiting:
            raise HitlessError("only a move of `waiting` can be added, and only once")
        del self._waiting[move]
        (self._ledger.admit if self.fits(move) else self._ledger.force)(move)

    def close(self) -> None:
        """Ends this round, which frees the room that its moves leave, and opens the next."""
        if not self._ledger.round:
            raise HitlessError("the round is empty; in a deadlock, add a move that does not fit to throttle its flow")
        self._ledger.close_round()

    def steps(self) -> Steps:
        """The writes that carry the rounds out. A round that is still open is closed."""
        if self._ledger.round:
            self.close()
        return overlapped(self._update, self._ledger.schedule)
