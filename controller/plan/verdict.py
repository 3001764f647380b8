"""What the verifier reports: a plan's guarantees and figures, and each failure in words."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

from controller.plan.model import Flow, Limit, Node, Write
from topo.errors import listed

# Each guarantee, and the kind of failure that rules it out.
GUARANTEES = {
    "loop-free": "loop",
    "blackhole-free": "blackhole",
    "congestion-free": "congestion",
    "in-order": "reordering",
    "per-packet": "mixed-path",
    "waypoints": "skipped-waypoint",
}


@dataclass(frozen=True, slots=True)
class Failure:
    """`step` counts from 1. `kind` is overflow, end-state, invalid, or one that rules out a guarantee."""

    kind: str
    step: int
    flow: str
    writes: tuple[Write | Limit, ...]
    message: str

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True, slots=True)
class Verdict:
    guarantees: tuple[str, ...]
    rounds: int
    failures: tuple[Failure, ...]
    writes: int = 0
    extra_rules: int = 0  # the most in all tables together, beyond what the start or the end needs
    throttled_mbps: float = 0.0  # the sum of each flow's deepest cut
    moving_steps: tuple[int, ...] = ()  # which steps are the rounds, counted from 1
    peaks: tuple[float, ...] = ()  # for each step, the highest utilisation of a link that gains load

    @property
    def safe(self) -> bool:
        return not self.failures


def explain(kind: str, flow: Flow, walk: list[Node], own: Mapping[Node, Write], what: str) -> tuple[list[Write], str]:
    """Which of the flow's `own` writes send a packet along this faulty walk, and in which order they must land."""
    hops: list[tuple[Node, Node | None]] = list(pairwise(walk))
    if kind == "blackhole":
        hops.append((walk[-1], None))
    landed: list[Write] = []
    pending: list[Write] = []
    for node, onward in hops:
        if write := own.get(node):
            delivers = onward is not None and onward[0] == write.next == flow.old[-1]  # whatever the tag
            (landed if delivers or write.target == onward else pending).append(write)
    what = f"a packet {what} along {' '.join(switch for switch, _ in walk)}"
    verb = "land" if len(landed or pending) > 1 else "lands"
    if landed and pending:
        what += f", if {listed(landed)} {verb} before {listed(pending)}"
    elif landed or pending:
        what += f", {'once' if landed else 'until'} {listed(landed or pending)} {verb}"
    return landed + pending, what
