"""One link's bypass, and the entries that it calls for. See p4src/include/bypass.p4 and link_monitor.p4."""

from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Literal, NamedTuple, Self

from controller.network.cables import Cable, along, hops_of
from controller.network.model import Link, Port
from controller.network.state import NetworkState
from controller.network.usage import FRAME_MBITS
from controller.p4rt.switch import SESSIONS, copy_to
from controller.p4rt.wanted import Entries
from controller.plan.model import Path
from controller.store.base import Record
from topo.inventory import CPU_PORT

LABELS = range(1, 256)
ECHO_SESSIONS, QUERY_SESSIONS, BYPASS_SESSIONS = 0x7000, 0x7100, 0x7200  # each plus the monitored port's number
SESSION_IDS = range(ECHO_SESSIONS, BYPASS_SESSIONS + 256)

DELAY_MARGIN = 1.1  # a link's delay is measured no more exactly
STALL_TIMEOUTS = 1  # a lab delays frames in a process, which a busy machine may leave waiting


# A bypass is `trying` while probes test its way, and `armed` while the monitors at the link's ends may take it. It is
# `leaving` until they have let go of it, and then `retired` until the last frame has left it.
Phase = Literal["trying", "armed", "leaving", "retired"]


class Timing(NamedTuple):
    """A link monitor's parameters, in microseconds."""

    timeout: int  # how long a link may be silent before it counts as dead, not counting its `transit`
    transit: int  # the longest that the link may be silent after a frame was sent into it
    retry: int  # after which a query counts as lost

    @classmethod
    def of(cls, state: NetworkState, link: Link, path: Path, timeout: float) -> Self:
        transit = DELAY_MARGIN * link.delay_ms / 1000 + FRAME_MBITS / state.bottleneck(along(state.hop(link, link.a)))
        transit += STALL_TIMEOUTS * timeout if state.listed_ms(link) else 0
        transit += (listed.jitter_ms or 0) / 1000 if (listed := state.listed(link)) else 0
        retry = timeout + 2 * DELAY_MARGIN * state.delay(path)
        return cls(*(round(seconds * 1e6) for seconds in (timeout, transit, retry)))


@dataclass(frozen=True)
class Bypass:
    """It serves both directions of its link, by the same switches."""

    epoch: int  # tells it from all others, also from earlier ones of the same link
    ends: tuple[Port, Port]  # of the link
    hops: tuple[tuple[Port, Port], ...]  # the links that it takes, from the first end to the second
    label: int  # no other bypass has it on any of those
    timing: Timing
    phase: Phase = "trying"

    @classmethod
    def load(cls, record: Record) -> Self:
        ends, *hops = (((a, a_port), (b, b_port)) for (a, a_port), (b, b_port) in [record["ends"], *record["hops"]])
        phase: Phase = record.get("phase") or ("armed" if record["armed"] else "retired")  # format 2 had only those two
        return cls(record["epoch"], ends, tuple(hops), record["label"], Timing(*record["timing"]), phase)

    def record(self) -> Record:
        return asdict(self)

    @property
    def path(self) -> Path:
        return (self.ends[0][0], *(there[0] for _, there in self.hops))

    def cabled(self, state: NetworkState) -> Path:
        """Its path, with the cables that it takes."""
        names = (name for here, there in self.hops for name in (str(Cable(here, there)), there[0]))
        return state.canonical((self.ends[0][0], *names))

    @property
    def exits(self) -> tuple[Port, Port]:
        """Where it leaves the switch at each end."""
        return self.hops[0][0], self.hops[-1][1]

    def way(self) -> Entries:
        """The entries that carry frames along it."""
        entries: Entries = {}
        for (_, (switch, back)), ((_, on), _) in pairwise(self.hops):
            entries[switch, ("bypasses", (back, self.label))] = "go_round", (on,)
            entries[switch, ("bypasses", (on, self.label))] = "go_round", (back,)
        for (switch, port), (_, exit) in zip(self.ends, self.exits, strict=True):
            entries[switch, ("bypasses", (exit, self.label))] = "rejoin", (port, self.epoch)
        return entries

    def monitors(self) -> Entries:
        """The entries by which each end watches the link, and turns to this bypass."""
        entries: Entries = {}
        for (switch, port), (_, exit) in zip(self.ends, self.exits, strict=True):
            entries[switch, (SESSIONS, (ECHO_SESSIONS + port,))] = copy_to(port)
            entries[switch, (SESSIONS, (QUERY_SESSIONS + port,))] = copy_to(port, exit, CPU_PORT)
            entries[switch, (SESSIONS, (BYPASS_SESSIONS + port,))] = copy_to(exit)
            entries[switch, ("guards", (port,))] = "guard", (self.label, self.epoch, *self.timing)
        return entries


def hops_along(state: NetworkState, path: Path) -> tuple[tuple[Port, Port], ...]:
    return tuple(link.cable(a)[:] for a, b in hops_of(path) if (link := state.link(a, b)))
