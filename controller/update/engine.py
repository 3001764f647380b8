"""The engine, which alone changes a packet's path. It plans, verifies, stores and runs one update at a time.

    queued ──> refused                      there is no plan that may run
       ├─────> planned                      a dry run
       └─────> running ──> done
                  └──────> failed           after rolling back as far as it could

A failure is repaired at once, also beside an update that is running.
"""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable, Container, Sequence
from dataclasses import replace
from itertools import chain

from controller import timing
from controller.metrics import Metrics
from controller.network.cables import switches_of
from controller.network.model import Flow, FlowKey, Place
from controller.network.state import GOAL, NetworkState, wish_name
from controller.network.stats import FlowStats
from controller.p4rt.switch import WriteError
from controller.plan.files import update_to_json
from controller.plan.model import Path, Plan
from controller.plan.planner import name_of, own_name, scheduler_names
from controller.setup.install import Installer
from controller.setup.paths import Paths
from controller.store.base import Name, Record
from controller.tasks import Tasks
from controller.update import classes, drains, upgrade
from controller.update.holds import HoldPool
from controller.update.intent import Intent, Options
from controller.update.own_plans import Asked, Question, ask
from controller.update.placement import place
from controller.update.planner import Planner, Refusal
from controller.update.planning import Prepared
from controller.update.report import History, Job, Report
from controller.update.rollout import Rollout, repeat_step
from controller.update.survey import Survey
from controller.update.timeline import Timeline
from controller.update.turn import Turns
from topo.errors import HitlessError

log = logging.getLogger(__name__)

MAX_QUEUED = 64
MAX_REPLANS = 10
BY_AUTO = "it was interrupted, and auto planned the rest"

Source = Callable[[Job], Awaitable[Intent]]  # asked when the job's turn comes


class Engine:
    def __init__(
        self,
        state: NetworkState,
        paths: Paths,
        stats: FlowStats,
        installer: Installer,
        turns: Turns,
        history: History,
        metrics: Metrics,
        tasks: Tasks,
        cleared: Callable[[Place], Awaitable[list[str]]],
    ) -> None:
        """`cleared` waits for bypasses and multicast to leave what has been drained, and names what has not."""
        self._state = state
        self._paths = paths
        self._stats = stats
        self._installer = installer
        self._turns = turns
        self._history = history
        self._metrics = metrics
        self._tasks = tasks
        self._cleared = cleared
        self.planner = Planner(state, stats, installer)
        self.survey = Survey(state, paths, installer.running)
        self._pool = HoldPool(state, stats)
        self.queued = 0
        self._questions: dict[str, Question] = {}  # by the id of the job that asked
        self._rehearsal = asyncio.Lock()  # dry runs take turns, and so leave threads for planning repairs

    # Updates that users ask for

    def submit(self, kind: str, what: str, source: Source, dry_run: bool = False) -> Job:
        if self.queued >= MAX_QUEUED:
            raise HitlessError(f"{MAX_QUEUED} updates are waiting already; try again when they are done")
        job = self._history.new(kind, what)
        self.queued += 1
        self._tasks.spawn(self._serve(job, source, dry_run))
        return job

    def answer(self, asked: Job, plan: Plan, dry_run: bool) -> Job:
        """Submits the plan that a caller's own scheduler has made for what a job with `own_plan` `asked`."""
        if (question := self._questions.get(asked.id)) is None:
            raise HitlessError(f"update {asked.id} waits for no plan here; order the change again with `own_plan`")

        async def source(job: Job) -> Intent:
            job.message, job.details = question.message, dict(question.details)
            return question.answered(plan, dry_run)

        job = self.submit(asked.kind, asked.what, source, dry_run)
        job.scheduler = own_name(plan.scheduler)
        if not dry_run:
            del self._questions[asked.id]
        return job

    async def _serve(self, job: Job, source: Source, dry_run: bool) -> None:
        try:
            if dry_run:
                async with self._rehearsal:
                    report = self._report(job)
                    await report.rehearse(self._rehearse(report, source))
            else:
                async with self._state.store.exclusive():
                    await self.catch_up()
                    await self.run(job, source)
        except HitlessError as error:
            if not job.over:
                self._history.enter(job, "refused", str(error))
        finally:
            if not job.over:
                later = "; the next to run will take this update up again" if job.state == "running" else ""
                self._history.enter(job, "failed", f"the controller stopped, or met a fault{later}")
            self.queued -= 1
            self._state.news.tell()

    def _report(self, job: Job, failures: Record | None = None) -> Report:
        return Report(job, self._state, self._history, self._metrics, failures)

    async def _rehearse(self, report: Report, source: Source) -> None:
        job, intent = report.job, self._with_overlaps(await source(report.job))
        job.scheduler = name_of(intent.options.scheduler)
        if intent.options.own_plan:
            return await self._ask(job, intent)
        if any(flow.match and flow.path != intent.targets.get(flow.key) for flow in intent.new_flows):
            job.note("a class is measured only once it is split off, so its rate is not known")
        await self._plan(report, intent)
        return None

    async def _ask(self, job: Job, intent: Intent) -> None:
        """Plans as far as a scheduler would be called, and puts the update that it would get into the job."""
        question = Question(self._state, intent, job.message, job.details)
        try:
            await self.planner.plan(replace(intent, options=replace(intent.options, dry_run=True)).under(ask))
        except Asked as asked:
            question.update, job.details["update"] = asked.update, update_to_json(asked.update)
        except Refusal:
            if not intent.optional:
                raise
        self._questions = dict([*self._questions.items(), (job.id, question)][-MAX_QUEUED:])

    def _with_overlaps(self, intent: Intent) -> Intent:
        hand_over = self.planner.hand_over(intent)
        return replace(intent, new_flows=(*intent.new_flows, *hand_over.lacking())) if hand_over else intent

    async def _add(self, flows: Sequence[Flow]) -> None:
        if errors := await self._installer.add(list(flows)):
            raise errors[0]
        for flow in flows:
            if flow.match and flow.match.shared:
                self._edit(wish_name(flow.key), classes.wish_of(self._state, flow)._asdict())

    async def run(self, job: Job, source: Source) -> None:
        """The caller holds the store's lock, and has caught up."""
        report = self._report(job)
        await report.see_through(self._run(report, source))

    async def _run(self, report: Report, source: Source) -> None:
        state, installer, job = self._state, self._installer, report.job
        intent = self._with_overlaps(await source(job))
        job.scheduler = name_of(intent.options.scheduler)
        prepared = await self._plan(report, intent)
        if any(flow.key in state.flows or flow.key in installer.running for flow in intent.new_flows):
            raise Refusal("a flow of this update was set up while it was being planned; try again")
        if stuck := next(
            (key for key in prepared.flow_steps if key in state.flows and not state.flows[key].settled), None
        ):
            raise Refusal(f"{state.flow_label(stuck)} waits for a switch to answer, and cannot move until then")
        await self._add(intent.new_flows)
        limited = any(link.mbps for link in prepared.snapshot.links.values())
        keys = {*prepared.targets, intent.split, intent.rejoin}
        moving = {key: path for key, path in intent.targets.items() if key in keys}
        intent = replace(
            intent,
            targets=moving,
            new_flows=(),
            origins={key: state.flows[key].path for key in moving if key in state.flows},
            measured={key: usage for key, usage in prepared.snapshot.usage.items() if limited and usage.mbps},
        )
        self._history.enter(job, "running", job.message)
        self._store(report, intent)
        self._history.save(job)  # after its intent, so that a stored job which is running can always be resumed
        await self._follow(report, intent, prepared)

    def _store(self, report: Report, intent: Intent) -> None:
        """The edits come last: a controller that finds the intent without them makes them again."""
        self._state.save(GOAL, {"job": report.job.id, "failures": report.failures, **intent.record()})
        for name, _, record in intent.edits:
            self._edit(name, record)

    def _edit(self, name: Name, record: Record | None) -> None:
        """A wish that is not kept ends with its flow, which a host that moves may have taken away meanwhile."""
        if name[0] == "home" and record and not record["kept"]:
            record = record if self._state.has_ends(tuple(json.loads(name[1])), record["path"]) else None
        self._state.save(name, record)

    async def _follow(self, report: Report, intent: Intent, prepared: Prepared | None) -> None:
        """Follows a stored intent to its targets, or else rolls it back and raises the reason."""
        state = self._state
        if intent.is_rollback:
            raise HitlessError(f"it had failed before its controller stopped; {await self._roll_back(report, intent)}")
        try:
            if prepared:
                await state.store.flush()
            await self._execute(report, intent, prepared)
            report.add_gone(
                key for key, path in intent.targets.items() if key != intent.rejoin and not state.has_ends(key, path)
            )
            missed = [] if intent.avoid or intent.optional or intent.rejoin else self._elsewhere(intent)
            if missed and intent.split and not state.is_kept(intent.split):
                raise HitlessError(self._cannot_take(missed))
            if intent.avoid:
                await self._clear(report.job, intent.avoid)
        except HitlessError as error:
            refused = isinstance(error, Refusal) and not report.job.rounds  # a class was only split off and measured
            undone = await self._roll_back(report, intent.rollback())
            raise (Refusal if refused else HitlessError)(f"{error}; {undone}") from None
        if missed:  # the other flows stay where they have gone
            later = "; it is kept there, and moves once that path works" if state.is_kept(missed[0]) else ""
            unmoved = {wish_name(key) for key in missed if not state.is_kept(key)}
            for name, before, _ in intent.edits:
                if name in unmoved:
                    self._edit(name, before)
            raise HitlessError(self._cannot_take(missed) + later)

    async def _clear(self, job: Job, place: Place) -> None:
        """A drain ends when nothing crosses its place. Flows may have been set up across it while it began."""
        remarks = await self._cleared(place)
        await self._installer.finished(self._state.crossing(place))
        await self._repair()
        for remark in remarks + drains.left_behind(self._state, place):
            job.note(remark)

    def _cannot_take(self, missed: list[FlowKey]) -> str:
        more = f" and {len(missed) - 1} more" if len(missed) > 1 else ""
        return f"a link or switch failed, so {self._state.flow_label(missed[0])}{more} cannot take the new path"

    async def _roll_back(self, report: Report, intent: Intent) -> str:
        """Says how far it got."""
        self._store(report, intent)
        pieces: list[Flow] = []
        try:
            await self._execute(report, intent, None)
        except HitlessError as error:
            log.warning("%s cannot be wholly undone: %s", report.job.what, error)
            pieces = self._pieces(intent)
            await self._repair()
        if intent.rejoin and any(piece.admitted for piece in pieces):
            return "the class stays split off until it is released"
        if any(piece.admitted for piece in pieces[:-1]):
            return "the class stays split off, in several flows, until it is released"
        if intent.split and not ((flow := self._state.flows.get(intent.split)) and flow.admitted):
            return "the class has been rejoined all the same"
        if report.job.flows and not (intent.targets or intent.split):  # format 1 did not store their origins
            return "its flows stay where they are"
        away = len(self._elsewhere(intent))
        return f"{away} of {len(intent.targets)} flows stay on other paths" if away else "its flows are where they were"

    def _elsewhere(self, intent: Intent) -> list[FlowKey]:
        state = self._state
        return [
            key for key, path in intent.targets.items() if state.has_ends(key, path) and state.flows[key].path != path
        ]

    # Plans

    async def _execute(self, report: Report, intent: Intent, prepared: Prepared | None) -> None:
        """`prepared` is its first plan. Each failure in the network is repaired, and the rest planned anew."""
        state, replans, more, followed = self._state, 0, True, True
        while more:
            if prepared is None:
                await self._repair(moving := self._moving(intent))
                paths = [*intent.targets.values(), *(state.flows[key].path for key in moving & state.flows.keys())]
                switches = sorted(state.switches.keys() & chain(*paths))
                await asyncio.gather(*(state.returns(at) for at in switches if not state.responsive(at)))
                await self._add(self._with_overlaps(intent).new_flows)
                try:
                    prepared = await self._plan(report, replace(intent, targets=state.feasible(intent.targets)))
                except Refusal as error:
                    raise error if followed else Refusal(f"the network changed during the update: {error}") from None
                self._history.save(report.job)
            followed = await self._roll_out(report, intent, prepared, self._moving(intent))
            replans += bool(prepared.targets or not followed)
            more, prepared = not followed or bool(prepared.flow_steps and (intent.split or intent.rejoin)), None
            if not followed and callable(intent.options.scheduler):  # whose plan was made for the network as it was
                intent = intent.under("auto")
                report.job.note(BY_AUTO)
            if more and replans == MAX_REPLANS:
                raise HitlessError("links or switches keep failing")
        await self._repair()  # of flows that it had to leave, or that were set up under a new drain

    def _pieces(self, intent: Intent) -> list[Flow]:
        """The class that it splits off or releases, after that class's overlaps."""
        flow = self._state.flows.get(intent.split or intent.rejoin or (0, 0))
        return [*classes.overlaps(self._state, flow), flow] if flow else []

    def _moving(self, intent: Intent) -> set[FlowKey]:
        return {*intent.targets, *(piece.key for piece in self._pieces(intent))}

    async def _plan(self, report: Report, intent: Intent) -> Prepared:
        try:
            prepared = await self.planner.plan(intent)
        except Refusal as error:
            if not intent.optional:
                raise
            report.job.note(f"flows stay where they are for now: {error}")
            prepared = await self.planner.plan(replace(intent, targets={}))
        if report.job.rounds and prepared.plan.rounds and (intent.split or intent.rejoin):
            report.void(["per-packet"])  # some packets take the path on which the class is handed over
        report.add_plan(intent, prepared)
        return prepared

    async def _roll_out(self, report: Report, intent: Intent, prepared: Prepared, moving: Container[FlowKey]) -> bool:
        """False if it stopped because the network changed. Raises the first write that failed."""
        state, version = self._state, prepared.snapshot.version
        for key in prepared.flow_steps.keys() & state.flows.keys() - state.wishes.keys():
            state.save(wish_name(key), state.wish(key)._asdict())  # until now its path has said what its home is
        rollout = Rollout(state, self._turns, self._pool, self._tasks, intent, prepared, report)
        running = asyncio.ensure_future(rollout.run())
        running.add_done_callback(lambda _: state.news.tell())
        try:
            while not running.done():
                if version == state.version:
                    await state.news.wait()
                    continue
                version = state.version
                if self._disturbed(intent, prepared, moving):
                    rollout.stop()
                    if not intent.best_effort:
                        await asyncio.sleep(0)  # flows that only waited to clean up end their steps
                        await self._repair(moving)  # of the flows that are not in a step
        finally:
            running.cancel()
        if isinstance(error := running.exception(), WriteError) and error.full:
            self._paths.note_full(error)
        await running
        for key, flow_steps in prepared.flow_steps.items() if intent.split or intent.rejoin else ():
            flow = state.flows.get(key)
            if flow and flow_steps[0].step.admit is not None and (flow.admitted or state.has_capacities):
                await self._stats.measure_anew([flow, *classes.partners(state, flow)])
        return not rollout.stopped

    def _disturbed(self, intent: Intent, prepared: Prepared, moving: Container[FlowKey]) -> bool:
        """Whether a path that the plan needs has broken, or some flow is cut and can be repaired."""
        state, needed = self._state, prepared.targets.values()
        if intent.best_effort:  # it waits for no switch that is away, so it would leave gaps in such a path
            return not all(map(state.ready, needed))
        if not (all(map(state.intact, needed)) and all(state.working(*hop) for hop in prepared.hops)):
            return True
        return any(not state.intact(state.flows[key].path) for key in self.survey.look(moving).misplaced)

    # Recovery and repair

    @property
    def interrupted(self) -> bool:
        """Whether an intent or a step is stored. To the holder of the lock, that means that its controller died."""
        return bool(self._state.record(GOAL) or self._state.stepping or upgrade.is_due(self._state))

    async def catch_up(self) -> None:
        """Finishes what a controller that died has left: each flow's step once more, then a new plan for the rest."""
        state = self._state
        if self.interrupted:
            upgrade.finish(state)
            await state.news.until(
                lambda: all(s.state != "connecting" for s in state.switches.values()), timing.RECOVERY
            )
            timeline = Timeline(after_a_crash=True)
            steps = (repeat_step(state, self._turns, key, timeline) for key in sorted(state.stepping))
            results = await asyncio.gather(*steps)
            if goal := state.record(GOAL):
                report, intent = self._report(self._history.resume(goal["job"]), goal["failures"]), Intent.load(goal)
                report.resume(intent, timeline)
                if report.job.scheduler not in scheduler_names() and not intent.is_rollback:
                    report.job.note(BY_AUTO)
                for result in results:
                    report.add_result(result)
                self._store(report, intent)
                await report.see_through(self._follow(report, intent, None))
        await self._repair()

    async def _repair(self, moving: Container[FlowKey] = ()) -> None:
        """Mends what the survey finds, beside an update that is `moving` these flows. What fails is put off."""
        state, survey = self._state, self.survey
        while (found := survey.look(moving)).damage:
            if await self._tagged_flows_get_a_switch_back(found.misplaced):
                continue
            full, version = len(self._paths.full), state.version
            await self._installer.remove(found.stale)
            if found.misplaced:
                await self._stats.refresh(())  # gets a rate for each flow that has none
            if targets := self.place(found.misplaced):
                report = self._report(self._history.new("repair", "repair"))
                await report.see_through(self._mend(report, targets))
            if targets := {key: flow.path for key in found.untidy if (flow := state.flows.get(key))}:
                try:
                    await self._mend(self._report(Job("", "tidy", "tidying up")), targets)
                except HitlessError as error:
                    log.warning("cannot tidy up after an update yet: %s", error)
            # Otherwise there is a full table, or a new failure, to go round.
            if len(self._paths.full) <= full and version == state.version:
                left = survey.look(moving)
                survey.put_off({*found.misplaced, *found.untidy} & {*left.misplaced, *left.untidy})
                return

    def place(self, keys: list[FlowKey]) -> dict[FlowKey, Path]:
        state = self._state
        targets = place(state, self._paths, self._stats.usage, [key for key in keys if key in state.flows])
        return {key: path for key, path in targets.items() if state.ready(path)}

    async def _tagged_flows_get_a_switch_back(self, keys: list[FlowKey]) -> bool:
        """A repair first untags a flow, which cuts it at a switch that has only lost its connection. So it waits."""
        state = self._state
        tagged = [state.flows[key] for key in keys if any(tag for _, tag in state.flows[key].rules)]
        away = sorted({at for flow in tagged for at in switches_of(flow.path) if state.switches[at].state == "down"})
        return any(await asyncio.gather(*map(state.returns, away))) if away else False

    async def _mend(self, report: Report, targets: dict[FlowKey, Path]) -> None:
        """A repair follows from the state, so it is not rolled back. It would rather congest a link than cut a flow."""
        intent = Intent(targets, Options(allow_congestion=True), best_effort=True)
        prepared = await self._plan(report, intent)
        self._history.enter(report.job, "running", report.job.message)
        if not await self._roll_out(report, intent, prepared, targets):
            raise HitlessError("a link or switch of its new paths failed")
