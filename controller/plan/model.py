"""Updates, which say where flows should go, and plans, which say in what steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from topo.graph import Link

MAX_TAG = 0xFFFF

Path = tuple[str, ...]
Node = tuple[str, int]  # a switch, and the tag with which a packet reaches it
Rules = dict[Node, Node]  # one flow's (switch, tag) -> (next switch, outgoing tag)


@dataclass(frozen=True, slots=True)
class Flow:
    """A flow whose paths are equal is only load. `src` and `dst` name its hosts, which planning ignores.

    Each of its packets must pass the `waypoints`, in that order.
    """

    name: str
    old: tuple[str, ...]
    new: tuple[str, ...]
    mbps: float = 0.0
    src: str | None = None
    dst: str | None = None
    waypoints: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        # Paths are compared and hashed, and callers will pass lists.
        object.__setattr__(self, "old", tuple(self.old))
        object.__setattr__(self, "new", tuple(self.new))
        object.__setattr__(self, "waypoints", tuple(self.waypoints))


@dataclass(frozen=True, slots=True)
class Update:
    """With `links` None, any two switches are linked and nothing congests."""

    flows: tuple[Flow, ...]
    links: tuple[Link, ...] | None = None
    table_sizes: Mapping[str, int] = field(default_factory=dict)
    one_way: frozenset[str] = field(default=frozenset(), repr=False)  # switches that only the given paths may pass


@dataclass(frozen=True, slots=True)
class Write:
    """Sets the rule of `flow` for `tag` at `switch`, or deletes it if `next` is None."""

    flow: str
    switch: str
    next: str | None
    tag: int = 0
    set_tag: int | None = None

    @property
    def target(self) -> Node | None:
        """Where the rule sends a packet, and with which tag."""
        return None if self.next is None else (self.next, self.tag if self.set_tag is None else self.set_tag)

    def __str__(self) -> str:
        rule = f"{self.switch}#{self.tag}" if self.tag else self.switch
        if self.next is None:
            return f"delete {rule}"
        return f"{rule}->{self.next}" + ("" if self.set_tag is None else f"#{self.set_tag}")


@dataclass(frozen=True, slots=True)
class Limit:
    """Throttles `flow` at its first switch, or lifts the limit if `mbps` is None."""

    flow: str
    mbps: float | None

    def __str__(self) -> str:
        return "lift the limit" if self.mbps is None else f"limit to {self.mbps:g} Mbps"


Step = Sequence[Write | Limit]
Steps = Sequence[Step]
FlowStep = tuple[str, int]  # one flow's writes in one step: the flow's name, and the step's index
Dependencies = Mapping[
    FlowStep, Sequence[FlowStep]
]  # the other flows' flow steps that must have ended before a flow step starts


@dataclass(frozen=True, slots=True)
class Plan:
    """`rounds` and `guarantees` are what the verifier found, never what the scheduler promised."""

    scheduler: str
    steps: Steps
    rounds: int
    guarantees: tuple[str, ...]
