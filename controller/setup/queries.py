"""Notices when a question for an address, put to its known owner alone, is repeated for lack of an answer."""

from controller import clock, timing

MAX_OPEN = 4096


class OpenQueries:
    def __init__(self) -> None:
        self._asked: dict[object, float] = {}

    def in_vain(self, address: object) -> bool:
        """Notes a question. True if the owner has left an earlier one unanswered, and so may have lost the address."""
        now = clock.now()
        waited = now - self._asked.setdefault(address, now)
        if waited > timing.REPEATED_QUERY[1]:
            self._asked[address] = now
        if len(self._asked) > MAX_OPEN:
            del self._asked[next(iter(self._asked))]
        return timing.REPEATED_QUERY[0] < waited <= timing.REPEATED_QUERY[1]

    def answered(self, address: object) -> None:
        self._asked.pop(address, None)
