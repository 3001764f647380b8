"""The one way by which installed flows change. Updates queue here, and failures are mended between their steps."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from controller import clock
from controller.network.model import FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.plan.model import Path
from controller.settings import Settings
from controller.setup.install import Installer
from controller.tasks import Tasks
from controller.update.job import Job
from controller.update.planning import Options, Prepared, Request
from controller.update.repair import Repair
from controller.update.runner import Runner
from topo.errors import HitlessError

log = logging.getLogger(__name__)

MAX_QUEUED = 64
MAX_REPLANS = 10
SETTLE_SECONDS = 0.01  # failures that are found together are mended together
RECONNECT_SECONDS = 30.0
GOAL = ("update", "goal")

Source = Callable[[Job], Awaitable[Request]]  # asked when the job's turn comes


class Executor:
    def __init__(
        self,
        state: NetworkState,
        stats: FlowStats,
        installer: Installer,
        runner: Runner,
        repair: Repair,
        tasks: Tasks,
        settings: Settings,
    ) -> None:
        self._state = state
        self._stats = stats
        self._installer = installer
        self._runner = runner
        self._repair = repair
        self._tasks = tasks
        self._settings = settings
        self.queued = 0
        self._changed = asyncio.Event()
        self._rehearsal = asyncio.Lock()  # dry runs take turns, and so leave threads for planning repairs
        state.on_change.append(self._changed.set)
        tasks.spawn(self._tend())

    def submit(self, kind: str, what: str, source: Source, dry_run: bool = False) -> Job:
        if self.queued >= MAX_QUEUED:
            raise HitlessError(f"{MAX_QUEUED} updates are waiting already; try again when they are done")
        job = self._runner.history.new(kind, what)
        self.queued += 1
        self._tasks.spawn(self._serve(job, source, dry_run))
        return job

    async def _serve(self, job: Job, source: Source, dry_run: bool) -> None:
        try:
            if dry_run:
                async with self._rehearsal:
                    await self._prepare(job, await source(job))
                job.state = "planned"
            else:
                async with self._state.store.exclusive():
                    await self._recover()
                    await self._repair.mend()
                    await self._perform(job, source)
        except HitlessError as error:
            if not job.over:
                job.state, job.message = "refused", str(error)
        finally:
            if not job.over:
                job.state, job.message = "failed", "the controller stopped, or met a fault"
            self.queued -= 1
            self._changed.set()
            self._runner.history.finish(job)

    async def _perform(self, job: Job, source: Source) -> None:
        started, failure = clock.now(), None
        try:
            request = await source(job)
            wanted = dict(request.targets)
            await self._pursue(job, request, await self._prepare(job, request))
            if request.avoid:
                await self._repair.mend()  # flows that were set up while the drain was being planned
            elif not request.optional:
                self._insist(wanted)
        except HitlessError as error:
            failure = error
        except Exception as error:
            log.exception("%s met a fault", job.what)
            failure = HitlessError(f"the controller met a fault, which its log describes: {error!r}")
        self._state.save(GOAL, None)
        self._runner.conclude(job, started, failure)
        await self._state.store.flush()

    def _insist(self, targets: dict[FlowKey, Path]) -> None:
        flows = self._state.flows
        if missed := [key for key, path in targets.items() if key in flows and flows[key].path != path]:
            more = f" and {len(missed) - 1} more" if len(missed) > 1 else ""
            raise HitlessError(
                f"a link or switch failed, so {self._state.flow_label(missed[0])}{more} cannot take the new path"
            )

    async def _prepare(self, job: Job, request: Request) -> Prepared:
        state = self._state
        await self._installer.finished(request.targets)
        await self._stats.refresh(request.targets)
        for key, path in request.targets.items():
            if not self._runner.ready(path):
                raise HitlessError(f"the new path of {state.flow_label(key)} crosses a link or switch that is down")
        try:
            prepared = await self._runner.prepare(job, request)
            self._runner.check_holds(prepared)
        except HitlessError as error:
            if not (request.optional and request.targets):
                raise
            job.message, job.flows, job.rounds, request.targets = f"flows stay where they are: {error}", 0, 0, {}
            return await self._runner.prepare(job, request)
        return prepared

    async def _pursue(self, job: Job, request: Request, prepared: Prepared) -> None:
        """Runs the plan, and plans anew after each failure in the network. A failed write leads back to the start."""
        state = self._state
        await self._install_absent(request)
        origin = {key: state.flows[key].path for key in request.targets}
        if stuck := next((key for key in origin if not state.flows[key].settled), None):
            raise HitlessError(f"{state.flow_label(stuck)} waits for a switch to answer, and cannot move until then")
        job.state = "running"
        request.begin()
        self._runner.history.save(job)
        self._aim(job, request)
        try:
            for _ in range(MAX_REPLANS):
                if await self._runner.run(job, prepared, lambda: self._disturbed(request)):
                    return
                await self._repair.mend()
                request.targets = self.still_possible(request.targets)
                prepared = await self._prepare(job, request)
            raise HitlessError("links or switches keep failing")
        except HitlessError as error:
            request.abandon()
            raise HitlessError(f"{error}; {await self._go_back(job, origin)}") from None

    async def _install_absent(self, request: Request) -> None:
        absent, request.absent = request.absent, {}
        if any(key in self._state.flows or key in self._installer.running for key in absent):
            raise HitlessError("a flow of this update was set up while it was being planned; try again")
        if absent and (errors := await self._installer.add(list(absent.values()), self._installer.write)):
            raise errors[0]

    def _aim(self, job: Job, request: Request, undoing: bool = False) -> None:
        goal = {"job": job.id, "targets": list(request.targets.items()), "per_packet": request.options.per_packet}
        self._state.save(GOAL, goal | {"undoing": undoing})

    async def _go_back(self, job: Job, origin: dict[FlowKey, Path]) -> str:
        flows = self._state.flows
        self._aim(job, Request(origin), undoing=True)
        try:
            await self._repair.mend()
            await self._runner.run(job, await self._runner.planning.prepare(Request(self.still_possible(origin))))
        except HitlessError as error:
            log.warning("%s cannot be wholly undone: %s", job.what, error)
        away = sum(key in flows and flows[key].path != path for key, path in origin.items())
        return f"{away} of {len(origin)} flows stay on other paths" if away else "its flows are where they were"

    def still_possible(self, targets: dict[FlowKey, Path]) -> dict[FlowKey, Path]:
        state = self._state
        return {
            key: path
            for key, path in targets.items()
            if (flow := state.flows.get(key)) and flow.settled and (flow.path[0], flow.path[-1]) == (path[0], path[-1])
            if self._runner.ready(path) and not state.drain_on(path)
        }

    def _disturbed(self, request: Request) -> bool:
        state = self._state
        if self._repair.version != state.version:
            if not all(map(state.intact, request.targets.values())):
                return True
            if any(not state.intact(flow.path) and self._repair.can_reroute(flow) for flow in state.flows.values()):
                return True
            self._repair.version = state.version
        return False

    async def _recover(self) -> None:
        """Finishes what a controller that died has left: its step once more, then a new plan for the rest."""
        state, runner = self._state, self._runner
        if not state.records[GOAL[0]]:
            return
        deadline = clock.now() + RECONNECT_SECONDS
        while any(switch.state == "connecting" for switch in state.switches.values()) and clock.now() < deadline:
            await asyncio.sleep(0.02)
        if step := runner.stepper.unfinished():
            await runner.stepper.run(step)
        await self._repair.mend()
        if (goal := state.records[GOAL[0]].get(GOAL[1])) is None:
            return
        job = runner.history.adopt(await runner.history.get(goal["job"]) or Job(goal["job"], "recovery", "recovery"))
        job.message = "finished after its controller had stopped"
        targets = {tuple(key): tuple(path) for key, path in goal["targets"]}

        async def rest(job: Job) -> Request:
            return Request(self.still_possible(targets), Options(per_packet=goal["per_packet"]))

        await self._perform(job, rest)
        if goal["undoing"] or any(
            key in state.flows and state.flows[key].path != path for key, path in targets.items()
        ):
            job.state, job.message = "failed", "its controller stopped, and it could not be finished"
            runner.history.save(job)
        runner.history.finish(job)

    async def _tend(self) -> None:
        """Mends and expires flows whenever the network changes, and now and then."""
        state, again, complaint = self._state, True, ""
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), self._settings.poll_interval)
            await asyncio.sleep(SETTLE_SECONDS)
            # Under a drain, another controller may have just installed a flow that offends it.
            found = self._repair.survey() if self._changed.is_set() or again or state.drains else None
            self._changed.clear()
            again = bool(found and (found.work or found.waiting))
            if not ((found and found.work) or state.records[GOAL[0]] or self._stats.idle(self._settings.idle_timeout)):
                continue
            try:
                async with state.store.exclusive():
                    await self._recover()
                    await self._repair.mend()
                    await self._installer.remove(self._stats.idle(self._settings.idle_timeout))
                    await state.store.flush()
                complaint = ""
            except HitlessError as error:
                if str(error) != complaint:
                    log.warning("flows cannot be mended at present: %s", complaint := str(error))
            except Exception:
                log.exception("mending flows failed")
