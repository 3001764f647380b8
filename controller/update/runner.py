"""Plans a request and runs the plan, keeping the job's account."""

import logging
from collections.abc import Callable

from controller import clock
from controller.metrics import Metrics
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.plan.files import plan_to_json
from controller.plan.model import Path
from controller.update.job import History, Job
from controller.update.planning import Planning, Prepared, Request
from controller.update.step import applied, flushes
from controller.update.stepper import SLOTS, Stepper
from topo.errors import HitlessError

log = logging.getLogger(__name__)

SLOW_PPS = 100  # a slower flow cannot fill a delay queue on any real path


class Runner:
    def __init__(
        self, state: NetworkState, stats: FlowStats, stepper: Stepper, history: History, metrics: Metrics
    ) -> None:
        self._state = state
        self._stats = stats
        self._metrics = metrics
        self.stepper = stepper
        self.history = history
        self.planning = Planning(state, stats)

    def ready(self, path: Path) -> bool:
        """Whether a flow can be put on this path now."""
        return self._state.intact(path) and all(self._state.switches[switch].state == "up" for switch in path)

    async def prepare(self, job: Job, request: Request) -> Prepared:
        state = self._state
        flows = {**request.absent, **state.flows}
        request.targets = {
            key: path for key, path in request.targets.items() if key in flows and flows[key].path != path
        }
        moves = [
            {"flow": state.flow_label(key), "old": flows[key].path, "new": path}
            for key, path in request.targets.items()
        ]
        if len(request.absent) == 1:
            ((key, flow),) = request.absent.items()
            job.message = f"{state.flow_label(key)} was not installed, and is put on {','.join(flow.path)}"
        elif request.absent:
            job.message = f"{len(request.absent)} flows were not installed, and are put on their old paths first"
        prepared = await self.planning.prepare(request)
        plan = prepared.plan
        job.scheduler, job.guarantees = plan.scheduler, list(plan.guarantees)
        job.flows, job.steps = max(job.flows, len(moves)), job.step + len(plan.steps)
        job.rounds += plan.rounds
        job.details |= {"plan": plan_to_json(plan), "moves": moves}
        return prepared

    def check_holds(self, prepared: Prepared) -> None:
        """Refuses a flow so fast that it alone would overflow a delay queue."""
        state = self._state
        for key in {key for step in prepared.steps if step.careful for key in step.rules} & state.flows.keys():
            flow = state.flows[key]
            for step in prepared.steps if self._stats.usage(key).pps > SLOW_PPS else ():
                changes = step.rules.get(key, {})
                for flush in flushes(flow, changes):
                    if (need := self.stepper.parked(key, flush)) > SLOTS:
                        raise HitlessError(
                            f"{state.flow_label(key)} is too fast to move in order: {flush.path[-1]} would have"
                            f" to park about {need:.0f} packets, and has room for {SLOTS}"
                        )
                flow = flow.changed(applied(flow.rules, changes), None)

    async def run(
        self, job: Job, prepared: Prepared, disturbed: Callable[[], bool] = lambda: False, lenient: bool = False
    ) -> bool:
        """False if it stopped between two steps because it was `disturbed`. Raises the first write that failed."""
        for step in prepared.steps:
            for wave in self.stepper.waves(step):
                if disturbed():
                    return False
                tally = await self.stepper.run(wave, lenient)
                job.writes += wave.writes
                job.held += tally.held
                self._metrics.held.inc(tally.held)
                if tally.abandoned_holds:
                    job.message = "a hold overflowed, timed out or was lost, so some packets may be reordered or lost"
                    job.guarantees = [name for name in job.guarantees if name != "in-order"]
                if tally.errors:
                    raise tally.errors[0]
            job.step += 1
            job.steps = max(job.steps, job.step)
        return True

    def conclude(self, job: Job, started: float, error: HitlessError | None) -> None:
        job.seconds = clock.now() - started
        if error:
            job.state, job.message = "failed" if job.state == "running" else "refused", str(error)
        else:
            job.state = "done"
        self.history.save(job)
        self._metrics.updates.labels(job.kind, job.state).inc()
        self._metrics.update_seconds.observe(job.seconds)
        summary = job.message if error else f"flows {job.flows}, {job.seconds * 1000:.0f} ms"
        log.log(logging.WARNING if job.state == "failed" else logging.INFO, "%s: %s, %s", job.what, job.state, summary)
