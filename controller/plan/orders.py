"""The verifier's view of a plan that runs by dependencies: can any order that they allow overfill a link or a table?

A flow step takes room when it starts, and gives room back when it ends. At worst, some have started and only what they
wait for, directly or not, has ended. By Hall's theorem no such set takes more than is there exactly if each member can
be paid, out of the room that was free and out of what its own ancestors give. That is a maximum flow, for each
resource.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from controller.plan.model import Dependencies, FlowStep, Node, Rules

NOTHING = 1e-12
FREE = 1  # the bit of the room that was free from the start

Resource = tuple[str, str] | str  # one direction of a link, or a switch's table


class Claim(NamedTuple):
    step: FlowStep
    takes: float
    gives: float


class Claims:
    """What each flow step takes and gives, as the verifier finds it step by step."""

    def __init__(self, room: Mapping[Resource, float]) -> None:
        self._room = room
        self._has_tables = any(isinstance(resource, str) for resource in room)
        self._steps: list[FlowStep] = []
        self._claims: dict[Resource, list[Claim]] = defaultdict(list)

    def begin(self, step: FlowStep, rules: Rules, written: Mapping[Node, Node | None]) -> None:
        self._steps.append(step)
        for node, target in written.items() if self._has_tables else ():
            if (target is None) == (node in rules):
                self.add(node[0], target is not None, target is None)

    def add(self, resource: Resource, takes: float, gives: float) -> None:
        if resource in self._room:
            own = self._claims[resource]
            if own and own[-1].step == self._steps[-1]:  # under several tags
                _, taken, given = own.pop()
                takes, gives = takes + taken, gives + given
            own.append(Claim(self._steps[-1], takes, gives))

    def faults(self, after: Dependencies) -> Iterator[tuple[str, FlowStep, str]]:
        """Each with its kind, the flow step to blame, and what can happen."""
        known = set(self._steps)
        for step, earlier in after.items():
            if step in known and (wrong := next((e for e in earlier if e not in known or e[1] >= step[1]), None)):
                yield (
                    "invalid",
                    step,
                    f"it waits for flow {wrong[0]} in step {wrong[1] + 1}, which is no earlier write",
                )
                return
        for resource, (step, *others) in _overfilled(self._steps, after, self._claims, self._room):
            kind, what = (
                ("overflow", f"the table of {resource}")
                if isinstance(resource, str)
                else ("congestion", f"link {'->'.join(resource)}")
            )
            beside = f" beside {', '.join(dict.fromkeys(name for name, _ in others[:5]))}" if others else ""
            yield kind, step, f"its dependencies let it start{beside} while {what} has no room"


def _overfilled(
    steps: Sequence[FlowStep],
    after: Dependencies,
    claims: Mapping[Resource, list[Claim]],
    room: Mapping[Resource, float],
) -> Iterator[tuple[Resource, list[FlowStep]]]:
    """Each resource that can be overfilled, with those that can do so together. `steps` are in the plan's order."""
    contended = [resource for resource, own in claims.items() if sum(claim.takes for claim in own) > room[resource]]
    giving = {claim.step for resource in contended for claim in claims[resource] if claim.gives}
    bits = {step: FREE << number for number, step in enumerate((step for step in steps if step in giving), 1)}

    ancestors: dict[FlowStep, int] = {}  # as bits
    latest: dict[str, FlowStep] = {}
    for step in steps if contended else ():
        found = FREE
        for earlier in [*after.get(step, ()), *([latest[step[0]]] if step[0] in latest else ())]:
            found |= ancestors[earlier] | bits.get(earlier, 0)
        ancestors[step], latest[step[0]] = found, step

    for resource in contended:
        payments = _Payments({FREE: room[resource]} | {bits[c.step]: c.gives for c in claims[resource] if c.gives})
        debts = [(ancestors[claim.step] & payments.givers, claim) for claim in claims[resource] if claim.takes]
        for givers, claim in sorted(debts, key=lambda debt: debt[0]):
            if unpaid := payments.pay(claim.step, claim.takes, givers):
                yield resource, unpaid
                break


class _Payments:
    def __init__(self, amounts: dict[int, float]) -> None:
        self._left = amounts  # by each giver's bit
        self.givers = self._solvent = sum(amounts)
        self._may_ask: dict[FlowStep, int] = {}
        self._paid: dict[int, dict[FlowStep, float]] = defaultdict(lambda: defaultdict(float))

    def pay(self, step: FlowStep, amount: float, givers: int) -> list[FlowStep]:
        """If that cannot be done, gives the flow steps that need more together than all of their givers have."""
        self._may_ask[step] = givers
        while amount > NOTHING:
            # A chain of flow steps, each of which lets the one before it have a giver, and turns to another itself.
            came: dict[FlowStep, tuple[FlowStep, int] | None] = {step: None}
            queue, asked = deque([step]), 0
            while queue and not self._may_ask[queue[0]] & self._solvent:
                here = queue.popleft()
                for giver in _each_bit(self._may_ask[here] & ~asked):
                    for other, paid in self._paid[giver].items():
                        if paid > NOTHING and other not in came:
                            came[other] = here, giver
                            queue.append(other)
                asked |= self._may_ask[here]
            if not queue:
                return list(came)
            amount -= self._shift(queue[0], came, amount)
        return []

    def _shift(self, last: FlowStep, came: Mapping[FlowStep, tuple[FlowStep, int] | None], most: float) -> float:
        source = next(_each_bit(self._may_ask[last] & self._solvent))
        chain, here = [], last
        while back := came[here]:
            chain.append((here, *back))
            here = back[0]
        amount = min([most, self._left[source], *(self._paid[giver][step] for step, _, giver in chain)])
        self._left[source] -= amount
        if self._left[source] <= NOTHING:
            self._solvent ^= source
        self._paid[source][last] += amount
        for step, before, giver in chain:
            self._paid[giver][step] -= amount
            self._paid[giver][before] += amount
        return amount


def _each_bit(bits: int) -> Iterator[int]:
    while bits:
        yield (lowest := bits & -bits)
        bits ^= lowest
