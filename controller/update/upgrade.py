"""Reads the records of formats 1 and 2 that differ from today's: steps, drains and the stored intent."""

import json
from dataclasses import replace
from typing import Any

from controller.network.model import Flow, FlowKey, Wish
from controller.network.state import GOAL, NetworkState, drain_name, wish_name
from controller.network.step import Step, applied, flushes, load_changes
from controller.store.base import Record
from controller.update.intent import Intent

FORMAT_1_STEP = ("update", "step")
HOLD_TIMEOUT = 2.0  # seconds; neither format stored a hold's own


def flow_record(record: Record) -> Record:
    """Format 2 stored the rules that a step prepares apart from the flow's, and no markers."""
    if "step" not in record:
        return record
    rules, limit, use_markers, prepared, seed, cells = record["step"]
    flow = Flow.load(record)
    flow = replace(flow, rules=applied(flow.rules, load_changes(prepared)))
    return _in_step(flow, Step(load_changes(rules), limit and (limit[0],)), use_markers, seed, cells).record()


def begin(state: NetworkState) -> None:
    """Format 1 stored one step for all flows, and numbered secrets and holds through them all in order.

    This must come before any switch is brought into line, and stores nothing, since another controller may be at work.
    """
    if not (record := state.record(FORMAT_1_STEP)):
        return
    changes: dict[FlowKey, list[Any]] = {}
    for key, *change in record["rules"]:
        changes.setdefault(tuple(key), []).append(change)
    limits, seed, used = {tuple(key): (mbps,) for key, mbps in record["limits"]}, record["seed"], dict[str, int]()
    for key in sorted((changes.keys() | limits.keys()) & state.flows.keys()):
        flow, step, cells = state.flows[key], Step(load_changes(changes.get(key, [])), limits.get(key)), []
        found = flushes(key, (flow.src.switch, flow.dst.switch), flow.rules, step.rules) if record["careful"] else ()
        for join in step._replace(flushes=found).joins:
            cells.append(used.get(join, 0))
            used[join] = cells[-1] + 1
        state.load(("flow", json.dumps(key)), _in_step(flow, step, record["careful"], seed, cells).record())
        seed += len(found)


def _in_step(flow: Flow, step: Step, use_markers: bool, seed: int, cells: list[int]) -> Flow:
    found, free = flushes(flow.key, (flow.src.switch, flow.dst.switch), flow.rules, step.rules), iter(cells)
    numbered = (
        flush._replace(secret=seed + number, cell=next(free) if flush.hold else 0, timeout=HOLD_TIMEOUT)
        for number, flush in enumerate(found if use_markers else ())
    )
    return replace(flow, step=step._replace(flushes=tuple(numbered), phase="due"))


def is_due(state: NetworkState) -> bool:
    return any(state.drains.values()) or FORMAT_1_STEP[1] in state.records[FORMAT_1_STEP[0]]


def finish(state: NetworkState) -> None:
    """Stores all this anew. The caller holds the store's lock."""
    if state.record(FORMAT_1_STEP):
        for key in sorted(state.stepping):
            state.set_step(key, state.flows[key].step)
        state.save(FORMAT_1_STEP, None)
    goal = state.record(GOAL)
    old_goal = goal if goal and "failures" not in goal else {}
    edited = [record for name, *both in old_goal.get("edits", ()) if name[0] == "drain" for record in both if record]
    # Each drain listed the paths from which it had displaced flows. The earliest of a flow's is its home.
    for record in [*state.drains.values(), *edited]:
        for key, path in record.get("displaced", ()):
            if (key := tuple(key)) in state.flows and key not in state.wishes:
                state.save(wish_name(key), Wish(tuple(path))._asdict())
    for place in [place for place, record in state.drains.items() if record]:
        state.save(drain_name(place), {})
    if old_goal:
        state.save(GOAL, _goal(state, old_goal))


def _goal(state: NetworkState, old: Record) -> Record:
    """Format 1 has only `targets`, `per_packet` and `undoing`. In format 2 a move left its flows with no wish."""
    goal: Record = Intent({}).record() | old | {"failures": {}}
    split, rejoin = (next(iter(old.get(name, ())), None) for name in ("split_off", "rejoins"))
    goal["split"], goal["rejoin"] = (None, split) if old["undoing"] else (split, rejoin)
    edits = {tuple(name): both for name, *both in goal["edits"]}
    is_move = not any(name[0] == "drain" for name in edits) and (old["undoing"] or "edits" in old or not state.drains)
    origins = {tuple(key): path for key, path in goal["origins"]}
    for key, path in ((tuple(key), tuple(path)) for key, path in old["targets"] if is_move):
        before, after = edits.get(wish_name(key), (None, None))
        if key in state.flows and (wish_name(key) in edits or key not in state.wishes):
            before = before or Wish(tuple(origins.get(key, path)))._asdict()
            edits[wish_name(key)] = [before, after or Wish(path)._asdict()]
    plain = {name: [each and {} for each in both] if name[0] == "drain" else both for name, both in edits.items()}
    return goal | {"edits": [(name, *both) for name, both in plain.items()]}
