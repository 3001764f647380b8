"""One flow's share of a plan's step, with the holds and markers that keep its packets in order."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, Self

from controller.network.cables import passing_on
from controller.plan.model import Node, Path, Rules
from controller.plan.walks import forks_keep_order, walk

FlowKey = tuple[int, int]  # a flow's label in the switches; only classification may look inside
Changes = dict[Node, Node | None]

# A step that is `staged` has its forks and holds, and may still wait for others. One that is `due` is stored, so that
# whoever finds it after a crash carries it out, not knowing how far it had got. `turned` is never stored.
Phase = Literal["staged", "due", "turned"]


class Pace(NamedTuple):
    """A release in bursts: `first` packets at once, and then `burst` more every so many `seconds`. 0 is for all."""

    first: int = 0
    burst: int = 0
    seconds: float = 0.0
    markers: int = 1  # that release side by side

    @property
    def bucket(self) -> tuple[int, int]:
        """The same for a switch that keeps the pace itself: its burst, and the microseconds for each further packet."""
        return (self.first, math.ceil(1e6 * self.seconds / self.burst)) if self.burst else (0, 0)


UNPACED = Pace()


class Flush(NamedTuple):
    """An end marker's journey down an abandoned segment. `path` starts at the switch whose rule changes."""

    flow: FlowKey
    path: Path
    tag: int = 0  # on the first link
    hold: Node | None = None  # at the end of the path, hold what comes from this switch with this tag

    # These are filled in when the step is staged.
    secret: int = 0  # which the marker and its hold share
    cell: int = 0  # the index of the hold in its switch
    timeout: float = 0.0  # after which the hold gives up
    pace: Pace = UNPACED  # of its release, unless a marker brings another
    fork: tuple[int, int] | None = None  # the cell and the secret of the fork that the marker turns

    rule_tag: int = 0  # of the rule that changes

    @property
    def rule(self) -> Node:
        return self.path[0], self.rule_tag

    @classmethod
    def load(cls, record: list[Any]) -> Self:
        fields: list[Any] = [tuple(item) if isinstance(item, list) else item for item in record]
        flush = cls(*fields)
        return flush._replace(pace=Pace(*flush.pace))


class Step(NamedTuple):
    """Changes that are safe in whatever order they land."""

    rules: Changes
    limit: tuple[float | None] | None = None  # (mbps,) sets a throttle, (None,) lifts it, and None leaves it
    admit: bool | None = None  # turns a class's traffic into its flow, or out of it
    flushes: tuple[Flush, ...] = ()
    phase: Phase = "staged"

    @property
    def joins(self) -> list[str]:
        """The switch of each hold."""
        return [flush.path[-1] for flush in self.flushes if flush.hold]

    def record(self) -> list[Any]:
        return [list(self.rules.items()), *self[1:]]

    @classmethod
    def load(cls, record: list[Any]) -> Self:
        rules, limit, admit, flushes, phase = record
        return cls(load_changes(rules), limit and (limit[0],), admit, tuple(map(Flush.load, flushes)), phase)


def load_changes(items: list[tuple[Node, Node | None]]) -> Changes:
    return {(node[0], node[1]): to and (to[0], to[1]) for node, to in items}


def applied(rules: Rules, changes: Mapping[Node, Node | None]) -> Rules:
    return {node: to for node, to in {**rules, **passing_on(changes.values()), **changes}.items() if to}


def flushes(flow: FlowKey, ends: Path, before: Rules, changes: Changes) -> tuple[Flush, ...]:
    """A marker goes down the old link of every changed rule that packets can reach, and on by the new rules until
    it meets the new path. Each packet that is off that path last left it by such a link, so a marker follows it.
    """
    first, last = (ends[0], 0), ends[-1]
    changed = {node: to for node, to in changes.items() if before.get(node) != to}
    on_old = walk(before, first, last)
    if on_old.keys().isdisjoint(changed):
        return ()
    after = applied(before, changes)
    on_new = walk(after, first, last)
    in_order = forks_keep_order(before, on_old, changed, last)
    found = []
    for fork in reachable(first, last, before, after):
        if fork not in changed or fork not in before:
            continue
        old = list(walk(after, before[fork], last, on_new))
        path = (fork[0], *(switch for switch, _ in old))
        if in_order and fork in after:
            new = list(walk(after, after[fork], last, on_old))
            # Where both segments end on the same links, order is lost or kept at the start of those.
            while len(old) > 1 < len(new) and old[-2][0] == new[-2][0]:
                del old[-1], new[-1]
            if len(old) > 1 or len(new) > 1:
                came_from = new[-2][0] if len(new) > 1 else fork[0]
                hold = came_from, new[-1][1]
                found.append(Flush(flow, path[: len(old) + 1], before[fork][1], hold, rule_tag=fork[1]))
                if len(old) + 1 == len(path):
                    continue
        found.append(Flush(flow, path, before[fork][1], rule_tag=fork[1]))
    return tuple(found)


def reachable(first: Node, last: str, before: Rules, after: Rules) -> Iterator[Node]:
    """The rules that a packet can meet while these replace those."""
    seen, frontier = {first}, [first]
    while frontier:
        node = frontier.pop()
        if node[0] != last:
            yield node
            for to in (before.get(node), after.get(node)):
                if to and to not in seen:
                    seen.add(to)
                    frontier.append(to)
