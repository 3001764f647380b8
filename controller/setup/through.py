"""Paths that pass given switches in order, and visit none twice."""

from collections.abc import Callable, Iterator

from controller.plan.model import Path

EFFORT = 64  # searches for one path. Deciding that there is none can take exponentially many.

Shortest = Callable[[str, str, frozenset[str]], Path | None]  # between two switches, avoiding others


def path_through(stops: Path, shortest: Shortest) -> Path | None:
    """Takes the shortest leg from each stop to the next. If that blocks a later leg, it tries again round each of
    its switches in turn."""
    effort = iter(range(EFFORT + len(stops)))

    def legs(first: str, last: str, used: frozenset[str]) -> Iterator[Path]:
        queue = [used]
        for avoided, _ in zip(queue, effort, strict=False):
            if leg := shortest(first, last, avoided):
                yield leg
                queue += [more for switch in leg[1:-1] if (more := avoided | {switch}) not in queue]

    def onward(path: Path, ahead: Path) -> Path | None:
        if not ahead:
            return path
        ways = (onward(path + leg[1:], ahead[1:]) for leg in legs(path[-1], ahead[0], frozenset(path + ahead[1:])))
        return next(filter(None, ways), None)

    return onward(stops[:1], stops[1:])
