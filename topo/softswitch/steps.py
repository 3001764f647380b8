"""What a traced program did with a packet. `translate.recorder` writes these down."""

import logging
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

log = logging.getLogger(__name__)

EVERY_STEP = 5  # programs that are loaded while `log` has this level write each step of each packet to it
LOGGED_BYTES = 38  # of a frame: as far as its ports

Kind = Literal["parser", "checksum", "if", "table", "set", "call"]


class Cause(NamedTuple):
    """Something that a value came from, other than the packet and the tables."""

    kind: Literal["register", "meter", "selector", "random", "time", "queue", "value_set", "polynomial"]
    name: str = ""
    cell: int = 0


@dataclass(slots=True, eq=False)
class Step:
    kind: Kind
    text: str
    file: str | None = None
    line: int | None = None
    table: "Step | None" = None  # whose action this is a part of
    doubts: frozenset[Cause] = frozenset()  # on which this step made the packet's way or its bytes depend
    routes: bool = False  # it changed egress_spec or mcast_grp
    failed: bool = False  # a table missed, the parser stopped, or a checksum is wrong
    name: str = ""  # of the table, the counter or the register
    cell: int | None = None  # of the counter or the register
    key: str = ""  # of the table's entry, or of the packet if it missed
    action: str = ""  # of the table; or the primitive
    arguments: dict[str, int] = field(default_factory=dict)

    @property
    def source(self) -> str | None:
        return f"{self.file}:{self.line}" if self.line else self.file

    @property
    def at_line(self) -> str:
        return f" ({self.source})" if self.source else ""


@dataclass(slots=True, eq=False)
class Pass:
    """One packet's way through ingress, with the parser, or through egress, with the deparser."""

    egress: bool
    port: int
    instance: str = ""  # how it came about, unless it simply arrived
    steps: list[Step] = field(default_factory=list)
    fate: Literal["port", "group", "dropped", "again"] = "port"
    target: int = 0  # the port or the multicast group
    priority: int = 0  # of the queue that it asks for
    session: int | None = None  # to which it was cloned
    parsed: bytes = b""  # by ingress
    frame: bytes | None = None  # as it left the switch

    @property
    def cloned(self) -> bool:
        return self.instance == "a clone"

    @property
    def title(self) -> str:
        way = f"{'egress to' if self.egress else 'ingress from'} port {self.port}"
        return f"{way} ({self.instance})" if self.instance else way

    @property
    def ending(self) -> str:
        return {
            "port": f"sent to port {self.target}",
            "group": f"copied to multicast group {self.target}",
            "dropped": "dropped",
            "again": "recirculated" if self.egress else "resubmitted",
        }[self.fate] + (f", and cloned to session {self.session}" if self.session is not None else "")


def log_pass(done: Pass) -> None:
    start = f": {len(done.parsed)} bytes, {done.parsed[:LOGGED_BYTES].hex(' ', -2)}" if done.parsed else ""
    lines = [f"{'    ' if step.table else '  '}{step.text}{step.at_line}" for step in done.steps]
    log.log(EVERY_STEP, "%s", "\n".join([done.title + start, *lines, f"  {done.ending}"]))
