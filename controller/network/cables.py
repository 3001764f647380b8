"""How a path says which of several cables between two switches it takes. Nothing here needs the state.

The path ("s1", "s2") takes the first cable. The path ("s1", "s1:3>s2:4", "s2") takes a further one, from port 3 of s1
to port 4 of s2. To a planner such a name is one more switch, so a change of cable is planned and verified like any
other change of path. No entry is written for it: it passes every packet on as it came.
"""

import functools
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from controller.plan.model import Node, Path, Rules

Port = tuple[str, int]
Hop = tuple[str, str]

NAME = re.compile(r"(.+):(\d+)>(.+):(\d+)")


class Cable(NamedTuple):
    """In the direction in which a path takes it."""

    near: Port
    far: Port

    @property
    def ends(self) -> tuple[str, str]:
        """As users name them, in the order of their switches."""
        one, other = (f"{switch}:{port}" for switch, port in sorted(self))
        return one, other

    def __str__(self) -> str:
        return "{}:{}>{}:{}".format(*self.near, *self.far)


@functools.lru_cache(maxsize=1 << 16)
def cable_of(name: str) -> Cable | None:
    """None for the name of a switch."""
    found = NAME.fullmatch(name)
    return Cable((found[1], int(found[2])), (found[3], int(found[4]))) if found else None


def switches_of(path: Iterable[str]) -> Path:
    return tuple(name for name in path if not cable_of(name))


def hops_of(path: Path) -> Iterator[Hop]:
    """One for each link that the path crosses: a switch, and the next switch or the cable that leads there."""
    return (hop for hop in pairwise(path) if not cable_of(hop[0]))


def to_host(switch: str | None, port: int | None) -> Hop:
    """The hop over the link that leads to a host."""
    return switch or "", f"port {port}"


def along(hop: Hop) -> Path:
    """The path that consists of this hop."""
    return (*hop, cable.far[0]) if (cable := cable_of(hop[1])) else hop


def reverse(path: Path) -> Path:
    return tuple(str(Cable(cable.far, cable.near)) if (cable := cable_of(name)) else name for name in reversed(path))


def text(path: Path) -> str:
    """As `--via` takes it."""
    exits = ("{}:{}".format(*cable.near) if (cable := cable_of(there)) else here for here, there in hops_of(path))
    return ",".join([*exits, *path[-1:]])


def passing_on(targets: Iterable[Node | None]) -> Rules:
    """The rules of the cables into which rules with these targets send."""
    return {to: (cable.far[0], to[1]) for to in targets if to and (cable := cable_of(to[0]))}
