"""One attempt at an intent: a plan for the network as it is now, followed until it ends or the network changes."""

import asyncio
from collections.abc import Awaitable, Callable, Container
from dataclasses import replace

from controller.metrics import Metrics
from controller.network.model import FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.setup.install import Installer
from controller.tasks import Tasks
from controller.update import account, holds
from controller.update.intent import Intent
from controller.update.job import History, Job
from controller.update.planning import Prepared, prepare
from controller.update.repair import Repair
from controller.update.rollout import Rollout
from controller.update.snapshot import take_snapshot
from controller.update.stepper import Stepper, Tally
from topo.errors import HitlessError


class Attempts:
    def __init__(
        self,
        state: NetworkState,
        stats: FlowStats,
        installer: Installer,
        stepper: Stepper,
        repair: Repair,
        history: History,
        metrics: Metrics,
        tasks: Tasks,
        repair_beside: Callable[[Container[FlowKey]], Awaitable[None]],
    ) -> None:
        """`repair_beside` has a failure repaired while the flows that it is given are still moving."""
        self._state = state
        self._stats = stats
        self._installer = installer
        self._stepper = stepper
        self._repair = repair
        self._history = history
        self._metrics = metrics
        self._tasks = tasks
        self._repair_beside = repair_beside
        self._pool = holds.HoldPool(state, stats)

    async def plan(self, job: Job, intent: Intent) -> tuple[Intent, Prepared]:
        """Gives the intent without the flows that have nothing to do, and its verified plan."""
        state = self._state
        if not intent.best_effort:
            await self._installer.finished(intent.targets)
            await self._stats.refresh(intent.targets.keys() - intent.rates.keys())
        flows = {flow.key: flow for flow in intent.new_flows} | state.flows
        targets = {
            key: path
            for key, path in intent.targets.items()
            if key in flows and (flows[key].path != path or not flows[key].settled)
        }
        for key, path in targets.items():
            if not state.ready(path):
                raise HitlessError(f"the new path of {state.flow_label(key)} crosses a link or switch that is down")
        intent = replace(intent, targets=targets)
        try:
            prepared = await asyncio.to_thread(prepare, intent, take_snapshot(state, self._stats, intent))
            for key in () if intent.best_effort else targets:
                holds.check_room(state, flows[key], prepared.snapshot.usage[key], prepared.parts.get(key, ()))
        except HitlessError as error:
            if not (intent.optional and targets):
                raise
            job.note(f"flows stay where they are: {error}")
            return await self.plan(job, replace(intent, targets={}))
        account.add_plan(job, intent, prepared)
        return intent, prepared

    async def roll_out(self, job: Job, intent: Intent, prepared: Prepared) -> bool:
        """False if it stopped because the network changed. Raises the first write that failed."""
        state, version = self._state, prepared.snapshot.version

        def on_part(tally: Tally, writes: int) -> None:
            account.add_tally(job, tally, writes)
            if tally.held:
                self._metrics.held.inc(tally.held)
            if (tally.abandoned_holds or tally.unsure) and not intent.best_effort:
                self._history.save(job)

        def on_step() -> None:
            job.step += 1

        rollout = Rollout(state, self._stepper, self._pool, self._tasks, intent, prepared, on_part, on_step)
        running, news = asyncio.ensure_future(rollout.run()), asyncio.Event()
        running.add_done_callback(lambda _: news.set())
        state.on_change.append(news.set)
        try:
            while not running.done():
                news.clear()
                if version != state.version:
                    version = state.version
                    if self._disturbed(intent, prepared):
                        rollout.stop()
                        if not intent.best_effort:
                            await asyncio.sleep(0)  # flows that only waited to clear up end their steps
                            await self._repair_beside(intent.targets)  # of the flows that are not in a step
                        continue
                await news.wait()
        finally:
            state.on_change.remove(news.set)
            running.cancel()
        await running
        return not rollout.stopped

    def _disturbed(self, intent: Intent, prepared: Prepared) -> bool:
        """Whether a path that the plan needs has broken, or some flow is cut and can be repaired."""
        state, moving = self._state, prepared.targets.values()
        if intent.best_effort:  # it waits for no switch that is away, so it would leave gaps in such a path
            return not all(map(state.ready, moving))
        if not (all(map(state.intact, moving)) and all(state.working(*hop) for hop in prepared.hops)):
            return True
        return any(not state.intact(state.flows[key].path) for key in self._repair.survey(intent.targets).misplaced)
