"""No tags and no spare rules, in few steps. Keeps clear of loops, blackholes and skipped waypoints, and ignores
capacity.

A step is safe if no packet from the first switch can meet one of those; the rest may change freely.
"""

from collections.abc import Collection, Iterator
from itertools import pairwise

from controller.plan.model import Path, Steps, Update, Write
from controller.plan.segments import differing_segments, meet_inside, shortcuts
from controller.plan.waypoints import inside, keeping
from topo.errors import HitlessError

GREEDY_UP_TO = 300  # switches in a segment; filling steps greedily takes quadratic time
SEARCH_EFFORT = 200_000  # switches visited in looking for a shorter order, for one segment

Order = list[list[str]]  # the switches to write in each step


def schedule(update: Update) -> Steps:
    segments = [
        (flow.name, _Segment(old, new, inside(flow, old)))
        for flow in update.flows
        for old, new in differing_segments(flow.old, flow.new)
    ]
    if not segments:
        return []
    halving = [segment.halving() for _, segment in segments]
    for (name, segment), order in zip(segments, halving, strict=True):
        if not order:
            raise HitlessError(
                f"in-place found no way to move flow {name} so that every packet passes "
                f"{', '.join(segment.waypoints)}; auto does it under a tag"
            )
    orders = [[step for step in order if step] for order in halving]
    # Only the longest orders set the length of the plan, so shorten those until one will not give.
    floor = 0
    for index in sorted(range(len(segments)), key=lambda index: -len(orders[index])):
        if len(orders[index]) > floor:
            orders[index] = segments[index][1].shorten(orders[index], floor)
            floor = max(floor, len(orders[index]))
    orders, rounds = _align([segment for _, segment in segments], orders)
    switches = len({switch for flow in update.flows for switch in flow.old + flow.new})
    # Shortened orders may share fewer rounds. Halving keeps the promised bound of 2 log2(n) - 1.
    if rounds > 2 * (switches.bit_length() - 1) - 1 and not any(segment.waypoints for _, segment in segments):
        orders = halving

    steps: list[list[Write]] = [[] for _ in range(max(map(len, orders)))]
    for (name, segment), order in zip(segments, orders, strict=True):
        for step, own in zip(steps, order, strict=False):
            step += [Write(name, switch, segment.new.get(switch)) for switch in own]
    return steps


def _align(segments: list["_Segment"], orders: list[Order]) -> tuple[list[Order], int]:
    """Delays the shorter orders so that they move traffic in steps that are rounds already. Also counts the rounds."""
    length = max(map(len, orders))
    rounds: set[int] = set()
    aligned = list(orders)
    for index in sorted(range(len(orders)), key=lambda index: -len(orders[index])):
        own = segments[index].rounds(orders[index])
        _, delay = min(
            (sum(step + delay not in rounds for step in own), delay) for delay in range(length - len(orders[index]) + 1)
        )
        rounds.update(step + delay for step in own)
        aligned[index] = [[] for _ in range(delay)] + orders[index]
    return aligned, len(rounds)


class _Segment:
    def __init__(self, old: Path, new: Path, waypoints: Path) -> None:
        self.paths, self.waypoints = (old, new), waypoints
        self.first, self.last = old[0], old[-1]
        self.old, self.new = dict(pairwise(old)), dict(pairwise(new))
        self.changed = [switch for switch in self.old | self.new if self.old.get(switch) != self.new.get(switch)]
        self.effort = 0

    def halving(self) -> Order:
        """Jump forward, rewrite what was skipped, and again: every two steps leave under half of the switches.

        Jumps are in the odd steps, counted from 0, so that the orders of all segments share their rounds.
        """
        if self.waypoints:
            return self._past_waypoints()
        order = [[switch for switch in self.new if switch not in self.old]]
        pending = dict.fromkeys(switch for switch in self.changed if switch in self.old)
        for before, after in pairwise(shortcuts(*self.paths)):
            hops, was_on = dict(pairwise(after)), set(before)
            jumps = [switch for switch in pending if switch in was_on and hops.get(switch, "") == self.new.get(switch)]
            skipped = [switch for switch in pending if switch not in hops]
            order += [jumps, skipped]
            for switch in jumps + skipped:
                del pending[switch]
        return order

    def _past_waypoints(self) -> Order:
        """Empty if no way is found. A skipped switch keeps its old rule until a jump needs the new one."""
        order: Order = []
        pending = dict.fromkeys(self.changed)
        for before, after in pairwise(keeping(*self.paths, self.waypoints) or ()):
            due = [at for at, onward in pairwise(after) if at in pending and onward == self.new.get(at)]
            order += [[at for at in due if at not in before], [at for at in due if at in before]]
            for switch in due:
                del pending[switch]
        return order and [*order, list(pending)]

    def shorten(self, order: Order, enough: int) -> Order:
        """The shortest order found, giving up once it has only `enough` steps."""
        if not meet_inside(*self.paths):
            return order
        # An order for the way back, read backwards, is an order too.
        mirror = _Segment(*self.paths[::-1], self.waypoints)
        rivals = [[step for step in mirror.halving()[::-1] if step]]
        if len(self.changed) <= GREEDY_UP_TO:
            for idle_first in True, False:
                rivals += [self._greedy(idle_first), mirror._greedy(idle_first)[::-1]]
        order = min([order, *filter(None, rivals)], key=len)
        self.effort = 0
        while len(order) > enough and (shorter := self._search(frozenset(), len(order) - 1, {})):
            order = shorter
        return order

    def rounds(self, order: Order) -> list[int]:
        done: set[str] = set()
        moving = []
        for index, step in enumerate(order):
            if not self._walk(done).keys().isdisjoint(step):
                moving.append(index)
            done.update(step)
        return moving

    def _walk(self, done: Collection[str]) -> dict[str, int]:
        walk = {self.first: 0}
        at = self.first
        while at != self.last:
            at = (self.new if at in done else self.old)[at]
            walk[at] = len(walk)
        return walk

    def _safe(self, done: Collection[str], step: Collection[str]) -> bool:
        """Whether the switches that a packet can reach all have a rule, form no cycle, and skip no waypoint."""
        self.effort += len(self.changed)
        cleared = {self.last}
        trail: set[str] = set()
        stack: list[tuple[str | None, bool]] = [(self.first, False)]
        while stack:
            at, leaving = stack.pop()
            if at is None or (at in trail and not leaving):
                return False
            if leaving:
                trail.remove(at)
                cleared.add(at)
            elif at not in cleared:
                trail.add(at)
                stack += [(at, True), ((self.new if at in done else self.old).get(at), False)]
                if at in step:
                    stack.append((self.new.get(at), False))
        return not any(self._skips(done, step, waypoint) for waypoint in self.waypoints)

    def _skips(self, done: Collection[str], step: Collection[str], waypoint: str) -> bool:
        """With no cycle, two waypoints cannot be passed in both orders, so each is looked at alone."""
        reached, queue = {self.first, waypoint}, [self.first]
        for at in queue:
            for rules in (self.old, self.new) if at in step else (self.new if at in done else self.old,):
                if at in rules and rules[at] not in reached:
                    reached.add(rules[at])
                    queue.append(rules[at])
        return self.last in reached

    def _greedy(self, idle_first: bool) -> Order:
        """Fills each step: the longest jumps first, and the switches off the path before or after them."""
        done: set[str] = set()
        order = []
        while pending := [switch for switch in self.changed if switch not in done]:
            walk = self._walk(done)
            idle = [switch for switch in pending if switch not in walk]
            jumps = sorted((s for s in pending if s in walk), key=lambda s: walk[s] - self._landing(s, walk))
            step: dict[str, None] = {}
            for switch in idle + jumps if idle_first else jumps + idle:
                step[switch] = None
                if not self._safe(done, step):
                    del step[switch]
            if not step:
                return []
            order.append(list(step))
            done.update(step)
        return order

    def _landing(self, switch: str, walk: dict[str, int]) -> int:
        """Where on the walk the new path from `switch` comes back to it."""
        at = self.new.get(switch, switch)
        while at not in walk:
            at = self.new[at]
        return walk[at]

    def _search(self, done: frozenset[str], steps: int, failed: dict[frozenset[str], int]) -> Order | None:
        """Tries every order of at most `steps` steps, for as long as the effort lasts."""
        pending = [switch for switch in self.changed if switch not in done]
        if steps > 0 and self._safe(done, set(pending)):
            return [pending]
        if steps > 1 and failed.get(done, 0) < steps:
            # Nothing is lost by adding in the first step and deleting in the last.
            added = frozenset(switch for switch in pending if switch not in self.old)
            shared = [switch for switch in pending if switch in self.old and switch in self.new]
            for step in self._safe_steps(done, added, shared):
                if step and (rest := self._search(done | step, steps - 1, failed)):
                    return [[switch for switch in pending if switch in step], *rest]
            failed[done] = steps
        return None

    def _safe_steps(self, done: frozenset[str], least: frozenset[str], optional: list[str]) -> Iterator[frozenset[str]]:
        """Full steps first. Part of a safe step is safe, so an unsafe one need not be extended."""
        stack = [(least, 0)]
        while stack and self.effort < SEARCH_EFFORT:
            step, index = stack.pop()
            if index == len(optional):
                yield step
                continue
            stack.append((step, index + 1))
            if self._safe(done, larger := step | {optional[index]}):
                stack.append((larger, index + 1))
