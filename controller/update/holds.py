"""How long a hold must last, how much it will park, how fast it may let that go, and the cells of holds and forks."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controller import clock, timing
from controller.network.cables import Hop, to_host
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.network.step import UNPACED, Flush, Pace, Step
from controller.network.usage import FRAME_MBITS, Usage
from controller.plan.model import Path
from topo.errors import HitlessError
from topo.lab.cables import queue_frames

HOLDS, FORKS, SLOTS = 64, 1024, 1024  # of one switch, as in p4src/
LARGEST_HELD_BYTES = 1569
SLOW_PPS = 100  # a slower flow cannot fill a delay queue on any real path
FIRST_BURST, LATER_BURSTS = 0.75, 0.25  # of the next link's queue
MARKER_PPS, MOST_MARKERS = 500, 3  # one marker alone barely outruns a fast flow, so each such rate gets one more
CATCH_UP = 0.1  # a release outruns its flow by at least this share of the link, so that it ends


def _queue(state: NetworkState, hop: Hop, mbps: float) -> int:
    """In frames. One that the inventory does not list is taken to be as long as a lab's."""
    return state.queues.get(hop) or queue_frames(mbps)


def longest_transit(state: NetworkState, path: Path) -> float:
    """Seconds, if every queue on the way is full."""
    path = state.travelled(path)
    return state.delay(path) + sum(
        _queue(state, hop, mbps) * FRAME_MBITS / mbps for hop, mbps in state.capacities(path)
    )


def control_seconds(state: NetworkState, flush: Flush) -> float:
    """Without a fork, the write's answer and the marker make a round trip. A paced release adds one to the join."""
    turning = 0 if has_fork(state, flush) else state.round_trip(flush.path[0])
    paced = state.has_capacities or state.host_capacity
    return timing.CONTROL + turning + (state.round_trip(flush.path[-1]) if paced else 0)


def has_fork(state: NetworkState, flush: Flush) -> bool:
    """Whether its marker turns the flow. A turn that holds nothing back can do no harm by halves, and needs none."""
    return bool(state.forks and flush.hold)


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


Array = tuple[str, int]  # a switch, and the size of its array of holds or of forks


@dataclass(slots=True)
class Reservation:
    arrays: list[Array]  # of each cell that the step needs: those of its holds, and then those of its forks
    slots: Counter[str]  # that its holds need, by switch
    usage: Usage
    ahead: dict[str, list[tuple[Hop, float]]]  # from each hold on: the links that have a capacity, with it
    cells: tuple[int, ...] = ()  # once it has them


class HoldPool:
    """Shares the switches' holds, forks and slots, and the queues ahead of them, among the flows that move at one time.

    Flows queue at the switch that lacks room for them, and each is woken only when it has all that it needs.
    """

    def __init__(self, state: NetworkState, stats: FlowStats) -> None:
        self._state = state
        self._stats = stats
        self._free: dict[Array, list[int]] = {}
        self._slots: Counter[str] = Counter()
        self._queues: dict[str, deque[tuple[Reservation, asyncio.Event]]] = {}
        self._sharing: Counter[Hop] = Counter()
        self._load: tuple[float, dict[Hop, float]] = -math.inf, {}

    def needs(self, step: Step, path: Path, usage: Usage) -> Reservation:
        """Of a step onto this `path`. `reserve` must follow, then `emptied`, and then `free`."""
        state, slots = self._state, Counter[str]()
        holds = [flush for flush in step.flushes if flush.hold]
        for flush in holds:
            slots[flush.path[-1]] += math.ceil(sum(parked(state, flush, usage)))
        forks = [(flush.path[0], FORKS) for flush in holds if has_fork(state, flush)]
        return Reservation(
            [*((flush.path[-1], HOLDS) for flush in holds), *forks], slots, usage, self._ahead(holds, path)
        )

    def take_spare(self, reservation: Reservation) -> bool:
        """Gives it its cells now, while its step has yet to wait for others, if those keep enough."""
        arrays = reservation.arrays
        if all(len(self._cells(array)) - arrays.count(array) >= array[1] // 2 for array in arrays):
            self._take_cells(reservation)
        return bool(reservation.cells)

    async def reserve(self, reservation: Reservation, on_shortage: Callable[[], None]) -> None:
        """Waits until it has all its room."""
        self._offer(reservation, granted := asyncio.Event())
        if not granted.is_set():
            on_shortage()
            await granted.wait()

    def staged(self, step: Step, reservation: Reservation) -> Step:
        """The step with the cells that it has been given, and with new secrets."""
        state, cells = self._state, iter(reservation.cells)
        flushes = [flush._replace(secret=state.random.getrandbits(62) + 1) for flush in step.flushes]
        flushes = [
            each._replace(cell=next(cells), timeout=hold_timeout(state, each), pace=self.pace(reservation, each))
            if each.hold
            else each
            for each in flushes
        ]
        forks = {flush.rule: (next(cells), flush.secret) for flush in flushes if has_fork(state, flush)}
        return step._replace(flushes=tuple(flush._replace(fork=forks.get(flush.rule)) for flush in flushes))

    def emptied(self, reservation: Reservation) -> None:
        """Its holds have let everything go, and need neither slots nor room in the queues ahead."""
        self._book(reservation, -1)
        self._serve_queues(reservation)

    def free(self, reservation: Reservation) -> None:
        """Its holds and forks are no longer wanted."""
        for array, cell in zip(reservation.arrays, reservation.cells, strict=True):
            self._cells(array).append(cell)
        self._serve_queues(reservation)

    @property
    def in_demand(self) -> bool:
        return bool(self._queues)

    def _cells(self, array: Array) -> list[int]:
        if array not in self._free:
            self._free[array] = list(reversed(range(array[1])))
        return self._free[array]

    def _take_cells(self, reservation: Reservation) -> None:
        reservation.cells = reservation.cells or tuple(self._cells(array).pop() for array in reservation.arrays)

    def _offer(self, reservation: Reservation, granted: asyncio.Event) -> None:
        if short := next((at for at, _ in reservation.arrays if not self._has_room(at, reservation)), None):
            self._queues.setdefault(short, deque()).append((reservation, granted))
        else:
            self._take_cells(reservation)
            self._book(reservation, 1)
            granted.set()

    def _serve_queues(self, freed: Reservation) -> None:
        for at, _ in freed.arrays:
            while (queue := self._queues.get(at)) and self._has_room(at, queue[0][0]):
                first = queue.popleft()
                if not queue:
                    del self._queues[at]
                self._offer(*first)

    def _has_room(self, switch: str, reservation: Reservation) -> bool:
        arrays = [] if reservation.cells else [array for array in reservation.arrays if array[0] == switch]
        if any(len(self._cells(array)) < arrays.count(array) for array in arrays):
            return False
        used = self._slots[switch]
        return switch not in reservation.slots or not used or used + reservation.slots[switch] <= SLOTS

    def _book(self, reservation: Reservation, sign: int) -> None:
        for at, slots in reservation.slots.items():
            self._slots[at] += sign * slots
        for hop, _ in (link for links in reservation.ahead.values() for link in links):
            self._sharing[hop] += sign

    def _ahead(self, holds: list[Flush], path: Path) -> dict[str, list[tuple[Hop, float]]]:
        state = self._state
        if not (holds and (state.has_capacities or state.host_capacity) and (flow := state.flows.get(holds[0].flow))):
            return {}
        last = [(to_host(*flow.dst.place), mbps)] if (mbps := state.host_capacity.get(flow.dst.place)) else []
        joins = (flush.path[-1] for flush in holds if flush.path[-1] in path)
        return {join: state.capacities(path[path.index(join) :]) + last for join in joins}

    def pace(self, reservation: Reservation, flush: Flush) -> Pace:
        """So that what all open holds release fits the queues ahead of them."""
        usage = reservation.usage
        if not flush.hold:
            return UNPACED
        if not (links := reservation.ahead.get(flush.path[-1])):
            return Pace(markers=min(1 + int(usage.pps / MARKER_PPS), MOST_MARKERS))
        load, sharing = self._recent_load(), {hop: self._sharing[hop] or 1 for hop, _ in links}
        frames = min(_queue(self._state, hop, mbps) / sharing[hop] for hop, mbps in links)
        spare = min(max(mbps - load.get(hop, 0.0), CATCH_UP * mbps) / sharing[hop] for hop, mbps in links)
        burst = math.ceil(LATER_BURSTS * frames)
        packet_mbits = usage.mbps / usage.pps if usage.pps else FRAME_MBITS
        return Pace(math.ceil(FIRST_BURST * frames), burst, burst * packet_mbits / (usage.mbps + spare))

    def _recent_load(self) -> dict[Hop, float]:
        """The Mb/s on each direction of each link, and on the links to hosts that have a capacity."""
        if clock.now() > self._load[0] + timing.LOAD:
            load = self._stats.link_mbps()
            for key, flow in self._state.flows.items() if self._state.host_capacity else ():
                hop = to_host(*flow.dst.place)
                load[hop] = load.get(hop, 0.0) + self._stats.usage(key).mbps
            self._load = clock.now(), load
        return self._load[1]
