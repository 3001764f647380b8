"""Temporary paths over spare capacity, for flows that stand on links which others are waiting for."""

from collections import defaultdict
from collections.abc import Callable, Container
from functools import cached_property
from itertools import pairwise

from controller.plan.model import Flow, Path
from controller.plan.moves import Resources
from controller.plan.segments import tangled
from controller.plan.waypoints import inside

Neighbours = dict[str, list[tuple[str, int | None]]]  # by switch: each neighbour, and the link's resource


class Detours:
    def __init__(self, resources: Resources) -> None:
        self.resources = resources

    @cached_property
    def _neighbours(self) -> tuple[Neighbours, Neighbours]:
        """Along the links, and against them."""
        along: Neighbours = defaultdict(list)
        against: Neighbours = defaultdict(list)
        one_way = self.resources.update.one_way
        for link in self.resources.update.links or ():
            if link.a in one_way or link.b in one_way:
                continue
            for a, b in (link.a, link.b), (link.b, link.a):
                along[a].append((b, self.resources.links.get((a, b))))
                against[b].append((a, self.resources.links.get((a, b))))
        return along, against

    def find(
        self, flow: Flow, mbps: float, path: Path, leave: list[int], room: list[float], spare: list[float]
    ) -> Path | None:
        """A way for a flow now on `path` that avoids `leave`, and can be entered and left in order without tags.

        It needs `room` on each link that it adds, and unless it is bound there anyway, as much that is `spare`.
        It is found from one waypoint to the next.
        """
        links = self.resources.links
        held = {links.get(arc) for arc in pairwise(path)}
        bound_for = {links.get(arc) for arc in pairwise(flow.new)}

        def usable(link: int) -> bool:
            if link in held:
                return link not in leave
            return room[link] >= mbps and (spare[link] >= mbps or link in bound_for)

        full = {
            switch
            for switch, table in self.resources.tables.items()
            if table in leave or (room[table] < 1 and switch not in path)
        }
        detour = path
        for first, last in pairwise((path[0], *inside(flow, path), path[-1])):
            before, after = detour[: detour.index(first)], detour[detour.index(last) + 1 :]
            if (leg := self._shortest(first, last, usable, full.union(before, after))) is None:
                return None
            detour = before + leg + after
        if detour == path or tangled(path, detour) or tangled(detour, flow.new):
            return None
        return detour

    def _shortest(self, first: str, last: str, usable: Callable[[int], bool], avoid: Container[str]) -> Path | None:
        """Searches from both ends, the smaller front first, so that a walled-in end is found out at once."""
        came = ({first: first}, {last: last})
        fronts = [[first], [last]]
        while fronts[0] and fronts[1]:
            side = len(fronts[1]) < len(fronts[0])
            mine, theirs, neighbours = came[side], came[not side], self._neighbours[side]
            front, fronts[side] = fronts[side], []
            for switch in front:
                for other, link in neighbours[switch]:
                    if other not in mine and (link is None or usable(link)):
                        if other in theirs:
                            mine[other] = switch
                            return (*_way_back(came[0], other)[::-1], *_way_back(came[1], other)[1:])
                        if other not in avoid:
                            mine[other] = switch
                            fronts[side].append(other)
        return None


def _way_back(came: dict[str, str], switch: str) -> list[str]:
    way = [switch]
    while came[way[-1]] != way[-1]:
        way.append(came[way[-1]])
    return way
