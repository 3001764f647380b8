"""What a job tells its user. This is the only source of its guarantees.

One is listed if the verifier has proved it for every plan that the job ran, and nothing has voided it since.
"""

import asyncio
import json
from collections.abc import Iterable, Mapping

from controller.metrics import Metrics
from controller.network.model import Place
from controller.network.state import NetworkState, places_of
from controller.plan.files import plan_to_json
from controller.plan.model import Path
from controller.plan.validate import misses
from controller.plan.verdict import GUARANTEES
from controller.store.base import Record
from controller.update.holds import LARGEST_HELD_BYTES
from controller.update.intent import Intent
from controller.update.job import History, Job
from controller.update.planning import Prepared
from controller.update.turn import Result

NAMED_FLOWS = 5  # in a message
HARM = "so some packets may be reordered or lost"
# A failure drops packets, and a bypass takes them over links that were not planned. But it skips no switch.
VOIDED_BY_FAILURE = ("blackhole-free", "congestion-free", "in-order", "per-packet")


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
        self._voided: set[str] = set()
        self._places: set[Place] = set()  # that the traffic which it moves may cross
        self._were_up: set[str] = set()

    def watch(self, paths: Iterable[Path]) -> None:
        state = self._state
        for path in set(paths):
            if state.switches.keys() >= set(path):
                self._places.update(places_of(path, path), places_of(way := state.travelled(path), way))
                self._were_up.update(at for at in way if state.switches[at].state != "down")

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
        for name, flow, new in moves if snapshot.waypoints else ():
            stops = snapshot.waypoints.get(flow.key, ())
            if fault := misses(flow.path, stops):
                self.void(["waypoints"], f"until it has moved, {name} {fault}")
            elif fault := misses(new, stops):
                self.void(["waypoints"], f"traffic that leaves {name} then {fault}")
            elif stops and "waypoints" not in plan.guarantees:
                self.void(["waypoints"])
        if not intent.is_rollback:
            listed = [{"flow": name, "old": flow.path, "new": new} for name, flow, new in moves if new != flow.path]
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

    async def add_failures(self) -> None:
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

    def cause(self, error: Exception) -> str:
        """The message of a job that fails. Of its notes, only those on harm are still true."""
        return "; ".join([str(error), *(note for note in self.job.message.split("; ") if note.endswith(HARM))])


def _about(mbps: float) -> str:
    return f"{float(f'{mbps:.2g}'):g}"
