"""How long a hold must last, how much it will park, and how fast it may let that go."""

import asyncio
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from controller import clock, timing
from controller.network.model import Flow
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.network.step import Flush, Step
from controller.network.usage import FRAME_MBITS, Usage
from controller.plan.model import Path
from topo.errors import HitlessError
from topo.lab.cables import queue_frames

HOLDS, SLOTS = 64, 1024  # of one switch, as in p4src/
LARGEST_HELD_BYTES = 1569
SLOW_PPS = 100  # a slower flow cannot fill a delay queue on any real path
FIRST_BURST, LATER_BURSTS = 0.75, 0.25  # of the next link's queue
MARKER_PPS, MOST_MARKERS = 500, 3  # one marker alone barely outruns a fast flow, so each such rate gets one more
CATCH_UP = 0.1  # a release outruns its flow by at least this share of the link, so that it ends

Hop = tuple[str, str]


class Pace(NamedTuple):
    """A release in bursts: `first` packets at once, and then `burst` more every so many `seconds`. 0 is for all."""

    first: int = 0
    burst: int = 0
    seconds: float = 0.0
    markers: int = 1  # that release side by side


UNPACED = Pace()


def longest_transit(state: NetworkState, path: Path) -> float:
    """Seconds, if every queue on the way is full. Queues are taken to be as long as a lab's."""
    path = state.travelled(path)
    return state.delay(path) + sum(queue_frames(mbps) * FRAME_MBITS / mbps for _, mbps in state.capacities(path))


def control_seconds(state: NetworkState, flush: Flush) -> float:
    """The flip's answer and the marker make a round trip to the fork. A paced release adds one to the join."""
    paced = state.has_capacities or state.host_capacity
    return timing.CONTROL + state.round_trip(flush.path[0]) + (state.round_trip(flush.path[-1]) if paced else 0)


def hold_timeout(state: NetworkState, flush: Flush) -> float:
    return timing.HOLD_MARGIN + 2 * (longest_transit(state, flush.path) + control_seconds(state, flush))


def parked(state: NetworkState, flush: Flush, usage: Usage) -> tuple[float, float]:
    """How many inelastic packets (all but TCP) a hold should expect, and how many of TCP.

    TCP fills the queues of its old path, but stops at its window, which a switch's slots nearly always exceed.
    """
    if not (flush.hold and usage.mbps):
        return 0.0, 0.0
    inelastic_pps = usage.pps * usage.inelastic_mbps / usage.mbps
    control = control_seconds(state, flush)
    tcp = (usage.pps - inelastic_pps) * (longest_transit(state, flush.path) + control) if usage.tcp_mbps else 0.0
    return inelastic_pps * (state.delay(state.travelled(flush.path)) + control), min(tcp, SLOTS)


def check_room(state: NetworkState, usage: Usage, steps: Sequence[Step]) -> None:
    """Refuses a flow whose inelastic traffic alone is certain to overflow a delay queue."""
    certain = usage._replace(inelastic_mbps=min(usage.inelastic_mbps, usage.certain_mbps))
    for flush in (flush for step in steps for flush in step.flushes) if usage.pps >= SLOW_PPS else ():
        if (need := parked(state, flush, certain)[0]) > SLOTS:
            raise HitlessError(
                f"{state.flow_label(flush.flow)} is too fast to move in order: {flush.path[-1]} would have"
                f" to park about {need:.0f} packets, and has room for {SLOTS}"
            )


@dataclass(slots=True)
class Reservation:
    cells: tuple[int, ...]  # the index of each hold in its switch, once it has them
    needs: list[tuple[str, int]]  # that switch, and how many of its slots
    usage: Usage
    ahead: dict[str, list[tuple[Hop, float]]]  # from each hold on: the links that have a capacity, with it


class HoldPool:
    """Shares the switches' holds and slots, and the queues ahead of them, among the flows that move at one time.

    Flows queue at the switch that lacks room for them, and each is woken only when it has all that it needs.
    """

    def __init__(self, state: NetworkState, stats: FlowStats) -> None:
        self._state = state
        self._stats = stats
        self._free: dict[str, list[int]] = defaultdict(lambda: list(reversed(range(HOLDS))))
        self._slots: Counter[str] = Counter()
        self._queues: dict[str, deque[tuple[Reservation, asyncio.Event]]] = {}
        self._sharing: Counter[Hop] = Counter()
        self._load: tuple[float, dict[Hop, float]] = -math.inf, {}

    def take_spare(self, joins: list[str]) -> tuple[int, ...]:
        """The cells for a step that has yet to wait for others, if those keep enough. `reserve` must follow."""
        spare = all(len(self._free[at]) - joins.count(at) >= HOLDS // 2 for at in joins)
        return tuple(self._free[at].pop() for at in joins) if spare else ()

    async def reserve(
        self, step: Step, cells: tuple[int, ...], path: Path, usage: Usage, on_shortage: Callable[[], None]
    ) -> Reservation:
        """Waits until each hold of a step onto this `path` has room. `emptied` must follow, and then `free`."""
        holds = [flush for flush in step.flushes if flush.hold]
        needs = [(flush.path[-1], math.ceil(sum(parked(self._state, flush, usage)))) for flush in holds]
        reservation, granted = Reservation(cells, needs, usage, self._ahead(holds, path)), asyncio.Event()
        self._offer(reservation, granted)
        if not granted.is_set():
            on_shortage()
            await granted.wait()
        return reservation

    def emptied(self, reservation: Reservation) -> None:
        """Its holds have let everything go, and need neither slots nor room in the queues ahead."""
        self._book(reservation, -1)
        self._serve_queues(reservation)

    def free(self, reservation: Reservation) -> None:
        """Its holds' entries have been removed."""
        for (at, _), cell in zip(reservation.needs, reservation.cells, strict=True):
            self._free[at].append(cell)
        self._serve_queues(reservation)

    @property
    def in_demand(self) -> bool:
        return bool(self._queues)

    def _offer(self, reservation: Reservation, granted: asyncio.Event) -> None:
        if short := next((at for at, _ in reservation.needs if not self._has_room(at, reservation)), None):
            self._queues.setdefault(short, deque()).append((reservation, granted))
        else:
            reservation.cells = reservation.cells or tuple(self._free[at].pop() for at, _ in reservation.needs)
            self._book(reservation, 1)
            granted.set()

    def _serve_queues(self, freed: Reservation) -> None:
        for at, _ in freed.needs:
            while (queue := self._queues.get(at)) and self._has_room(at, queue[0][0]):
                first = queue.popleft()
                if not queue:
                    del self._queues[at]
                self._offer(*first)

    def _has_room(self, switch: str, reservation: Reservation) -> bool:
        slots = [count for at, count in reservation.needs if at == switch]
        has_cells = bool(reservation.cells) or len(self._free[switch]) >= len(slots)
        return has_cells and (self._slots[switch] + sum(slots) <= SLOTS or not self._slots[switch])

    def _book(self, reservation: Reservation, sign: int) -> None:
        for at, slots in reservation.needs:
            self._slots[at] += sign * slots
        for hop, _ in (link for links in reservation.ahead.values() for link in links):
            self._sharing[hop] += sign

    def _ahead(self, holds: list[Flush], path: Path) -> dict[str, list[tuple[Hop, float]]]:
        state = self._state
        if not (holds and (state.has_capacities or state.host_capacity) and (flow := state.flows.get(holds[0].flow))):
            return {}
        last = [(_to_host(flow), mbps)] if (mbps := state.host_capacity.get(flow.dst.place)) else []
        joins = (flush.path[-1] for flush in holds if flush.path[-1] in path)
        return {join: state.capacities(path[path.index(join) :]) + last for join in joins}

    def pace(self, reservation: Reservation, flush: Flush) -> Pace:
        """So that what all open holds release fits the queues ahead of them."""
        usage = reservation.usage
        if not flush.hold:
            return UNPACED
        if not (links := reservation.ahead.get(flush.path[-1])):
            return Pace(markers=min(1 + int(usage.pps / MARKER_PPS), MOST_MARKERS))
        load, sharing = self._recent_load(), self._sharing
        frames = min(queue_frames(mbps) / sharing[hop] for hop, mbps in links)
        spare = min(max(mbps - load.get(hop, 0.0), CATCH_UP * mbps) / sharing[hop] for hop, mbps in links)
        burst = math.ceil(LATER_BURSTS * frames)
        packet_mbits = usage.mbps / usage.pps if usage.pps else FRAME_MBITS
        return Pace(math.ceil(FIRST_BURST * frames), burst, burst * packet_mbits / (usage.mbps + spare))

    def _recent_load(self) -> dict[Hop, float]:
        """The Mb/s on each direction of each link, and on the links to hosts that have a capacity."""
        if clock.now() > self._load[0] + timing.LOAD:
            load = self._stats.link_mbps()
            for key, flow in self._state.flows.items() if self._state.host_capacity else ():
                load[_to_host(flow)] = load.get(_to_host(flow), 0.0) + self._stats.usage(key).mbps
            self._load = clock.now(), load
        return self._load[1]


def _to_host(flow: Flow) -> Hop:
    return flow.dst.switch, f"port {flow.dst.port}"
