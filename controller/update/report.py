"""An update as its user sees it, which is a `Job`. A job's `Report` is the only source of its guarantees.

One is listed if the verifier has proved it for every plan that the job ran, and nothing has voided it since.
"""

import asyncio
import json
import logging
import time
from collections.abc import Awaitable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import islice
from typing import Any, Literal

from controller import clock
from controller.metrics import Metrics
from controller.network.cables import switches_of
from controller.network.model import FlowKey, Place
from controller.network.state import GOAL, NetworkState, places_of
from controller.plan.files import plan_to_json
from controller.plan.model import Path
from controller.plan.validate import misses
from controller.plan.verdict import GUARANTEES
from controller.store.base import Record
from controller.update.holds import LARGEST_HELD_BYTES
from controller.update.intent import Intent
from controller.update.planner import Refusal
from controller.update.planning import Prepared
from controller.update.timeline import MOST_STORED, Timeline, size
from controller.update.turn import Result
from topo.errors import HitlessError

log = logging.getLogger(__name__)

NAMED_FLOWS = 5  # in a message
HARM = "so some packets may be reordered or lost"
UNSTORED = "the state cannot be stored at present, so a restart may forget this update or take it up again"
# A failure drops packets, and a bypass takes them over links that were not planned. But it skips no switch.
VOIDED_BY_FAILURE = ("blackhole-free", "congestion-free", "in-order", "per-packet")

HISTORY = 100
TIMELINES = 5 * MOST_STORED  # the size of all that are stored together

JobState = Literal["queued", "running", "done", "planned", "refused", "failed"]


@dataclass
class Job:
    id: str
    kind: str
    what: str
    state: JobState = "queued"
    message: str = ""
    submitted: float = field(default_factory=time.time)
    scheduler: str = "auto"
    guarantees: list[str] = field(default_factory=list)
    flows: int = 0
    step: int = 0
    steps: int = 0
    rounds: int = 0
    writes: int = 0
    held: int = 0
    seconds: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def over(self) -> bool:
        return self.state not in ("queued", "running")

    def note(self, remark: str) -> None:
        if remark not in self.message:
            self.message = f"{self.message}; {remark}" if self.message else remark


class History:
    """The last updates of all controllers are stored. This one's also keep their plans and timelines, in memory."""

    def __init__(self, state: NetworkState, prefix: str) -> None:
        """The `prefix` of its ids tells this controller's jobs from those of others."""
        self._state = state
        self._prefix = prefix
        self._own: dict[str, tuple[Job, asyncio.Event]] = {}
        self._timelines: dict[str, Timeline] = {}
        self._count = 0

    def new(self, kind: str, what: str) -> Job:
        numbers = (key.removeprefix(self._prefix) for key in self._state.records["job"] if key.startswith(self._prefix))
        self._count = 1 + max([self._count, *(int(number) for number in numbers if number.isdigit())])
        # Jobs are sorted by this time, so it must not go back when the wall clock does.
        submitted = max([time.time(), *(record["submitted"] + 1e-6 for record in self.all()[-1:])])
        return self._adopt(Job(f"{self._prefix}{self._count}", kind, what, submitted=submitted))

    def resume(self, id: str) -> Job:
        """Takes over a job that was running when its controller stopped."""
        record: Record = self._state.records["job"].get(id) or {"id": id, "kind": "recovery", "what": "recovery"}
        return self._adopt(replace(Job(**record), state="running"))

    def enter(self, job: Job, state: JobState, message: str) -> None:
        """The only place where a job's state changes."""
        job.state, job.message = state, message
        if job.over and job.id in self._own:
            self._own[job.id][1].set()

    def _adopt(self, job: Job) -> Job:
        self._own[job.id] = job, asyncio.Event()
        for old in [key for key, (other, _) in self._own.items() if other.over][:-HISTORY]:
            del self._own[old]
            self._timelines.pop(old, None)
        return job

    def save(self, job: Job) -> None:
        state = self._state
        state.save(("job", job.id), _summary(job))
        for record in self.all()[:-HISTORY]:
            state.save(("job", record["id"]), None)
            if record["id"] in state.records["timeline"]:
                state.save(("timeline", record["id"]), None)

    def follow(self, job: Job, timeline: Timeline) -> None:
        self._timelines[job.id] = timeline

    def save_timeline(self, job: Job) -> None:
        """Once, at its end. The oldest timelines make room for it."""
        state, record = self._state, self._timelines[job.id].record(self._state, MOST_STORED)
        state.save(("timeline", job.id), record | {"size": size(record["flows"])})
        stored = state.records["timeline"]
        excess = sum(each["size"] for each in stored.values()) - TIMELINES
        for id in [each["id"] for each in self.all() if each["id"] in stored] if excess > 0 else ():
            if excess > 0 and id != job.id:
                excess -= stored[id]["size"]
                state.save(("timeline", id), None)

    def timeline(self, job: Job) -> Record:
        """Raises HitlessError if there is none."""
        if job.id in self._timelines:
            record = self._timelines[job.id].record(self._state)
        elif stored := self._state.record(("timeline", job.id)):
            record = {name: value for name, value in stored.items() if name != "size"}
        elif job.state == "queued":
            raise HitlessError(f"update {job.id} has not begun")
        elif job.id in self._own:
            raise HitlessError(f"update {job.id} has no timeline, since it was a dry run or was refused")
        elif job.over:
            raise HitlessError(f"the timeline of update {job.id} is no longer kept")
        else:
            raise HitlessError(f"update {job.id} is not run by this controller; its timeline comes when it has ended")
        return {"update": job.id, "what": job.what, "state": job.state, "message": job.message, **record}

    def all(self) -> list[Record]:
        stored = self._state.records["job"]
        waiting = {key: _summary(job) for key, (job, _) in self._own.items() if not job.over}
        return sorted((stored | waiting).values(), key=lambda record: record["submitted"])

    async def get(self, id: str, wait: float | None = 0) -> Job | None:
        """Waits up to `wait` seconds for the job to end."""
        if id not in self._own:
            record = self._state.records["job"].get(id)
            return Job(**record) if record else None
        job, ended = self._own[id]
        if not ended.is_set() and wait != 0:
            waiter = asyncio.ensure_future(ended.wait())
            await asyncio.wait([waiter], timeout=wait)
            waiter.cancel()
        return job


def _summary(job: Job) -> Record:
    details = {name: value for name, value in job.details.items() if not isinstance(value, dict | list)}
    return asdict(Job(**{**vars(job), "details": details}))


class Report:
    def __init__(
        self, job: Job, state: NetworkState, history: History, metrics: Metrics, failures: Record | None = None
    ) -> None:
        """`failures` are the state's counts of them as the job began, if that was under another controller."""
        self.job = job
        self.failures: Mapping[str, Record] = dict(state.records["failures"]) if failures is None else failures
        self._state = state
        self._history = history
        self._metrics = metrics
        self._proved = set(job.guarantees) if job.steps else None  # None until a plan has moved something
        self._voided = set(GUARANTEES).difference(job.guarantees) if job.steps else set()
        self._places: set[Place] = set()  # that the traffic which it moves may cross
        self._were_up: set[str] = set()
        self.timeline = Timeline()

    def resume(self, intent: Intent, timeline: Timeline) -> None:
        """Takes up an intent whose controller has stopped. The `timeline` has the steps that were repeated."""
        self.timeline = timeline
        self.job.note("finished after its controller had stopped")
        self.watch([*intent.origins.values(), *intent.targets.values()])
        timeline.resume(intent, self._state.flow_label)

    def watch(self, paths: Iterable[Path]) -> None:
        state = self._state
        for path in set(paths):
            if state.switches.keys() >= set(switches_of(path)):
                self._places.update(places_of(path, path), places_of(way := state.travelled(path), way))
                self._were_up.update(at for at in switches_of(way) if state.switches[at].state != "down")

    def void(self, guarantees: Iterable[str], why: str = "") -> None:
        self._voided.update(guarantees)
        self.job.guarantees = [name for name in self.job.guarantees if name not in self._voided]
        if why:
            self.job.note(why)

    def add_plan(self, intent: Intent, prepared: Prepared) -> None:
        job, plan, snapshot = self.job, prepared.plan, prepared.snapshot
        proved = set(plan.guarantees)
        if self._proved is not None:
            # A plan lists `waypoints` only if its own flows have some; one that fails them voids it below.
            both = proved & self._proved | (proved | self._proved) & {"waypoints"}
            proved = self._proved = both if plan.rounds or any(plan.steps) else self._proved
        elif plan.rounds or any(plan.steps):
            self._proved = proved
        job.guarantees = [name for name in GUARANTEES if name in proved - self._voided]
        job.steps = job.step + len(plan.steps)
        moves = [
            (name, flow, prepared.targets[flow.key])
            for name, flow in snapshot.flows.items()
            if flow.key in prepared.targets
        ]
        self.watch([*(path for _, flow, new in moves for path in (flow.path, new)), *prepared.hops])
        self.timeline.add_plan()
        for name, flow in snapshot.flows.items():
            if flow_steps := prepared.flow_steps.get(flow.key):
                new = prepared.targets.get(flow.key, flow.path) if flow_steps[0].step.admit is None else flow.path
                self.timeline.add_flow(flow.key, name, flow.path, new, intent.is_rollback)
        passed = (at for _, flow, new in moves if new != flow.path for at in (*flow.path, *new))
        if self._state.prioritising and not self._state.prioritising.isdisjoint(passed):
            why = "your P4 chooses among priority queues, in which a marker can overtake its flow's packets"
            self.void(["in-order", "blackhole-free"], why)
        for name, flow, new in moves if snapshot.waypoints else ():
            stops = snapshot.waypoints.get(flow.key, ())
            if fault := misses(flow.path, stops):
                self.void(["waypoints"], f"until it has moved, {name} {fault}")
            elif fault := misses(new, stops):
                self.void(["waypoints"], f"traffic that leaves {name} then {fault}")
        if snapshot.waypoints and "waypoints" not in plan.guarantees:
            self.void(["waypoints"])
        if not intent.is_rollback:
            listed = [
                {"flow": name, "old": switches_of(flow.path), "new": switches_of(new)}
                | {"old_cables": self._state.exits(flow.path), "new_cables": self._state.exits(new)}
                for name, flow, new in moves
                if new != flow.path
            ]
            self._add_details(prepared, listed)

    def _add_details(self, prepared: Prepared, moves: list[Record]) -> None:
        job, plan = self.job, prepared.plan
        job.flows, job.rounds = max(job.flows, len(moves)), job.rounds + plan.rounds
        slowed = sorted(prepared.slowed.items(), key=lambda item: item[1][1] - item[1][0])
        if moves or not job.details.get("moves"):
            job.details |= {
                "plan": plan_to_json(plan),
                "moves": moves,
                "slowed": [{"flow": name, "before_mbps": was, "after_mbps": will} for name, (was, will) in slowed],
            }
        if slowed:
            named = [f"{name} from about {_about(was)} to {_about(will)} Mb/s" for name, (was, will) in slowed]
            more = f" and {len(slowed) - NAMED_FLOWS} more flows" if len(slowed) > NAMED_FLOWS else ""
            job.note(f"TCP will slow down: {', '.join(named[:NAMED_FLOWS])}{more}")
        if prepared.congestion:
            job.note(f"it goes ahead although {prepared.congestion}")

    def add_result(self, result: Result, writes: int = 0) -> None:
        self.job.writes += writes
        if result.held:
            self.job.held += result.held
            self._metrics.held.inc(result.held)
        for switch in sorted(result.unsure):
            self.void(GUARANTEES, f"{switch} may have carried out a write that it did not answer, {HARM}")
        if result.met_jumbo_frames:
            why = f"a switch cannot hold frames of over {LARGEST_HELD_BYTES:,} bytes, so their order was not kept"
            self.void(["in-order"], why)
        elif result.holds_given_up or result.unheard:
            lost = ["blackhole-free"] if result.unheard else []
            self.void(["in-order", *lost], f"a hold overflowed, timed out or was lost, or a marker was, {HARM}")
        if (result.unsure or result.holds_given_up or result.unheard) and self.job.id in self._state.records["job"]:
            self._history.save(self.job)  # so that a crash does not bring the guarantees back

    def add_gone(self, keys: Iterable[FlowKey]) -> None:
        for key in islice(keys, NAMED_FLOWS):
            self.void(VOIDED_BY_FAILURE, f"a host of {self._state.flow_label(key)} moved or went meanwhile, {HARM}")

    async def _add_failures(self) -> None:
        """Those on its flows' paths since it began. A switch that has only lost its connection gets time to return."""
        state = self._state
        away = sorted(at for at in self._were_up if state.switches[at].state == "down")
        if self.job.kind != "repair":  # the next repair must not wait
            await asyncio.gather(*map(state.returns, away))
        for key, count in state.records["failures"].items():
            if count != self.failures.get(key) and (place := tuple(json.loads(key))) in self._places:
                what = f"link {'-'.join(place)} failed" if len(place) > 1 else f"{place[0]} restarted"
                self.void(VOIDED_BY_FAILURE, f"{what} meanwhile, {HARM}")
        for switch in away:
            if state.switches[switch].state == "down":
                self.void(VOIDED_BY_FAILURE, f"{switch} stopped answering, {HARM}")

    # How it ends

    async def rehearse(self, work: Awaitable[None]) -> None:
        self._history.enter(self.job, *await self._outcome(work, "planned"))

    async def see_through(self, work: Awaitable[None]) -> None:
        """The end of a stored intent is stored before it is shown, so that no restart can contradict it."""
        state, job, started = self._state, self.job, clock.now()
        self._history.follow(job, self.timeline)
        ended, message = await self._outcome(work, "done")
        job.seconds = clock.now() - started
        self.timeline.close()
        self._history.save_timeline(job)
        self._history.save(replace(job, state=ended, message=message))
        if (state.record(GOAL) or {}).get("job") == job.id:
            state.save(GOAL, None)
            try:
                await state.store.flush()
            except HitlessError:
                message = f"{message}; {UNSTORED}" if message else UNSTORED
                self._history.save(replace(job, state=ended, message=message))
        self._history.enter(job, ended, message)
        self._metrics.updates.labels(job.kind, job.state).inc()
        self._metrics.update_seconds.observe(job.seconds)
        summary = f"flows {job.flows}, {job.seconds * 1000:.0f} ms" if job.state == "done" else job.message
        log.log(logging.WARNING if job.state == "failed" else logging.INFO, "%s: %s, %s", job.what, job.state, summary)

    async def _outcome(self, work: Awaitable[None], success: JobState) -> tuple[JobState, str]:
        job, failure = self.job, None
        try:
            await work
        except HitlessError as error:
            failure = error
        except Exception as error:
            log.exception("%s met a fault in the controller", job.what)
            self.void(GUARANTEES)
            return "failed", f"the controller met a fault, which its log describes: {error!r}"
        if job.state == "running":
            await self._add_failures()
        if failure is None:
            return success, job.message
        harm = (note for note in job.message.split("; ") if note.endswith(HARM))  # its other notes are true no more
        began = job.state == "running" and not isinstance(failure, Refusal)
        return "failed" if began else "refused", "; ".join([str(failure), *harm])


def _about(mbps: float) -> str:
    return f"{float(f'{mbps:.2g}'):g}"
