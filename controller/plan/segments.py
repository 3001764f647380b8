"""Where two paths with the same ends differ, and how the differences can be undone in place."""

from collections.abc import Container, Iterator
from itertools import pairwise

from controller.plan.model import Path


def differing_segments(old: Path, new: Path) -> Iterator[tuple[Path, Path]]:
    """The shortest pairs of differing segments that share only their ends with the rest, so can move on their own."""
    place = {switch: index for index, switch in enumerate(old)}
    shared = [(place[switch], index) for index, switch in enumerate(new) if switch in place]
    start_old = start_new = farthest = 0
    for (at_old, at_new), expected in zip(shared, sorted(shared), strict=True):
        # Both paths have now passed the same shared switches, and stand on the same one.
        if at_old == expected[0] and at_old > farthest:
            if at_old - start_old > 1 or at_new - start_new > 1:
                yield old[start_old : at_old + 1], new[start_new : at_new + 1]
            start_old, start_new = at_old, at_new
        if at_old > farthest:
            farthest = at_old


def span(old: Path, new: Path) -> tuple[Path, Path]:
    """Two different paths, from where they first part to where they last meet."""
    head = next(index for index, (a, b) in enumerate(zip(old, new, strict=False)) if a != b) - 1
    tail = next(index for index, (a, b) in enumerate(zip(old[::-1], new[::-1], strict=False)) if a != b) - 1
    return old[head : len(old) - tail], new[head : len(new) - tail]


def meet_inside(old: Path, new: Path) -> bool:
    """Whether they share more than their ends, so that one untagged write cannot swap one for the other."""
    return not set(old[1:-1]).isdisjoint(new)


def tangled(old: Path, new: Path) -> bool:
    """Whether they visit their shared switches in different orders."""
    return [switch for switch in old if switch in new] != [switch for switch in new if switch in old]


def shortcuts(old: Path, new: Path, waypoints: Container[str] = ()) -> list[Path]:
    """Paths from `old` to `new`, each reached from the one before by forward jumps that do not overlap.

    A jump leaves by a new rule, and follows the new path until it is back on the current one. The first switch with
    an old rule always has one; of the rest, those that skip most are taken, since skipped switches change for free.
    No jump passes over a waypoint, so with those the paths may stop short of `new`.
    """
    onward = dict(pairwise(new))
    paths = [old]
    while (path := paths[-1]) != new:
        place = {switch: index for index, switch in enumerate(path)}
        best: list[tuple[int, int, Path]] = [(0, 0, ())] * len(path)  # from each switch on: gain, next stop, via
        stale, barrier = 0, len(path) - 1
        behind = [0] * len(path)  # how many switches from here on still have an old rule
        for index in reversed(range(len(path) - 1)):
            switch = path[index]
            differs = switch in onward and onward[switch] != path[index + 1]
            behind[index] = stale = stale + differs
            best[index] = (best[index + 1][0], index + 1, ())
            if differs:
                via = [onward[switch]]
                while via[-1] not in place:
                    via.append(onward[via[-1]])
                if index < (join := place[via[-1]]) <= barrier:
                    gain = best[join][0] + behind[index] - behind[join]
                    if gain >= best[index][0]:
                        best[index] = (gain, join, tuple(via[:-1]))
            if switch in waypoints:
                barrier = index
        index, route = 0, [path[0]]
        while index < len(path) - 1:
            _, index, passed = best[index]
            route += [*passed, path[index]]
        if tuple(route) == path:
            break
        paths.append(tuple(route))
    return paths
