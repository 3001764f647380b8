"""How an update ends: its last state and message are found, stored, shown, counted and logged."""

import logging
from collections.abc import Awaitable
from dataclasses import replace
from typing import NamedTuple

from controller import clock
from controller.metrics import Metrics
from controller.network.state import GOAL, NetworkState
from controller.update import account
from controller.update.job import History, Job, JobState
from topo.errors import HitlessError

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    state: JobState
    message: str

    def adding(self, remark: str) -> "Outcome":
        return Outcome(self.state, f"{self.message}; {remark}" if self.message else remark)


async def outcome_of(job: Job, work: Awaitable[None], success: JobState) -> Outcome:
    try:
        await work
    except HitlessError as error:
        return Outcome("failed" if job.state == "running" else "refused", account.with_warnings(job, str(error)))
    except Exception as error:
        log.exception("%s met a fault in the controller", job.what)
        return Outcome("failed", f"the controller met a fault, which its log describes: {error!r}")
    return Outcome(success, job.message)


class Outcomes:
    def __init__(self, state: NetworkState, history: History, metrics: Metrics) -> None:
        self._state = state
        self._history = history
        self._metrics = metrics

    async def see_through(self, job: Job, work: Awaitable[None], stored: bool) -> None:
        """The outcome of a `stored` intent is stored before it is shown, so that no restart can contradict it."""
        state, started = self._state, clock.now()
        before = dict(state.records["failovers"])
        outcome = await outcome_of(job, work, "done")
        if stored and (remark := account.failovers_met(job, state, before)):
            outcome = outcome.adding(remark)
        job.seconds = clock.now() - started
        self._history.save(replace(job, **outcome._asdict()))
        if stored and state.record(GOAL):
            state.save(GOAL, None)
            try:
                await state.store.flush()
            except HitlessError:
                outcome = outcome.adding(
                    "the state cannot be stored at present, so a restart may forget this update or take it up again"
                )
                self._history.save(replace(job, **outcome._asdict()))
        self._history.enter(job, *outcome)
        self._metrics.updates.labels(job.kind, job.state).inc()
        self._metrics.update_seconds.observe(job.seconds)
        summary = f"flows {job.flows}, {job.seconds * 1000:.0f} ms" if job.state == "done" else job.message
        log.log(logging.WARNING if job.state == "failed" else logging.INFO, "%s: %s, %s", job.what, job.state, summary)
