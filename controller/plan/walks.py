"""The verifier's view of one flow in one step: every walk that a packet can take while the writes land.

A packet meets each rule either before or after its write, so the possible walks are the paths of one graph in which a
written node has both its rules. A path that repeats no node asks each write to be landed or pending only once, so
some order of landing gives it: searching this graph is exact, and takes linear time.
"""

from collections import Counter
from collections.abc import Container, Iterable, Mapping
from itertools import pairwise

from controller.plan.model import Node, Path, Rules

Arc = tuple[str, str]
Changes = Mapping[Node, Node | None]


def walk(rules: Rules, start: Node, last: str, stops: Container[Node] = ()) -> dict[Node, int]:
    """The nodes that a packet visits, with their positions, until `last` or a stop, a missing rule, or a loop."""
    visited: dict[Node, int] = {}
    node: Node | None = start
    while node is not None and node not in visited:
        visited[node] = len(visited)
        node = None if node[0] == last or node in stops else rules.get(node)
    return visited


def forks_keep_order(rules: Rules, visited: dict[Node, int], written: Changes, last: str) -> bool:
    """Whether each changed rule of the walk leads over settled, unused rules to a later node, skipping no other."""
    end = len(visited) - 1 if next(reversed(visited))[0] == last else -1
    joined = 0
    for at, fork in sorted((visited[n], n) for n in written if n in visited and written[n] != rules.get(n)):
        if at < joined:
            return False
        node, passed = written[fork], set()
        while node is not None and node[0] != last and node not in visited:
            if node in written or node in passed:
                return False
            passed.add(node)
            node = rules.get(node)
        if node is None:
            return False
        joined = end if node[0] == last else visited[node]
        if joined <= at:
            return False
    return True


class Walks:
    """`loop` and `blackhole` are each a walk that shows the fault, or None."""

    def __init__(self, rules: Rules, written: Changes, first: str, last: str) -> None:
        self.start, self.end = (first, 0), (last, 0)
        self.loop: list[Node] | None = None
        self.blackhole: list[Node] | None = None
        self.successors: dict[Node, list[Node]] = {self.end: []}
        self.finished: list[Node] = [self.end]  # successors first, unless there is a loop
        successors = self.successors
        trail: dict[Node, None] = {}
        stack = [(self.start, False)]
        while stack:
            node, leaving = stack.pop()
            if leaving:
                del trail[node]
                self.finished.append(node)
            elif node not in successors:
                trail[node] = None
                stack.append((node, True))
                onward = successors[node] = []
                rule = rules.get(node)
                for target in (rule, written[node]) if node in written else (rule,):
                    if target is None:
                        self.blackhole = self.blackhole or list(trail)
                    elif target[0] == last:
                        onward.append(self.end)
                    elif target in trail:
                        self.loop = self.loop or [*trail, target]
                        onward.append(target)
                    else:
                        onward.append(target)
                        stack.append((target, False))

    def crossings(self) -> dict[Arc, int]:
        """Each link within reach, and how often one walk can cross it: under several tags, more than once."""
        links = {(node[0], target[0]): 1 for node, onward in self.successors.items() for target in onward}
        if self.loop is None and len({switch for switch, _ in self.successors}) < len(self.successors):
            for link in self._repeatable():
                most: dict[Node, int] = {}
                for node in self.finished:
                    onward = self.successors[node]
                    most[node] = max((most[to] + ((node[0], to[0]) == link) for to in onward), default=0)
                links[link] = most[self.start]
        return links

    def _repeatable(self) -> Iterable[Arc]:
        """The links out of switches that one walk can visit twice."""
        bits: dict[str, int] = {}
        ahead: dict[Node, int] = {}
        revisited = set()
        for node in self.finished:
            bit, later = bits.setdefault(node[0], 1 << len(bits)), 0
            for target in self.successors[node]:
                later |= ahead[target]
            if later & bit:
                revisited.add(node[0])
            ahead[node] = later | bit
        return {(node[0], to[0]) for node in self.finished if node[0] in revisited for to in self.successors[node]}

    def skipping(self, waypoints: Path) -> tuple[list[Node], str] | None:
        """A walk that delivers its packet without passing the waypoints in order, and the first that it misses.

        The shortest such walk repeats no node, since cutting a circle out of it would pass no more of them.
        """

        def reach(node: Node, passed: int) -> tuple[Node, int]:
            return node, passed + (passed < len(waypoints) and node[0] == waypoints[passed])

        queue = [reach(self.start, 0)]
        came: dict[tuple[Node, int], tuple[Node, int]] = {queue[0]: queue[0]}
        for here in queue:
            node, passed = here
            if node == self.end and passed < len(waypoints):
                trail = [here]
                while trail[-1] != queue[0]:
                    trail.append(came[trail[-1]])
                return [node for node, _ in reversed(trail)], waypoints[passed]
            for target in self.successors[node]:
                if (there := reach(target, passed)) not in came:
                    came[there] = here
                    queue.append(there)
        return None

    def only(self, *paths: Path) -> bool:
        """Whether every walk delivers its packet along one of `paths`."""
        if self.loop or self.blackhole:
            return False
        stack = [(self.start, 0, paths)]
        seen = set()
        while stack:
            node, hops, matching = stack.pop()
            matching = tuple(path for path in matching if hops < len(path) and path[hops] == node[0])
            if not matching:
                return False
            if (node, hops, matching) not in seen:
                seen.add((node, hops, matching))
                stack += [(target, hops + 1, matching) for target in self.successors[node]]
        return True


def crossed(visited: Iterable[Node], rules: Rules) -> Mapping[Arc, int]:
    """How often a settled walk crosses each link."""
    links = [(node[0], rules[node][0]) for node in visited if node in rules]
    once = dict.fromkeys(links, 1)
    return once if len(once) == len(links) else Counter(links)


def resting_rules(path: Path) -> Rules:
    return {(switch, 0): (onward, 0) for switch, onward in pairwise(path)}
