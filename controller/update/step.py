"""One flow's share of a plan's step, and what it takes to carry that out in order. Nothing here does I/O."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, Self

from controller.network.model import Flow, FlowKey
from controller.plan.model import Limit, Node, Path, Rules, Steps
from controller.plan.walks import forks_keep_order, walk
from controller.store.base import Record

Changes = dict[Node, Node | None]


class FlowStep(NamedTuple):
    """It is stored with its flow while it runs, so that a restarted controller can repeat it."""

    rules: Changes
    limit: tuple[float | None] | None = None  # (mbps,) sets a throttle, (None,) lifts it, and None leaves it
    use_markers: bool = True  # False for `oneshot`: no holds and no markers
    prepare: Changes = {}  # noqa: RUF012  # rules that no packet reaches yet, written with the holds
    seed: int = 0  # the secrets of its markers count up from here
    cells: tuple[int, ...] = ()  # the index of each of its holds in its switch

    def record(self) -> Record:
        rules, prepare = list(self.rules.items()), list(self.prepare.items())
        return {"step": [rules, self.limit, self.use_markers, prepare, self.seed, self.cells]}

    @classmethod
    def load(cls, record: Record) -> Self:
        rules, limit, use_markers, prepare, seed, cells = record["step"]
        return cls(_changes(rules), limit and (limit[0],), use_markers, _changes(prepare), seed, tuple(cells))

    @property
    def only_removes(self) -> bool:
        return not (self.limit or self.prepare or any(self.rules.values()))

    def flushes(self, flow: Flow) -> "list[Flush]":
        if not self.use_markers:
            return []
        return flushes(replace(flow, rules=applied(flow.rules, self.prepare)) if self.prepare else flow, self.rules)


def _changes(items: list[tuple[Node, Node | None]]) -> Changes:
    return {(node[0], node[1]): to and (to[0], to[1]) for node, to in items}


class Part(NamedTuple):
    number: int  # of the plan's step, from 0
    step: FlowStep
    only_adds: bool  # rules where the flow has none, which no packet can therefore reach


def parts_by_flow(steps: Steps, flows: Mapping[str, Flow], use_markers: bool) -> dict[FlowKey, list[Part]]:
    changes: dict[str, dict[int, Changes]] = {}
    limits: dict[tuple[str, int], tuple[float | None]] = {}
    for index, step in enumerate(steps):
        for write in step:
            own = changes.setdefault(write.flow, {}).setdefault(index, {})
            if isinstance(write, Limit):
                limits[write.flow, index] = (write.mbps,)
            else:
                own[write.switch, write.tag] = write.target
    found: dict[FlowKey, list[Part]] = {}
    for name, own_steps in changes.items():
        rules: Changes = dict(flows[name].rules)
        parts = found[flows[name].key] = []
        for index, own in own_steps.items():
            limit = limits.get((name, index))
            only_adds = not limit and all(own.values()) and not any(map(rules.get, own))
            parts.append(Part(index, FlowStep(own, limit, use_markers), only_adds))
            rules.update(own)
    return found


def from_format_1(record: Record, flows: Mapping[FlowKey, Flow]) -> dict[FlowKey, FlowStep]:
    """The first release stored one step for all flows, and numbered secrets and holds through them all in order."""
    rules: dict[FlowKey, Changes] = {}
    for key, node, to in record["rules"]:
        rules.setdefault(tuple(key), {}).update(_changes([(node, to)]))
    limits = {tuple(key): (mbps,) for key, mbps in record["limits"]}
    steps, seed, used = {}, record["seed"], dict[str, int]()
    for key in sorted((rules.keys() | limits.keys()) & flows.keys()):
        step, cells = FlowStep(rules.get(key, {}), limits.get(key), record["careful"], seed=seed), []
        for flush in step.flushes(flows[key]):
            seed += 1
            if flush.hold:
                cells.append(used.get(flush.path[-1], 0))
                used[flush.path[-1]] = cells[-1] + 1
        steps[key] = step._replace(cells=tuple(cells))
    return steps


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
