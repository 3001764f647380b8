"""Ways to move a segment without tags, so that no packet skips a waypoint.

A forward jump is safe if it passes over no waypoint. Some segments have no order of such jumps, and one jump can spoil
the way for another, so a greedy attempt is followed by a search of bounded effort.
"""

from collections.abc import Collection, Iterator
from itertools import pairwise

from controller.plan.model import Flow, Path
from controller.plan.segments import shortcuts, tangled

EFFORT = 500_000  # switches visited, for one segment

Written = frozenset[str]  # the switches that have exchanged their old rule for the new one


def inside(flow: Flow, segment: Path) -> Path:
    """The flow's waypoints between the ends of a segment."""
    return tuple(switch for switch in flow.waypoints if switch in segment[1:-1])


def passed_by_both(waypoints: Path, old: Path, new: Path) -> Path:
    """Those that a move can keep, when one of its paths does not pass them all."""
    kept: list[str] = []
    for switch in waypoints:
        if switch in old and switch in new:
            kept.append(switch)
            old, new = old[old.index(switch) :], new[new.index(switch) :]
    return tuple(kept)


def keeping(old: Path, new: Path, waypoints: Collection[str]) -> list[Path] | None:
    """Like `shortcuts`, with every path through the waypoints. None if no way is found."""
    paths = shortcuts(old, new, waypoints)
    if paths[-1] == new:
        return paths
    jumps = _Search(old, new, waypoints).run()
    return None if jumps is None else _merged(jumps)


def _merged(paths: list[Path]) -> list[Path]:
    """Jumps that do not overlap share a round."""
    kept = paths[:1]
    for path, following in pairwise(paths[1:]):
        if tangled(kept[-1], following):
            kept.append(path)
    return [*kept, paths[-1]]


class _Search:
    """Depth first, one jump at a time. Each switch is written once."""

    def __init__(self, old: Path, new: Path, waypoints: Collection[str]) -> None:
        self.start, self.goal, self.waypoints = old, new, waypoints
        self.old, self.new = dict(pairwise(old)), dict(pairwise(new))
        self.effort = 0

    def run(self) -> list[Path] | None:
        seen: set[Written] = set()
        trail = [(self.start, self._jumps(self.start, frozenset()))]
        while trail and self.effort < EFFORT:
            if trail[-1][0] == self.goal:
                return [path for path, _ in trail]
            if (jump := next(trail[-1][1], None)) is None:
                trail.pop()
            elif jump[1] not in seen:
                seen.add(jump[1])
                trail.append((jump[0], self._jumps(*jump)))
        return None

    def _jumps(self, path: Path, written: Written) -> Iterator[tuple[Path, Written]]:
        """A jump leaves by a new rule. A switch off the path may pass it on by its old rule, while it has that."""
        place = {switch: index for index, switch in enumerate(path)}
        for index, (fork, onward) in enumerate(pairwise(path)):
            if self.new.get(fork, onward) == onward:
                continue
            stack: list[tuple[Path, Written]] = [((self.new[fork],), written | {fork})]
            while stack and self.effort < EFFORT:
                self.effort += len(path)
                via, done = stack.pop()
                if (at := via[-1]) in place:
                    if place[at] > index and not any(index < place[stop] < place[at] for stop in self.waypoints):
                        yield path[: index + 1] + via + path[place[at] + 1 :], done
                elif at not in via[:-1]:
                    if at in self.old and at not in done:
                        stack.append(((*via, self.old[at]), done))
                    if at in self.new and self.new[at] != self.old.get(at):
                        stack.append(((*via, self.new[at]), done | {at} if at in self.old else done))
