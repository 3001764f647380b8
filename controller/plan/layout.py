"""Lays rounds of moves out as steps of writes."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise, product, zip_longest

from controller.plan.model import Limit, Steps, Update, Write
from controller.plan.moves import Move, Schedule

TAG = 1  # a segment is tagged at most once in a plan, so one tag is enough

Layout = list[list[Write | Limit]]


def side_by_side(plans: Iterable[Steps]) -> Layout:
    """Runs the plans of separate flows at once."""
    return [[write for step in steps for write in step] for steps in zip_longest(*plans, fillvalue=())]


def in_sequence(schedule: Schedule) -> Layout:
    """Three steps a round: add the new rules, turn the traffic, delete the old rules."""
    return _lay_out(schedule, [1 + 3 * index for index in range(len(schedule.rounds))], shed_tags=False)


def overlapped(update: Update, schedule: Schedule) -> Layout:
    """One step a round, which also cleans up after the round before and prepares the next. Tags are removed again.

    That keeps rules for longer than the schedule booked them. So where a table is too small for it, the rounds are
    spaced further apart, and failing that the tags stay.
    """
    has_tags = any(move.tagged for moves in schedule.rounds for move in moves)
    for shed_tags, spacing in product((True, False) if has_tags else (False,), (1, 2)):
        turns = [1]
        for earlier, later in pairwise(schedule.rounds):
            turns.append(turns[-1] + (2 if spacing == 2 or _reuses_rules(earlier, later) else 1))
        steps = _lay_out(schedule, turns, shed_tags, with_turns=spacing == 1)
        if _tables_hold(update, steps):
            return steps
    return in_sequence(schedule)


def _reuses_rules(earlier: list[Move], later: list[Move]) -> bool:
    """Whether a later move must prepare a switch that its flow is only just leaving."""
    left: dict[str, list[Move]] = defaultdict(list)
    for move in earlier:
        left[move.flow.name].append(move)
    return any(
        switch in before.old and switch not in move.old
        for move in later
        for before in left.get(move.flow.name, ())
        for switch in move.new
    )


def _lay_out(schedule: Schedule, turns: list[int], shed_tags: bool, with_turns: bool = False) -> Layout:
    """`turns` has the step in which each round turns its traffic.

    `with_turns` keeps the steps between those short: a flow that moves only once is prepared and cleaned up while
    other rounds wait for their old paths to empty.
    """
    if not schedule.rounds:
        return []
    # Keyed by rule, so that preparing a rule overrides deleting it in the same step.
    steps: list[dict[object, Write | Limit]] = [{} for _ in range(turns[-1] + 4)]
    counts = Counter(move.flow.name for moves in schedule.rounds for move in moves)
    around = [0, *turns, turns[-1] + 1]
    for number, moves in enumerate(schedule.rounds, 1):
        for move in moves:
            alone = with_turns and not move.tagged and counts[move.flow.name] == 1
            for offset, write in _tagged(move, shed_tags) if move.tagged else _in_place(move):
                index = around[number + offset] if alone else around[number] + offset
                steps[index][write.flow, write.switch, write.tag] = write
    for index, limit in _limits(schedule, turns):
        steps[index][limit.flow] = limit
    return [list(step.values()) for step in steps if step]


def _in_place(move: Move) -> Iterator[tuple[int, Write]]:
    """Each write, with its step relative to the turn."""
    name, old = move.flow.name, dict(pairwise(move.old))
    for switch, onward in pairwise(move.new):
        before = old.pop(switch, None)
        if before != onward:
            yield -1 if before is None else 0, Write(name, switch, onward)
    for switch in old:
        yield 1, Write(name, switch, None)


def _tagged(move: Move, shed_tag: bool) -> Iterator[tuple[int, Write]]:
    name, (fork, *inner, join) = move.flow.name, move.new
    for switch, onward in pairwise(move.new[1:]):
        rejoins = onward == join and join != move.flow.new[-1]
        yield -1, Write(name, switch, onward, TAG, 0 if rejoins else None)
    yield 0, Write(name, fork, move.new[1], 0, TAG if inner else None)
    for switch in move.old[1:-1]:
        if not (shed_tag and switch in inner):
            yield 1, Write(name, switch, None)
    if shed_tag and inner:
        kept = set(pairwise(move.old))
        for switch, onward in pairwise(move.new[1:]):
            if (switch, onward) not in kept:
                yield 1, Write(name, switch, onward)
            yield 3, Write(name, switch, None, TAG)
        yield 2, Write(name, fork, move.new[1])


def _limits(schedule: Schedule, turns: list[int]) -> Iterator[tuple[int, Limit]]:
    """A limit lands a step before it is needed, and is eased a step after."""
    wanted: dict[str, dict[int, float]] = defaultdict(dict)  # by flow, the limit after each step
    for throttle in schedule.throttles:
        own = wanted[throttle.flow.name]
        for index in range(turns[throttle.first] - 1, turns[-1 if throttle.last is None else throttle.last] + 1):
            own[index] = min(own.get(index, math.inf), throttle.mbps)
    for name, own in wanted.items():
        for index in range(min(own), max(own) + 2):
            if own.get(index) != own.get(index - 1):
                yield index, Limit(name, own.get(index))


def _tables_hold(update: Update, steps: Layout) -> bool:
    sizes = update.table_sizes
    if not sizes:
        return True
    rules = {(flow.name, switch, 0) for flow in update.flows for switch in flow.old[:-1]}
    used = Counter(switch for _, switch, _ in rules)
    for step in steps:
        writes = [write for write in step if isinstance(write, Write) and write.switch in sizes]
        for write in sorted(writes, key=lambda write: write.next is None):
            rule = (write.flow, write.switch, write.tag)
            if write.next is None:
                rules.remove(rule)
                used[write.switch] -= 1
            elif rule not in rules:
                rules.add(rule)
                used[write.switch] += 1
                if used[write.switch] > sizes[write.switch]:
                    return False
    return True
