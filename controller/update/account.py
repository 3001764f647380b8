"""What a job tells its user of the plans that it ran. It claims a guarantee only if all of them kept it."""

import json
from collections.abc import Mapping
from itertools import pairwise

from controller.network.state import NetworkState
from controller.plan.files import plan_to_json
from controller.plan.validate import misses
from controller.store.base import Record
from controller.update.holds import LARGEST_HELD_BYTES
from controller.update.intent import Intent
from controller.update.job import Job
from controller.update.planning import Prepared
from controller.update.stepper import Tally

NAMED_FLOWS = 5  # in a message
HARM = "so some packets may be reordered or lost"


def add_plan(job: Job, intent: Intent, prepared: Prepared) -> None:
    plan, flows = prepared.plan, prepared.snapshot.flows
    if job.state == "queued":
        harmed = job.message.endswith(HARM)  # while a class was split off
        job.scheduler = plan.scheduler
        job.guarantees = [name for name in plan.guarantees if not (harmed and name == "in-order")]
    elif plan.steps:
        kept = plan.guarantees if prepared.snapshot.waypoints else (*plan.guarantees, "waypoints")
        job.guarantees = [name for name in job.guarantees if name in kept]
    for name, flow in flows.items() if prepared.snapshot.waypoints else ():
        if fault := misses(flow.path, prepared.snapshot.waypoints.get(flow.key, ())):
            job.note(f"until it has moved, {name} {fault}")
            job.guarantees = [each for each in job.guarantees if each != "waypoints"]
    job.steps = job.step + len(plan.steps)
    if intent.is_rollback:
        return
    moves = [
        {"flow": name, "old": flow.path, "new": intent.targets[flow.key]}
        for name, flow in flows.items()
        if intent.targets.get(flow.key, flow.path) != flow.path
    ]
    job.flows, job.rounds = max(job.flows, len(moves)), job.rounds + plan.rounds
    slowed = sorted(prepared.slowed.items(), key=lambda item: item[1][1] - item[1][0])
    job.details |= {
        "plan": plan_to_json(plan),
        "moves": moves,
        "slowed": [{"flow": name, "before_mbps": before, "after_mbps": after} for name, (before, after) in slowed],
    }
    if slowed:
        named = [
            f"{name} from about {_about(before)} to {_about(after)} Mb/s"
            for name, (before, after) in slowed[:NAMED_FLOWS]
        ]
        more = f" and {len(slowed) - NAMED_FLOWS} more flows" if len(slowed) > NAMED_FLOWS else ""
        job.note(f"TCP will slow down: {', '.join(named)}{more}")
    if prepared.congestion:
        job.note(f"it goes ahead although {prepared.congestion}")


def add_tally(job: Job, tally: Tally, writes: int = 0) -> None:
    job.writes += writes
    job.held += tally.held
    for switch in sorted({switch for switch, _ in tally.unsure}):
        job.note(f"{switch} may have carried out a write that it did not answer, {HARM}")
        job.guarantees = []
    if tally.abandoned_holds:
        if tally.met_jumbo_frames:
            job.note(f"a switch cannot hold frames of over {LARGEST_HELD_BYTES:,} bytes, so their order was not kept")
        else:
            job.note(f"a hold overflowed, timed out or was lost, {HARM}")
        job.guarantees = [name for name in job.guarantees if name != "in-order"]


def with_warnings(job: Job, cause: str) -> str:
    """The message of a job that fails. Of its notes, only those on harm are still true."""
    return "; ".join([cause, *(note for note in job.message.split("; ") if note.endswith(HARM))])


def failovers_met(job: Job, state: NetworkState, before: Mapping[str, Record]) -> str:
    """Names the links on its flows' paths whose count of failovers is no longer as it was `before`."""
    changed = (tuple(json.loads(end)) for end, now in state.records["failovers"].items() if before.get(end) != now)
    links = [state.links[end] for end in changed if end in state.links]
    paths = (move[side] for move in job.details.get("moves", ()) for side in ("old", "new")) if links else ()
    hops = {frozenset(hop) for path in paths for hop in pairwise(path)}
    met = ", ".join(str(link) for link in links if frozenset((link.a, link.b)) in hops)
    return met and f"link {met} failed over meanwhile, which may have lost or reordered packets"


def _about(mbps: float) -> str:
    return f"{float(f'{mbps:.2g}'):g}"
