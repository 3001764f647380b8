"""The fewest rounds in which each segment can move once, straight to its new path: FCFU's model, solved by HiGHS."""

import logging
import math
import time
from collections import defaultdict
from typing import Any

from controller.plan.greedy import attempt
from controller.plan.layout import overlapped
from controller.plan.model import Steps, Update
from controller.plan.moves import Move, Resources, Schedule, Throttle
from topo.errors import HitlessError

log = logging.getLogger(__name__)

TIME_LIMIT_S = 10.0
MOST_CONTESTED = 300  # segments


def schedule(update: Update, per_packet: bool = False) -> Steps:
    resources = Resources(update)
    moves = resources.segments(per_packet)
    problem = _Problem(resources, moves, time.monotonic() + TIME_LIMIT_S)
    if len(problem.contested) > MOST_CONTESTED:
        raise HitlessError(
            f"optimal is for small cases: {len(problem.contested)} segments compete for room, "
            f"and it takes {MOST_CONTESTED}; use auto"
        )
    best = attempt(resources, moves)  # bounds the search, and stands if time runs out
    if any(best.harm):
        # A round for each segment is enough for any order, so if there is none, the deadlock is real.
        gentlest = problem.solve(len(problem.contested), 0) or problem.solve(len(best.rounds), math.inf)
        best = min(best, gentlest or best, key=lambda found: (found.harm, len(found.rounds)))
    cut = math.inf if best.overflows else best.harm[1]
    while len(best.rounds) > 1 and (shorter := problem.solve(len(best.rounds) - 1, cut and cut + 1e-4)):
        best = shorter
    if problem.timed_out:
        log.warning("optimal ran out of time: its plan is the best found, and may not be the best")
    return overlapped(update, best)


class _Problem:
    def __init__(self, resources: Resources, moves: list[Move], deadline: float) -> None:
        self.resources, self.moves, self.deadline = resources, moves, deadline
        self.timed_out = False
        takers: dict[int, dict[Move, float]] = defaultdict(dict)
        self.givers: dict[int, dict[Move, float]] = defaultdict(dict)
        for move in moves:
            for resource, amount in move.takes:
                takers[resource][move] = amount
            for resource, amount in move.gives:
                self.givers[resource][move] = amount
        self.takers = {short: own for short, own in takers.items() if sum(own.values()) > resources.room[short]}
        # The others lose nothing by going first.
        self.contested = list(dict.fromkeys(move for own in self.takers.values() for move in own))

    def solve(self, rounds: int, most_cut: float) -> Schedule | None:
        """A schedule of at most `rounds` rounds that throttles least, and by no more than `most_cut` Mbps in all."""
        import highspy

        model: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        model.silent()
        model.setOptionValue("mip_rel_gap", 0.0)
        for option in "mip_feasibility_tolerance", "primal_feasibility_tolerance":
            model.setOptionValue(option, 1e-8)
        # done[move][r] is 1 if the move has been made once r rounds are over.
        done: dict[Move, list[Any]] = {
            move: [0, *(model.addBinary() for _ in range(rounds - 1)), 1] for move in self.contested
        }
        for own in done.values():
            for index in range(1, rounds - 1):
                model.addConstr(own[index] <= own[index + 1])
        flows = {move.flow.name: move.flow for move in self.contested} if most_cut else {}
        cuts = {name: model.addVariable(0, flow.mbps, obj=1) for name, flow in flows.items()}
        if cuts and most_cut < math.inf:
            model.addConstr(model.qsum(cuts.values()) <= most_cut)
        for resource, takers in self.takers.items():
            if time.monotonic() > self.deadline:
                break
            for index in range(rounds):
                # Who is there during the round: takers from their own round on, givers until theirs is over.
                users = [(move, amount, done[move][index + 1]) for move, amount in takers.items()]
                givers = self.givers[resource]
                users += [
                    (m, amount, 1 - done[m][index] if m in done else int(not index)) for m, amount in givers.items()
                ]
                load = model.expr()
                for move, amount, present in users:
                    load += amount * present
                    if move.flow.name in cuts and self.resources.is_link(resource):
                        saved = model.addVariable(0, amount)  # its flow's cut if it is there, else nothing
                        model.addConstr(saved <= amount * present)
                        model.addConstr(saved <= cuts[move.flow.name])
                        load -= saved
                model.addConstr(load <= self.resources.room[resource] + sum(givers.values()))
        if (left := self.deadline - time.monotonic()) <= 0:
            self.timed_out = True
            return None
        if not model.getNumCol():
            return None if self.contested else Schedule([self.moves])  # one round, and nothing to choose
        model.setOptionValue("time_limit", left / 2)  # leaves some for the next question
        model.run()
        self.timed_out |= model.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        if model.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return None

        values = model.getSolution().col_value
        found: list[list[Move]] = [[] for _ in range(rounds)]
        for move in self.moves:
            found[sum(values[flag.index] < 0.5 for flag in done.get(move, [])[1:-1])].append(move)
        throttles = [
            Throttle(flows[name], max(0.0, math.floor((flows[name].mbps - values[cut.index]) * 1e6) / 1e6))
            for name, cut in cuts.items()
            if values[cut.index] > 1e-7
        ]
        return Schedule([moves for moves in found if moves], throttles)
