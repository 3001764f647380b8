"""One step of a plan in the terms of live flows, and what it takes to carry it out in order. Nothing here does I/O."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from controller.network.model import Flow, FlowKey
from controller.plan.model import Limit, Node, Path, Rules, Step
from controller.plan.walks import forks_keep_order, walk
from controller.store.base import Record


@dataclass
class LiveStep:
    rules: dict[FlowKey, dict[Node, Node | None]] = field(default_factory=lambda: defaultdict(dict))
    limits: dict[FlowKey, float | None] = field(default_factory=dict)
    use_markers: bool = True  # False for `oneshot`: no holds and no markers
    # The secrets of its markers count up from here, so that a restarted controller can open the same holds.
    seed: int = 0

    @classmethod
    def of(cls, step: Step, keys: Mapping[str, FlowKey], use_markers: bool) -> Self:
        live = cls(use_markers=use_markers)
        for write in step:
            if isinstance(write, Limit):
                live.limits[keys[write.flow]] = write.mbps
            else:
                live.rules[keys[write.flow]][write.switch, write.tag] = write.target
        return live

    @property
    def flows(self) -> list[FlowKey]:
        return sorted(self.rules.keys() | self.limits.keys())

    @property
    def writes(self) -> int:
        return len(self.limits) + sum(map(len, self.rules.values()))

    def only(self, keys: list[FlowKey], seed: int) -> "LiveStep":
        rules = {key: self.rules[key] for key in keys if key in self.rules}
        return LiveStep(rules, {key: self.limits[key] for key in keys if key in self.limits}, self.use_markers, seed)

    def record(self) -> Record:
        return {
            "rules": [[key, node, to] for key, changes in self.rules.items() for node, to in changes.items()],
            "limits": list(self.limits.items()),
            "careful": self.use_markers,
            "seed": self.seed,
        }

    @classmethod
    def load(cls, record: Record) -> Self:
        step = cls(use_markers=record["careful"], seed=record["seed"])
        for key, node, to in record["rules"]:
            step.rules[tuple(key)][tuple(node)] = tuple(to) if to else None
        step.limits = {tuple(key): mbps for key, mbps in record["limits"]}
        return step


class Flush(NamedTuple):
    """An end marker's journey down an abandoned stretch. `path` starts at the switch whose rule changes."""

    fork: Node
    path: Path
    tag: int  # on the first link
    hold: Node | None = None  # at the end of the path, hold what comes from this switch with this tag


def applied(rules: Rules, changes: Mapping[Node, Node | None]) -> Rules:
    return {node: to for node, to in {**rules, **changes}.items() if to}


def flushes(flow: Flow, changes: Mapping[Node, Node | None]) -> list[Flush]:
    """A marker goes down the old link of every changed rule that packets can reach, and on by the new rules until
    it meets the new path. Each packet that is off that path last left it by such a link, so a marker follows it.
    """
    first, last = (flow.src.switch, 0), flow.dst.switch
    before = flow.rules
    changed = {node: to for node, to in changes.items() if before.get(node) != to}
    on_old = walk(before, first, last)
    if on_old.keys().isdisjoint(changed):
        return []
    after = applied(before, changes)
    on_new = walk(after, first, last)
    in_order = forks_keep_order(before, on_old, changed, last)
    found = []
    for fork in _reachable(first, last, before, after):
        if fork not in changed or fork not in before:
            continue
        old = list(walk(after, before[fork], last, on_new))
        path = (fork[0], *(switch for switch, _ in old))
        if in_order and fork in after:
            new = list(walk(after, after[fork], last, on_old))
            # Where both stretches end on the same links, order is lost or kept at the start of those.
            while len(old) > 1 < len(new) and old[-2][0] == new[-2][0]:
                del old[-1], new[-1]
            if len(old) > 1 or len(new) > 1:
                came_from = new[-2][0] if len(new) > 1 else fork[0]
                found.append(Flush(fork, path[: len(old) + 1], before[fork][1], (came_from, new[-1][1])))
                if len(old) + 1 == len(path):
                    continue
        found.append(Flush(fork, path, before[fork][1]))
    return found


def _reachable(first: Node, last: str, before: Rules, after: Rules) -> Iterator[Node]:
    seen, frontier = {first}, [first]
    while frontier:
        node = frontier.pop()
        if node[0] != last:
            yield node
            for to in (before.get(node), after.get(node)):
                if to and to not in seen:
                    seen.add(to)
                    frontier.append(to)
