"""The default: safe and in order. Makes several greedy attempts, and keeps the one that harms least and ends first."""

import math
from collections.abc import Iterator
from itertools import pairwise, product

from controller.plan.detours import Detours
from controller.plan.greedy import attempt
from controller.plan.layout import Layout, overlapped
from controller.plan.model import Path, Steps, Update, Write
from controller.plan.moves import Move, Resources, Schedule
from controller.plan.waypoints import inside, keeping

DIRECT_ROUNDS = 2  # rounds before detours are used for speed; by then few flows are left to need one
BRIEF = 2  # this many rounds in place take no more steps than one round under a tag that must be shed
EFFORT = 1000  # moves times attempts: small updates get many attempts, large ones the fewest
MOST_ATTEMPTS = 40
MANY = 100  # moves; beyond that, a round fewer than DIRECT_ROUNDS + 2 is rare, and takes longer to find than to run


def schedule(update: Update, per_packet: bool = False) -> Steps:
    resources = Resources(update)
    segments = resources.segments(per_packet)
    detours = None if per_packet else Detours(resources)  # a detour is neither the old path nor the new one
    # Each with its rank: the harm, whether it has needless tags, whether it keeps tags, its rounds and its steps.
    candidates: list[tuple[tuple[tuple[bool, float], bool, bool, int, int], Layout]] = []
    for moves, needless_tags in [(segments, False)] if per_packet else _ways_to_untangle(resources, segments):
        if needless_tags and not any(min(rank for rank, _ in candidates)[0]):
            break
        best = (_search_briefly if detours and len(moves) > MANY else _search)(resources, moves, detours)
        steps = overlapped(update, best)
        keeps_tags = bool(update.table_sizes) and _keeps_tags(steps)
        candidates.append(((best.harm, needless_tags, keeps_tags, max(len(best.rounds), BRIEF), len(steps)), steps))
        enough = math.inf if len(moves) > EFFORT else DIRECT_ROUNDS + 2 if len(moves) > MANY else BRIEF
        if not any(best.harm) and not keeps_tags and len(best.rounds) <= enough:
            break
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _ways_to_untangle(resources: Resources, segments: list[Move]) -> Iterator[tuple[list[Move], bool]]:
    """Tangled segments move in place where that is brief; or all under tags; or all in place.

    One with a waypoint moves in place if it can. A last way, marked True, tags those too, for where all others do harm.
    """
    waypoints = {move: inside(move.flow, move.old) for move in segments if move.tagged}
    routes = {move: paths for move, stops in waypoints.items() if (paths := keeping(move.old, move.new, stops))}
    tried = set()
    for longest in BRIEF, 0, math.inf:
        in_place = {move: paths for move, paths in routes.items() if len(paths) - 1 <= longest or waypoints[move]}
        if len(in_place) not in tried:
            tried.add(len(in_place))
            yield [_chain(resources, move, in_place[move]) if move in in_place else move for move in segments], False
    if 0 not in tried:
        yield segments, True


def _chain(resources: Resources, whole: Move, paths: list[Path]) -> Move:
    moves = [resources.move(whole.flow, old, new) for old, new in pairwise(paths)]
    for move, following in pairwise(moves):
        move.then = following
    return moves[0]


def _cost(found: Schedule) -> tuple[object, ...]:
    return found.harm, len(found.rounds), found.detours


def _search_briefly(resources: Resources, moves: list[Move], detours: Detours | None) -> Schedule:
    """Among many moves another order seldom helps, and earlier detours often do."""
    best = attempt(resources, moves, detours)
    for seed, direct_rounds in product(range(1 + EFFORT // (3 * len(moves))), (DIRECT_ROUNDS, *range(DIRECT_ROUNDS))):
        if not any(best.harm) and len(best.rounds) <= DIRECT_ROUNDS + 2:
            break
        best = min(best, attempt(resources, moves, detours, direct_rounds, seed), key=_cost)
    return best


def _search(resources: Resources, moves: list[Move], detours: Detours | None) -> Schedule:
    best = attempt(resources, moves, detours)
    attempts = min(MOST_ATTEMPTS, EFFORT // max(len(moves), 1))
    for seed in range(1, attempts):
        if len(best.rounds) <= 2 and not any(best.harm) and not best.detours:
            return best  # one round is found at once where it is possible
        best = min(best, attempt(resources, moves, detours, seed=seed), key=_cost)
    if detours:
        if len(best.rounds) > DIRECT_ROUNDS + 2:
            best = min(best, attempt(resources, moves, detours, DIRECT_ROUNDS), key=_cost)
        # Where a deadlock is coming, making way early is quicker, and finds room that is gone later.
        deadlocks = any(best.harm) or (attempts > 1 and best.detours and len(best.rounds) > 2)
        for direct_rounds, seed in product(range(DIRECT_ROUNDS), range(1 + attempts // 4)) if deadlocks else ():
            best = min(best, attempt(resources, moves, detours, direct_rounds, seed), key=_cost)
    return best


def _keeps_tags(steps: Layout) -> bool:
    tagged = [write for step in steps for write in step if isinstance(write, Write) and write.tag]
    return sum(1 if write.next else -1 for write in tagged) > 0
