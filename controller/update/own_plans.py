"""Plans that a caller's own scheduler makes, so that the controller runs no code that it is sent.

A first update changes nothing, and ends with a `Question`: what a scheduler would be asked now. The caller answers with
steps, and those are a second update, which is verified against the network as it is then. Nothing is locked in between.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NoReturn

from controller.network.cables import cable_of
from controller.network.model import FlowKey
from controller.network.state import NetworkState
from controller.network.step import Changes, applied
from controller.plan.model import Flow, Limit, Plan, Steps, Update, Write
from controller.plan.planner import collect, name_of
from controller.plan.verify import verify
from controller.plan.walks import resting_rules, walk
from controller.update.intent import Intent
from controller.update.planning import NO_ROOM, Prepared, Snapshot, prepare
from topo.errors import HitlessError


class Asked(Exception):
    """Ends the planning of a first update."""

    def __init__(self, update: Update) -> None:
        self.update = update


def ask(update: Update) -> NoReturn:
    """Stands in for the caller's scheduler."""
    raise Asked(update)


class _Answer:
    def __init__(self, plan: Plan, asked: Update | None) -> None:
        self.__name__, self.steps, self.asked = plan.scheduler, plan.steps, asked

    def __call__(self, update: Update) -> Steps:
        return self.steps


class Question:
    def __init__(self, state: NetworkState, intent: Intent, message: str, details: dict[str, object]) -> None:
        """`message` and `details` are what making the intent has put into the report."""
        self.intent = intent
        self.message = message
        # A rebalance reckons its duration from a plan of `auto`, which promises nothing for another.
        self.details = {name: value for name, value in details.items() if name != "promised_seconds"}
        self.update: Update | None = None  # stays so if no flow has to move
        self._state = state
        self._version = state.version
        self._facts = self._facts_now()

    def answered(self, plan: Plan, dry_run: bool) -> Intent:
        """Raises HitlessError if the network has changed under the plan."""
        if self._state.version != self._version:
            raise HitlessError(_stale(plan.scheduler, "a link, a switch or a drain"))
        for key, facts in self._facts_now().items():
            if facts != self._facts[key]:
                raise HitlessError(_stale(plan.scheduler, self._state.flow_label(key)))
        options = replace(self.intent.options, scheduler=_Answer(plan, self.update), dry_run=dry_run, own_plan=False)
        return replace(self.intent, options=options, optional=self.intent.optional and self.update is None)

    def _facts_now(self) -> dict[FlowKey, object]:
        """What the intent rests on, for each of its flows."""
        state, intent = self._state, self.intent
        keys = [*intent.targets, *(flow.key for flow in intent.new_flows), *filter(None, (intent.split, intent.rejoin))]
        keys += [tuple(json.loads(key)) for (kind, key), _, _ in intent.edits if kind == "home"]
        flows = {key: state.flows.get(key) for key in keys}
        return {
            key: (flow and (flow.src, flow.dst, flow.path, flow.admitted), state.wishes.get(key))
            for key, flow in flows.items()
        }


def _stale(scheduler: str, what: str) -> str:
    return f"the plan of {scheduler} is stale, since {what} changed while it was being made; try again"


class _Unusable(Exception):
    """Refuses a plan outright. After a HitlessError, planning would go on under other assumptions about the rates."""


@dataclass
class _Confined:
    """Refuses what is safe on paper, but not in a running network. Only moving flows are rolled back, for example."""

    intent: Intent
    snapshot: Snapshot
    first: Update | None = None  # that it was called with

    def __post_init__(self) -> None:
        self.__name__ = name_of(self.intent.options.scheduler)

    def __call__(self, update: Update) -> Steps:
        name, scheduler, self.first = self.__name__, self.intent.options.scheduler, self.first or update
        if not (moving := {flow.name: flow for flow in update.flows if flow.old != flow.new}):
            return []
        assert callable(scheduler)
        try:
            steps = collect(name, scheduler(update))
        except HitlessError as error:
            raise _Unusable(error) from None
        dead = [{link.a, link.b} for link in self.snapshot.links.values() if link.mbps == NO_ROOM]
        for write in (write for step in steps for write in step):
            if (flow := moving.get(write.flow)) is None:
                raise _Unusable(f"the plan of {name} changes {write.flow}, which this update does not move")
            if isinstance(write, Limit) or write.next is None:
                continue
            into, out_of = cable_of(write.next), cable_of(write.switch)
            if (into and into.near[0] != write.switch) or (out_of and out_of.far[0] != write.next):
                raise _Unusable(f"the plan of {name} sends {write.flow} over {write}, against the cable's direction")
            if {write.switch, write.next} in dead and (write.switch, write.next) not in pairwise(flow.old):
                raise _Unusable(f"the plan of {name} sends {write.flow} over {write}, a link that is down")
        if twice := _passed_twice(moving, steps):
            raise _Unusable(
                f"the plan of {name} takes {twice[0]} through {twice[1]} twice, where its order would be lost"
            )
        return steps


def _passed_twice(flows: Mapping[str, Flow], steps: Steps) -> tuple[str, str] | None:
    """A flow, and a switch that it passes with two tags after some step."""
    tagged = {write.flow for step in steps for write in step if isinstance(write, Write) and write.set_tag}
    rules = {name: resting_rules(flows[name].old) for name in tagged}
    for step in steps:
        changes = defaultdict[str, Changes](dict)
        for write in step:
            if isinstance(write, Write) and write.flow in tagged:
                changes[write.flow][write.switch, write.tag] = write.target
        for name, own in changes.items():
            rules[name], path = applied(rules[name], own), flows[name].old
            [(switch, times)] = Counter(at for at, _ in walk(rules[name], (path[0], 0), path[-1])).most_common(1)
            if times > 1:
                return name, switch
    return None


def prepare_own(intent: Intent, snapshot: Snapshot) -> Prepared:
    """Like `prepare`, for a scheduler that is a function."""
    scheduler, confined = intent.options.scheduler, _Confined(intent, snapshot)
    try:
        return prepare(intent.under(confined), snapshot)
    except _Unusable as error:
        raise HitlessError(str(error)) from None
    except HitlessError as error:
        if isinstance(scheduler, _Answer) and scheduler.asked and confined.first:
            was_safe, is_safe = (verify(each, scheduler.steps).safe for each in (scheduler.asked, confined.first))
            if was_safe and not is_safe:
                raise HitlessError(f"{_stale(scheduler.__name__, 'the traffic')} ({error})") from None
        raise
