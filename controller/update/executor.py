"""Gives updates their turns, and between them reconciles: it recovers, repairs, returns and expires flows."""

import asyncio
import contextlib
import logging

from controller import clock
from controller.network.state import GOAL, NetworkState
from controller.settings import Settings
from controller.tasks import Tasks
from controller.update.job import History, Job
from controller.update.machine import Source, UpdateMachine
from controller.update.repair import Repair
from topo.errors import HitlessError

log = logging.getLogger(__name__)

MAX_QUEUED = 64
SETTLE_SECONDS = 0.01  # failures that are found together are repaired together
RECONNECT_SECONDS = 30.0


class Executor:
    def __init__(
        self,
        state: NetworkState,
        machine: UpdateMachine,
        repair: Repair,
        history: History,
        tasks: Tasks,
        settings: Settings,
    ) -> None:
        self._state = state
        self._machine = machine
        self._repair = repair
        self._history = history
        self._tasks = tasks
        self._settings = settings
        self.queued = 0
        self._reconciling = False
        self._changed = asyncio.Event()
        self._rehearsal = asyncio.Lock()  # dry runs take turns, and so leave threads for planning repairs
        state.on_change.append(self._changed.set)
        tasks.supervise("reconciling flows", self._reconcile, settings.poll_interval)

    @property
    def busy(self) -> bool:
        """Whether an update waits or runs, be it one that nobody asked for."""
        return bool(self.queued) or self._reconciling

    def submit(self, kind: str, what: str, source: Source, dry_run: bool = False) -> Job:
        if self.queued >= MAX_QUEUED:
            raise HitlessError(f"{MAX_QUEUED} updates are waiting already; try again when they are done")
        job = self._history.new(kind, what)
        self.queued += 1
        self._tasks.spawn(self._serve(job, source, dry_run))
        return job

    async def _serve(self, job: Job, source: Source, dry_run: bool) -> None:
        try:
            if dry_run:
                async with self._rehearsal:
                    await self._machine.rehearse(job, source)
            else:
                async with self._state.store.exclusive():
                    await self._catch_up()
                    await self._machine.run(job, source)
        except HitlessError as error:
            if not job.over:
                self._history.enter(job, "refused", str(error))
        finally:
            if not job.over:
                later = "; the next to run will take this update up again" if job.state == "running" else ""
                self._history.enter(job, "failed", f"the controller stopped, or met a fault{later}")
            self.queued -= 1
            self._changed.set()

    @property
    def _interrupted(self) -> bool:
        """Whether an intent or a step is stored. To the holder of the lock, that means that its controller died."""
        return bool(self._state.record(GOAL) or self._state.in_step())

    async def _catch_up(self) -> None:
        if self._interrupted:
            switches, deadline = self._state.switches, clock.now() + RECONNECT_SECONDS
            await clock.wait_while(lambda: any(s.state == "connecting" for s in switches.values()), deadline, 0.02)
            await self._machine.recover()
        await self._machine.repair()

    async def _reconcile(self) -> None:
        """Looks whenever the network changes, and now and then."""
        idle_timeout, complaint = self._settings.idle_timeout, ""
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), self._settings.poll_interval)
            await asyncio.sleep(SETTLE_SECONDS)
            self._changed.clear()
            if not (self._interrupted or any(self._repair.survey()) or self._repair.idle(idle_timeout)):
                continue
            try:
                async with self._state.store.exclusive():
                    self._reconciling = True
                    await self._catch_up()
                    await self._repair.remove(self._repair.idle(idle_timeout))
                    await self._machine.bring_home()
                    await self._state.store.flush()
                complaint = ""
            except HitlessError as error:
                if str(error) != complaint:
                    log.warning("flows cannot be repaired at present: %s", complaint := str(error))
            finally:
                self._reconciling = False
