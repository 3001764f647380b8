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
from collections.abc import AsyncIterator, Awaitable, Callable, Container, Iterable
from dataclasses import replace
from itertools import chain

from controller.metrics import Metrics
from controller.multicast.service import Multicast
from controller.network.model import FlowKey
from controller.network.state import GOAL, NetworkState
from controller.network.stats import FlowStats
from controller.p4rt.switch import WriteError
from controller.setup.install import Installer
from controller.setup.paths import Paths
from controller.tasks import Tasks
from controller.update import account
from controller.update.attempts import Attempts
from controller.update.classes import Classes
from controller.update.homes import forget_other_homes, home_of, homeless, is_kept, set_home
from controller.update.intent import Intent
from controller.update.job import History, Job
from controller.update.outcomes import Outcomes, outcome_of
from controller.update.planning import Prepared
from controller.update.repair import Repair
from controller.update.stepper import Stepper, Tally
from topo.errors import HitlessError

log = logging.getLogger(__name__)

MAX_REPLANS = 10

Source = Callable[[Job], Awaitable[Intent]]  # asked when the job's turn comes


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
        self._attempts = Attempts(state, stats, installer, stepper, repair, history, metrics, tasks, self.repair)
        self._outcomes = Outcomes(state, history, metrics)

    # The ways in

    async def rehearse(self, job: Job, source: Source) -> None:
        async def plan() -> None:
            await self._attempts.plan(job, await source(job))

        self._history.enter(job, *await outcome_of(job, plan(), "planned"))

    async def run(self, job: Job, source: Source) -> None:
        async def plan_and_follow() -> None:
            asked = await source(job)
            async with self._rejoining_on_failure(job, asked):
                intent, prepared = await self._attempts.plan(job, asked)
                await self._follow(job, await self._start(job, intent, prepared), prepared)

        await self._outcomes.see_through(job, plan_and_follow(), stored=True)

    async def recover(self) -> None:
        """Finishes what a controller that died has left: each flow's step once more, then a new plan for the rest."""

        async def follow(job: Job, intent: Intent) -> None:
            async with self._rejoining_on_failure(job, intent):
                await self._follow(job, intent, None)

        tallies = await asyncio.gather(*map(self._stepper.repeat, self._state.in_step()))
        if goal := self._state.record(GOAL):
            job = self._history.resume(goal["job"])
            job.note("finished after its controller had stopped")
            for tally in tallies:
                account.add_tally(job, tally)
            await self._outcomes.see_through(job, follow(job, Intent.load(goal)), stored=True)

    async def repair(self, moving: Container[FlowKey] = ()) -> None:
        """Mends what `Repair` finds, beside an update that is `moving` these flows. What fails is tried again later."""
        while (found := self._repair.survey(moving)).damage:
            if await self._tagged_flows_get_a_switch_back(found.misplaced):
                continue
            full, version = len(self._paths.full), self._state.version
            await self._repair.remove(found.stale)
            if found.misplaced:
                await self._stats.refresh(())  # gets a rate for each flow that has none
            if (intent := self._repair.reroute(found.misplaced)).targets:
                job = self._history.new("repair", "repair")
                await self._outcomes.see_through(job, self._execute_repair(job, intent), stored=False)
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
            homed=tuple(key for key in intent.targets if home_of(state, key)),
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
        had_no_home = homeless(intent)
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
        try:
            await self._rejoin(job, intent.rejoins)
        except HitlessError as error:
            raise HitlessError(f"{error}; the class is not kept, but stays split off until it is released") from None

    @contextlib.asynccontextmanager
    async def _rejoining_on_failure(self, job: Job, intent: Intent) -> AsyncIterator[None]:
        """A class that was split off for the intent goes again, unless it is kept and so has yet to move."""
        try:
            yield
        except HitlessError:
            with contextlib.suppress(HitlessError):
                await self._rejoin(job, [key for key in intent.split_off if not is_kept(self._state, key)])
            raise

    async def _rejoin(self, job: Job, classes: Iterable[FlowKey]) -> None:
        for key in classes:
            set_home(self._state, key, None)
            if key in self._state.flows and not await self._classes.rejoin(key):
                account.add_tally(job, Tally(abandoned_holds=1))

    async def _roll_back(self, job: Job, intent: Intent) -> str:
        """Says how far it got."""
        self._store_intent(job, intent)
        try:
            await self._execute(job, intent, None)
        except HitlessError as error:
            log.warning("%s cannot be wholly undone: %s", job.what, error)
            await self.repair()
        forget_other_homes(self._state, homeless(intent), intent.targets)
        if not intent.targets and job.flows:  # the first release did not store where they came from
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
                feasible = replace(intent, targets=self._state.feasible(intent.targets))
                _, prepared = await self._attempts.plan(job, feasible)
                self._history.save(job)
            if await self._attempts.roll_out(job, intent, prepared):
                return await self.repair()  # of flows that it had to leave, or that were set up under a new drain
            prepared = None
        raise HitlessError("links or switches keep failing")

    async def _execute_repair(self, job: Job, intent: Intent) -> None:
        """A repair follows from the state, so it is neither stored nor rolled back."""
        intent, prepared = await self._attempts.plan(job, intent)
        self._history.enter(job, "running", job.message)
        try:
            if not await self._attempts.roll_out(job, intent, prepared):
                raise HitlessError("a link or switch of its new paths failed")
        except WriteError as error:
            if error.full:
                self._paths.note_full(error)
            raise
