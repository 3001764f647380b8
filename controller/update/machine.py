"""The state machine that takes an update, whoever asked for it, from queued to its end.

    queued ──> refused                      there is no plan that may run
       ├─────> planned                      a dry run
       └─────> running ──> done
                  └──────> failed           after rolling back as far as it could

The caller holds the store's lock, except for a dry run.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Container
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from controller import clock
from controller.metrics import Metrics
from controller.multicast.service import Multicast
from controller.network.model import FlowKey
from controller.network.state import GOAL, NetworkState
from controller.network.stats import FlowStats
from controller.p4rt.switch import WriteError
from controller.setup.install import Installer
from controller.setup.paths import Paths
from controller.tasks import Tasks
from controller.update import account, holds
from controller.update.classes import Classes
from controller.update.homes import forget_other_homes, homeless, is_kept
from controller.update.intent import Intent
from controller.update.job import History, Job, JobState
from controller.update.planning import Prepared, prepare
from controller.update.repair import Repair
from controller.update.rollout import Rollout
from controller.update.snapshot import take_snapshot
from controller.update.stepper import Stepper, Tally
from topo.errors import HitlessError

log = logging.getLogger(__name__)

MAX_REPLANS = 10

Source = Callable[[Job], Awaitable[Intent]]  # asked when the job's turn comes


class Outcome(NamedTuple):
    state: JobState
    message: str


class UpdateMachine:
    def __init__(
        self,
        state: NetworkState,
        paths: Paths,
        stats: FlowStats,
        installer: Installer,
        classes: Classes,
        stepper: Stepper,
        repair: Repair,
        multicast: Multicast,
        history: History,
        metrics: Metrics,
        tasks: Tasks,
    ) -> None:
        self._state = state
        self._paths = paths
        self._stats = stats
        self._installer = installer
        self._classes = classes
        self._stepper = stepper
        self._repair = repair
        self._multicast = multicast
        self._history = history
        self._metrics = metrics
        self._tasks = tasks
        self._pool = holds.HoldPool(state, stats)

    # The ways in

    async def rehearse(self, job: Job, source: Source) -> None:
        async def plan() -> None:
            await self._plan(job, await source(job))

        self._history.enter(job, *await self._outcome_of(job, plan(), "planned"))

    async def run(self, job: Job, source: Source) -> None:
        async def plan_and_follow() -> None:
            asked = await source(job)
            try:
                intent, prepared = await self._plan(job, asked)
                await self._follow(job, await self._start(job, intent, prepared), prepared)
            except HitlessError:
                with contextlib.suppress(HitlessError):
                    await self._rejoin(job, asked.split_off)
                raise

        await self._to_its_end(job, plan_and_follow(), stored=True)

    async def recover(self) -> None:
        """Finishes what a controller that died has left: each flow's step once more, then a new plan for the rest."""
        tallies = await asyncio.gather(*map(self._stepper.repeat, self._state.in_step()))
        if goal := self._state.record(GOAL):
            job = self._history.resume(goal["job"])
            job.note("finished after its controller had stopped")
            for tally in tallies:
                account.add_tally(job, tally)
            await self._to_its_end(job, self._follow(job, Intent.load(goal), None), stored=True)

    async def repair(self, moving: Container[FlowKey] = ()) -> None:
        """What fails is logged, and is tried again later."""
        while (found := self._repair.survey(moving)).damage:
            if await self._tagged_flows_get_a_switch_back(found.misplaced):
                continue
            full, version = len(self._paths.full), self._state.version
            await self._repair.remove(found.stale)
            if found.misplaced:
                await self._stats.refresh(())
            if (intent := self._repair.reroute(found.misplaced)).targets:
                job = self._history.new("repair", "repair")
                await self._to_its_end(job, self._execute_repair(job, intent), stored=False)
            if (intent := self._repair.tidy(found.untidy)).targets:
                try:
                    await self._execute_repair(Job("", "tidy", "tidying up"), intent)
                except HitlessError as error:
                    log.warning("cannot tidy up after an update yet: %s", error)
            # Otherwise there is a full table, or a new failure, to go round.
            if len(self._paths.full) <= full and version == self._state.version:
                left = self._repair.survey(moving)
                return self._repair.back_off({*found.misplaced, *found.untidy} & {*left.misplaced, *left.untidy})
        return None

    async def _tagged_flows_get_a_switch_back(self, keys: list[FlowKey]) -> bool:
        """A repair first untags a flow, which cuts it at a switch that has only lost its connection. So it waits."""
        state = self._state
        tagged = [state.flows[key] for key in keys if any(tag for _, tag in state.flows[key].rules)]
        away = sorted({at for flow in tagged for at in flow.path if state.switches[at].state == "down"})
        return any(await asyncio.gather(*map(state.returns, away))) if away else False

    async def bring_home(self) -> None:
        """Moves flows back to where they belong, like any other update."""
        if not (keys := self._repair.survey().homeward):
            return
        self._repair.forget_homes(keys)
        await self._stats.refresh(keys)
        intent = self._repair.return_home(keys)

        async def source(job: Job) -> Intent:
            return intent

        if any(self._state.flows[key].path != path for key, path in intent.targets.items()):
            await self.run(self._history.new("return", "return"), source)
        self._repair.forget_homes(keys)
        self._repair.back_off(keys)

    # From queued to running

    async def _plan(self, job: Job, intent: Intent) -> tuple[Intent, Prepared]:
        """Also gives the intent without the flows that have nothing to do."""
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
            return await self._plan(job, replace(intent, targets={}))
        account.add_plan(job, intent, prepared)
        return intent, prepared

    async def _start(self, job: Job, intent: Intent, prepared: Prepared) -> Intent:
        state, installer = self._state, self._installer
        if any(flow.key in state.flows or flow.key in installer.running for flow in intent.new_flows):
            raise HitlessError("a flow of this update was set up while it was being planned; try again")
        if stuck := next((key for key in intent.targets if key in state.flows and not state.flows[key].settled), None):
            raise HitlessError(f"{state.flow_label(stuck)} waits for a switch to answer, and cannot move until then")
        if intent.new_flows and (errors := await installer.add(list(intent.new_flows), installer.write)):
            raise errors[0]
        limited = any(link.mbps for link in prepared.snapshot.links.values())
        intent = replace(
            intent,
            new_flows=(),
            origins={key: state.flows[key].path for key in intent.targets},
            measured={key: usage for key, usage in prepared.snapshot.usage.items() if limited and usage.mbps},
        )
        self._history.enter(job, "running", job.message)
        self._store_intent(job, intent)
        self._history.save(job)  # after its intent, so that a stored job which is running can always be resumed
        return intent

    def _store_intent(self, job: Job, intent: Intent) -> None:
        """The edits come last: a controller that finds the intent without them makes them again."""
        self._state.save(GOAL, {"job": job.id, **intent.record()})
        for name, _, record in intent.edits:
            self._state.save(name, record)

    # Running

    async def _follow(self, job: Job, intent: Intent, prepared: Prepared | None) -> None:
        """Follows a stored intent to its targets, or else rolls it back and raises the reason."""
        if intent.is_rollback:
            raise HitlessError(f"it had failed before its controller stopped; {await self._roll_back(job, intent)}")
        if prepared is None:
            self._store_intent(job, intent)
        had_no_home = homeless(self._state, intent.targets)
        try:
            await self._execute(job, intent, prepared)
        except HitlessError as error:
            forget_other_homes(self._state, had_no_home, intent.origins)
            raise HitlessError(f"{error}; {await self._roll_back(job, intent.rollback())}") from None
        if intent.avoid:
            await self._multicast.streams_moved()
        missed = self._elsewhere(intent)
        forget_other_homes(self._state, sorted(set(had_no_home).difference(missed)), {})
        if missed and not (intent.avoid or intent.optional):
            forget_other_homes(self._state, had_no_home, intent.origins)  # or a return would make the failed move
            more = f" and {len(missed) - 1} more" if len(missed) > 1 else ""
            label = self._state.flow_label(missed[0])
            later = "; it is kept there, and moves once that path works" if is_kept(self._state, missed[0]) else ""
            raise HitlessError(f"a link or switch failed, so {label}{more} cannot take the new path{later}")
        await self._rejoin(job, intent.rejoins)

    async def _rejoin(self, job: Job, classes: tuple[FlowKey, ...]) -> None:
        for key in classes:
            if key in self._state.flows and not await self._classes.rejoin(key):
                account.add_tally(job, Tally(abandoned_holds=1))

    async def _roll_back(self, job: Job, intent: Intent) -> str:
        """Says how far it got."""
        self._store_intent(job, intent)
        had_no_home = homeless(self._state, intent.targets)
        try:
            await self._execute(job, intent, None)
        except HitlessError as error:
            log.warning("%s cannot be wholly undone: %s", job.what, error)
            await self.repair()
        forget_other_homes(self._state, had_no_home, intent.targets)
        if not intent.targets and job.flows:  # format 1 did not store where they came from
            return "its flows stay where they are"
        away = len(self._elsewhere(intent))
        return f"{away} of {len(intent.targets)} flows stay on other paths" if away else "its flows are where they were"

    def _elsewhere(self, intent: Intent) -> list[FlowKey]:
        flows = self._state.flows
        return [key for key, path in intent.targets.items() if key in flows and flows[key].path != path]

    async def _execute(self, job: Job, intent: Intent, prepared: Prepared | None) -> None:
        """After each failure in the network, has that repaired and plans the rest anew."""
        for _ in range(MAX_REPLANS):
            if prepared is None:
                await self.repair(moving=intent.targets)
                switches = sorted(self._state.switches.keys() & chain(*intent.targets.values()))
                await asyncio.gather(*(self._state.returns(at) for at in switches if not self._state.responsive(at)))
                _, prepared = await self._plan(job, replace(intent, targets=self._state.feasible(intent.targets)))
                self._history.save(job)
            if await self._roll_out(job, intent, prepared):
                return await self.repair()  # of flows that it had to leave, or that were set up under a new drain
            prepared = None
        raise HitlessError("links or switches keep failing")

    async def _execute_repair(self, job: Job, intent: Intent) -> None:
        """A repair follows from the state, so it is neither stored nor rolled back."""
        intent, prepared = await self._plan(job, intent)
        self._history.enter(job, "running", job.message)
        try:
            if not await self._roll_out(job, intent, prepared):
                raise HitlessError("a link or switch of its new paths failed")
        except WriteError as error:
            if error.full:
                self._paths.note_full(error)
            raise

    async def _roll_out(self, job: Job, intent: Intent, prepared: Prepared) -> bool:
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
                            await self.repair(moving=intent.targets)  # of the flows that are not in a step
                        continue
                await news.wait()
        finally:
            state.on_change.remove(news.set)
            running.cancel()
        await running
        return not rollout.stopped

    def _disturbed(self, intent: Intent, prepared: Prepared) -> bool:
        state = self._state
        moving = list(prepared.targets.values())
        if intent.best_effort:  # it waits for no switch that is away, so it would leave gaps in such a path
            return not all(map(state.ready, moving))
        if not (all(map(state.intact, moving)) and all(state.working(*hop) for hop in prepared.hops)):
            return True
        return any(not state.intact(state.flows[key].path) for key in self._repair.survey(intent.targets).misplaced)

    # The end

    async def _outcome_of(self, job: Job, work: Awaitable[None], success: JobState) -> Outcome:
        try:
            await work
        except HitlessError as error:
            return Outcome("failed" if job.state == "running" else "refused", account.with_warnings(job, str(error)))
        except Exception as error:
            log.exception("%s met a fault in the controller", job.what)
            return Outcome("failed", f"the controller met a fault, which its log describes: {error!r}")
        return Outcome(success, job.message)

    async def _to_its_end(self, job: Job, work: Awaitable[None], stored: bool) -> None:
        """The outcome of a `stored` intent is stored before it is shown, so that no restart can contradict it."""
        state, started = self._state, clock.now()
        before = dict(state.records["failovers"])
        outcome = await self._outcome_of(job, work, "done")
        if stored and (remark := account.failovers_met(job, state, before)):
            outcome = outcome._replace(message="; ".join(filter(None, [outcome.message, remark])))
        job.seconds = clock.now() - started
        self._history.save(replace(job, **outcome._asdict()))
        if stored and state.record(GOAL):
            state.save(GOAL, None)
            try:
                await state.store.flush()
            except HitlessError:
                doubt = (
                    "the state cannot be stored at present, and a restart before it can may take this update up again"
                )
                outcome = outcome._replace(message="; ".join(filter(None, [outcome.message, doubt])))
                self._history.save(replace(job, **outcome._asdict()))
        self._history.enter(job, *outcome)
        self._metrics.updates.labels(job.kind, job.state).inc()
        self._metrics.update_seconds.observe(job.seconds)
        summary = f"flows {job.flows}, {job.seconds * 1000:.0f} ms" if job.state == "done" else job.message
        log.log(logging.WARNING if job.state == "failed" else logging.INFO, "%s: %s, %s", job.what, job.state, summary)
