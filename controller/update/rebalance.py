"""Reroutes by measured load within a deadline: when asked, and unasked while a link stays too full."""

import asyncio
import statistics
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from controller import clock, timing
from controller.network.cables import along
from controller.network.model import Place, Wish
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.settings import Settings
from controller.tasks import Tasks
from controller.update.balance import balance
from controller.update.engine import Engine
from controller.update.intent import Intent, Options, wishing
from controller.update.planner import take_snapshot
from controller.update.planning import Prepared, prepare
from controller.update.report import History, Job
from topo.errors import HitlessError
from topo.graph import Link

DEADLINE = 2.0
SMALLEST_GAIN = 0.01  # of peak utilisation; less is noise in the counters
UNASKED_GAIN = 0.05  # the same, for a rebalance that nobody asked for
HOT_POLLS = 3  # in a row above the threshold, before anything moves unasked
FULL = 0.95  # a link's utilisation from which it has a queue


def _open_links(state: NetworkState) -> dict[Place, Link]:
    """A further cable is two links each way, of which the first has its capacity and its delay."""
    found: dict[Place, Link] = {}
    for link in state.all_links():
        if state.works(link) and not (state.is_drained(link) or state.drains.keys() & {(link.a,), (link.b,)}):
            for path in (along(state.hop(link, start)) for start in (link.a, link.b)):
                for (a, b), delay in zip(map(sorted, pairwise(path)), (link.delay_ms, 0.0), strict=False):
                    found[a, b] = Link(a, b, state.capacity.get((a, b)), delay)
    return found


class Rebalancer:
    def __init__(
        self,
        state: NetworkState,
        stats: FlowStats,
        engine: Engine,
        history: History,
        tasks: Tasks,
        settings: Settings,
    ) -> None:
        self._state = state
        self._stats = stats
        self._engine = engine
        self._history = history
        self._threshold = settings.rebalance_above
        self._hot = 0  # polls in a row that found the peak too high
        self._accepted = 0.0  # a peak that could not be bettered
        self._rested = 0.0  # when flows may next move unasked
        if self._threshold is not None:
            tasks.repeat("rebalancing", self._watch, settings.poll_interval)

    def submit(
        self, options: Options, deadline: float = DEADLINE, max_moves: int | None = None, gain: float = SMALLEST_GAIN
    ) -> Job:
        async def source(job: Job) -> Intent:
            state, started = self._state, clock.now()
            if not state.has_capacities:
                raise HitlessError(
                    "no link has a capacity to balance against; open the lab with --capacity 100, "
                    "or give each link its `mbps` in the topology file or the inventory"
                )
            await self._stats.refresh(state.flows)
            moves = max_moves
            while True:
                intent = await self._choose(job, options, (deadline - (clock.now() - started)) / 2, moves, gain)
                prepared = await asyncio.to_thread(prepare, intent, take_snapshot(state, self._stats, intent))
                promised = clock.now() - started + self._duration(prepared)
                job.details |= {"deadline": deadline, "promised_seconds": promised}
                if promised <= deadline or not intent.targets:
                    return intent
                moves = len(intent.targets) // 2

        return self._engine.submit("rebalance", "rebalance", source, options.dry_run)

    async def _choose(self, job: Job, options: Options, seconds: float, moves: int | None, gain: float) -> Intent:
        """`seconds` is for writes. The rest of the deadline is for planning, and for waiting on old paths."""
        state = self._state
        snapshot = take_snapshot(state, self._stats, Intent({}))
        flows = {name: flow for name, flow in snapshot.flows.items() if state.intact(flow.path)}
        snapshot = replace(snapshot, flows=flows, links=_open_links(state))
        kept = {flow.key for flow in flows.values() if state.is_kept(flow.key) or state.waypoints(flow.key)}
        times = {switch: self._write_seconds(switch) for switch in state.switches}
        found = await asyncio.to_thread(balance, snapshot, kept, max(0.0, seconds), moves, times, gain)
        job.details |= {"peak_before": found.peak_before, "peak_after": found.peak_after}
        job.message = found.overload and f"the traffic does not fit: {found.overload} stays over capacity"
        # Where the best routing still overloads links, the planner may fill each as far as the worst will be.
        targets = state.feasible(found.targets)
        edits = wishing(state, {key: Wish(path) for key, path in targets.items()})
        return Intent(targets, options, edits, overbooking=max(1.0, found.peak_after + 1e-6))

    def _write_seconds(self, switch: str) -> float:
        """A switch of another controller counts as a typical one of ours."""
        if own := self._stats.write_seconds(switch):
            return own
        known = [seconds for name in self._state.switches if (seconds := self._stats.write_seconds(name))]
        return statistics.median(known) if known else timing.CONTROL

    def _duration(self, prepared: Prepared) -> float:
        """Each step takes its busiest switch's writes, with a hold made and removed, and then its slowest marker."""
        full = {hop for hop, utilisation in self._utilisation().items() if utilisation > FULL}
        busy: list[Counter[str]] = [Counter() for _ in prepared.plan.steps]
        slowest = [0.0] * len(busy)
        for index, step, *_ in (flow_step for flow_steps in prepared.flow_steps.values() for flow_step in flow_steps):
            busy[index].update([switch for switch, _ in step.rules] + 2 * step.joins)
            for flush in step.flushes:
                queues = timing.FULL_LINK * len(full.intersection(pairwise(flush.path)))
                slowest[index] = max(slowest[index], self._state.delay(flush.path) + queues)
        writing = (max((n * self._write_seconds(at) for at, n in writes.items()), default=0.0) for writes in busy)
        return sum(writing) + sum(slowest) + timing.CONTROL * len(busy)

    def _utilisation(self) -> dict[tuple[str, str], float]:
        return {
            hop: mbps / capacity
            for hop, mbps in self._stats.link_mbps().items()
            if (capacity := self._state.capacity.get(tuple(sorted(hop))))
        }

    async def _watch(self) -> None:
        """Hysteresis: the peak must stay high, be higher than one that was put up with, and fall by enough."""
        assert self._threshold is not None
        peak = max(self._utilisation().values(), default=0.0)
        if peak < self._threshold:
            self._accepted = 0.0
        self._hot = self._hot + 1 if peak > max(self._threshold, self._accepted + UNASKED_GAIN) else 0
        if self._hot >= HOT_POLLS and clock.now() > self._rested and not self._engine.queued:
            job = self.submit(Options(), gain=UNASKED_GAIN)
            await self._history.get(job.id, wait=None)
            self._accepted = job.details.get("peak_after", peak)
            self._hot, self._rested = 0, clock.now() + timing.REBALANCE_REST
