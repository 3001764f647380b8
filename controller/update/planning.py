"""From an intent and a snapshot to a plan that the verifier has passed. Nothing here does I/O.

Measured rates are estimates, and TCP takes whatever it is left, so a plan is sought under several assumptions, from the
one that protects traffic most to the one that asks least. Whichever is taken, it claims `congestion-free` only if the
verifier finds it so at the full measured rates.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import NamedTuple

from controller.network.cables import along, cable_of, passing_on
from controller.network.model import Flow, FlowKey, Place
from controller.network.step import Changes, Step, applied, flushes
from controller.network.usage import Usage
from controller.plan import model
from controller.plan.dependencies import find_dependencies
from controller.plan.model import Dependencies, Limit, Path, Plan, Rules, Steps, Update, Write
from controller.plan.planner import collector_paused, make_steps
from controller.plan.resume import resume
from controller.plan.untag import untag
from controller.plan.validate import validate
from controller.plan.verdict import Verdict
from controller.plan.verify import verify
from controller.plan.waypoints import passed_by_both
from controller.update.elastic import tcp_shares
from controller.update.intent import Intent
from topo.errors import HitlessError
from topo.graph import Link

NO_ROOM = 1e-6  # the capacity of a link that flows may leave but not take
SLOWER = 0.85  # TCP that is left with less of its rate than this is mentioned
TRACE = 0.01  # traffic of less than this share of a flow's rate is not worth protecting from its TCP

Rates = Mapping[FlowKey, float]
FlowStepKey = tuple[FlowKey, int]


@dataclass(frozen=True)
class Snapshot:
    """The network as one plan needs to know it, copied so that planning can run in a thread."""

    version: int
    flows: Mapping[str, Flow]  # by name: those that are to move, and those that load links or tables
    usage: Mapping[FlowKey, Usage]  # of those; a rate that the intent gives counts as certain, and as inelastic
    waypoints: Mapping[FlowKey, Path]  # of the flows that are to move, if they have any
    links: Mapping[Place, Link]  # those that a plan may use, and those that these flows are on
    table_sizes: Mapping[str, int]
    rates_known: bool  # and paths, for every flow that crosses a link with a capacity


class FlowStep(NamedTuple):
    """One flow's changes in one step of a plan."""

    number: int  # of the plan's step, from 0
    step: Step
    turns: bool  # whether it changes what happens to packets
    only_adds: bool  # rules where the flow has none, which no packet can therefore reach


class _Verified(NamedTuple):
    plan: Plan
    after: Dependencies | None
    verdict: Verdict


@dataclass(frozen=True)
class Prepared:
    plan: Plan
    targets: Mapping[FlowKey, Path]  # of the flows that this plan moves, which may be fewer than were asked for
    flow_steps: Mapping[FlowKey, list[FlowStep]]
    after: (
        Mapping[FlowStepKey, list[FlowStepKey]] | None
    )  # what each flow step waits for; None if that is the whole step before
    snapshot: Snapshot
    slowed: Mapping[str, tuple[float, float]]  # by flow: the Mb/s of its TCP before and after
    congestion: str = ""  # why it would have been refused, if congestion had not been allowed

    @property
    def hops(self) -> set[tuple[str, str]]:
        """The links onto which it turns flows."""
        writes = (write for step in self.plan.steps for write in step if isinstance(write, Write))
        return {(write.switch, write.next) for write in writes if write.next}


@collector_paused()
def prepare(intent: Intent, snapshot: Snapshot) -> Prepared:
    """Raises HitlessError if no plan may run."""
    problem, congestion = _Problem(intent, snapshot), ""
    try:
        plan, after, _ = problem.plan_within_capacity()
    except HitlessError as error:
        (plan, after, _), congestion = problem.plan_with_congestion(), str(error)
        for cable in filter(None, map(cable_of, chain(*snapshot.links))):
            congestion = congestion.replace(f"{cable.near[0]}->{cable}", str(cable).replace(">", "->"))
        if not intent.options.allow_congestion:
            raise HitlessError(f"{congestion}; --allow-congestion goes ahead all the same") from None
    planned, plan = plan.steps, replace(plan, steps=_for_switches(plan.steps, snapshot.flows))
    keys = {name: flow.key for name, flow in snapshot.flows.items()}
    flow_steps = _flow_steps(plan.steps, planned, snapshot.flows, use_markers=intent.options.scheduler != "oneshot")
    waits = {(keys[a], i): [(keys[b], j) for b, j in earlier] for (a, i), earlier in (after or {}).items()}
    slowed = problem.slowed()
    return Prepared(plan, intent.targets, flow_steps, None if after is None else waits, snapshot, slowed, congestion)


def _for_switches(steps: Steps, flows: Mapping[str, Flow]) -> Steps:
    """A planner takes a cable for a switch, and gives it rules. The switch before it does what those say about tags."""
    cabled = {w.flow for step in steps for w in step if isinstance(w, Write) and cable_of(w.switch)}
    planned = {name: flows[name].rules for name in cabled}

    def real(rules: Rules) -> Rules:
        own = ((node, to) for node, to in rules.items() if not cable_of(node[0]))
        return {node: (to[0], rules.get(to, to)[1]) if cable_of(to[0]) else to for node, to in own}

    found = []
    for step in steps if cabled else ():
        writes, changes = [], defaultdict[str, Changes](dict)
        for write in step:
            if isinstance(write, Write) and write.flow in cabled:
                changes[write.flow][write.switch, write.tag] = write.target
            else:
                writes.append(write)
        for name, own in changes.items():
            before, planned[name] = real(planned[name]), {k: to for k, to in (planned[name] | own).items() if to}
            after = real(planned[name])
            for (switch, tag), to in (dict.fromkeys(before) | after).items():
                if to != before.get((switch, tag)):
                    writes.append(Write(name, switch, to and to[0], tag, to[1] if to and to[1] != tag else None))
        found.append(writes)
    return found if cabled else steps


def _flow_steps(
    steps: Steps, planned: Steps, flows: Mapping[str, Flow], use_markers: bool
) -> dict[FlowKey, list[FlowStep]]:
    """A flow has a step wherever one was `planned`, since others may wait for it, even if it was for a cable alone."""
    changes: dict[str, dict[int, Changes]] = {}
    limits: dict[tuple[str, int], tuple[float | None]] = {}
    for index, step in enumerate(steps):
        for write in planned[index]:
            changes.setdefault(write.flow, {}).setdefault(index, {})
        for write in step:
            own = changes[write.flow][index]
            if isinstance(write, Limit):
                limits[write.flow, index] = (write.mbps,)
            else:
                own[write.switch, write.tag] = write.target
    found: dict[FlowKey, list[FlowStep]] = defaultdict(list)
    for name, own_steps in changes.items():
        key, rules, ends = flows[name].key, flows[name].rules, (flows[name].src.switch, flows[name].dst.switch)
        for index, own in own_steps.items():
            rules = rules | passing_on(own.values())
            limit, markers = limits.get((name, index)), flushes(key, ends, rules, own) if use_markers else ()
            markers = tuple(
                each._replace(path=each.path[:-2] + along((each.path[-2], each.path[-1]))) for each in markers
            )
            only_adds = not limit and all(own.values()) and not any(map(rules.get, own))
            turns = bool(markers or limit or not use_markers)
            found[key].append(FlowStep(index, Step(own, limit, flushes=markers), turns, only_adds))
            rules = applied(rules, own)
    return dict(found)


class _Problem:
    def __init__(self, intent: Intent, snapshot: Snapshot) -> None:
        self._intent = intent
        self._snapshot = snapshot
        self._usage = usage = snapshot.usage
        self._links = tuple(snapshot.links.values())
        self._has_capacities = any(link.mbps not in (None, NO_ROOM) for link in self._links)
        old = {flow.key: flow.path for flow in snapshot.flows.values()}
        self._new: dict[FlowKey, Path] = old | dict(intent.targets)
        tcp = {key: each.tcp_mbps for key, each in usage.items() if each.tcp_mbps}
        # Flows that leave a dead link are not slowed by that.
        working = [link for link in self._links if link.mbps != NO_ROOM]
        self._tcp_before, self._tcp_after = (
            tcp_shares(working, paths, usage, tcp) if tcp else {} for paths in (old, self._new)
        )
        # An update that was interrupted leaves flows with more rules than their paths need, or throttled.
        moving = {
            name: flow for name, flow in snapshot.flows.items() if flow.key in intent.targets and not flow.settled
        }
        self._rules = {name: flow.rules for name, flow in moving.items()}
        self._limits = {name: flow.limit_mbps for name, flow in moving.items() if flow.limit_mbps is not None}

    def slowed(self) -> dict[str, tuple[float, float]]:
        rates = {
            name: (self._tcp_before[flow.key], self._tcp_after[flow.key])
            for name, flow in self._snapshot.flows.items()
            if flow.key in self._tcp_after
        }
        return {name: (before, after) for name, (before, after) in rates.items() if after < SLOWER * before}

    def plan_within_capacity(self) -> _Verified:
        """The first plan that throttles nothing but TCP; failing that, the first that passes."""
        links = tuple(replace(link, mbps=link.mbps and link.mbps * self._intent.overbooking) for link in self._links)
        throttling, refusal, tried = None, None, []
        for rates, counts_tcp in self._assumptions():
            if rates in tried:
                continue
            tried.append(rates)
            try:
                plan = self._plan(self._update(rates, links, self._snapshot.table_sizes))
            except HitlessError as error:
                refusal = refusal if counts_tcp else refusal or error
                continue
            if not self._cuts_inelastic_traffic(plan.plan):
                return plan
            throttling = throttling if counts_tcp else throttling or plan
        if throttling:
            return throttling
        raise refusal or HitlessError("no plan was found")

    def _assumptions(self) -> Iterator[tuple[Rates, bool]]:
        """Each flow's rate, and whether that counts its TCP."""
        usage = self._usage
        inelastic = {key: each.inelastic_mbps for key, each in usage.items()}
        # TCP's shares fill a link exactly, so a hair is taken off lest rounding overfill it.
        with_tcp = {key: mbps + self._tcp_after.get(key, 0.0) * (1 - 1e-6) for key, mbps in inelastic.items()}
        if with_tcp != inelastic and any(each.inelastic_mbps > TRACE * each.mbps for each in usage.values()):
            yield with_tcp, True
        yield inelastic, False
        yield {key: min(each.inelastic_mbps, each.certain_mbps) for key, each in usage.items()}, False

    def _cuts_inelastic_traffic(self, plan: Plan) -> bool:
        return any(
            write.mbps < self._usage[self._snapshot.flows[write.flow].key].inelastic_mbps
            for step in plan.steps
            for write in step
            if isinstance(write, Limit) and write.mbps is not None
        )

    def plan_with_congestion(self) -> _Verified:
        """Overloads only the links that the new paths do, if the scheduler can."""
        rates = {key: each.inelastic_mbps for key, each in self._usage.items()}
        needed: dict[tuple[str, str], float] = defaultdict(float)
        for key, path in self._new.items():
            for hop in pairwise(path):
                needed[hop] += rates[key]
        widened = tuple(
            replace(link, mbps=link.mbps and max(link.mbps, needed[link.a, link.b], needed[link.b, link.a]))
            for link in self._links
        )
        try:
            return self._plan(self._update(rates, widened, self._snapshot.table_sizes))
        except HitlessError:
            unlimited = tuple(replace(link, mbps=None) for link in self._links)
            # A repair would rather meet a full table, and go round it, than leave a flow cut.
            return self._plan(
                self._update(rates, unlimited, {} if self._intent.best_effort else self._snapshot.table_sizes)
            )

    def _update(self, rates: Rates, links: tuple[Link, ...], table_sizes: Mapping[str, int]) -> Update:
        flows = []
        for name, flow in self._snapshot.flows.items():
            stays_throttled = flow.limit_mbps is not None and name not in self._limits
            mbps = min(rates[flow.key], flow.limit_mbps or 0.0) if stays_throttled else rates[flow.key]
            new, asked = self._new[flow.key], self._snapshot.waypoints.get(flow.key)
            waypoints = passed_by_both(asked, flow.path, new) if asked else ()
            flows.append(model.Flow(name, flow.path, new, mbps, waypoints=waypoints))
        cables = frozenset(end for link in links for end in (link.a, link.b) if cable_of(end))
        return Update(tuple(flows), links, table_sizes, cables)

    def _plan(self, update: Update) -> _Verified:
        options, start, limits = self._intent.options, self._rules, self._limits
        throttled = [replace(f, mbps=min(f.mbps, limits[f.name])) if f.name in limits else f for f in update.flows]
        if limits:
            validate(update)
        name, steps = make_steps(replace(update, flows=tuple(throttled)), options.scheduler, options.per_packet)
        if name != "oneshot":
            steps += map(list, untag(update, steps))
        if start:
            steps = resume(update, steps, start, limits)

        def check(update: Update, by_dependencies: bool) -> _Verified:
            after = find_dependencies(update, steps, start, limits) if by_dependencies else None
            verdict = verify(update, steps, start, limits, per_packet=options.per_packet, after=after)
            return _Verified(Plan(name, steps, verdict.rounds, verdict.guarantees), after, verdict)

        # A plan that is safe even at the full measured rates keeps `congestion-free`. Others need only be safe as
        # planned: by their dependencies, or else step by step.
        full = {key: max(each.mbps, each.certain_mbps) for key, each in self._usage.items()}
        real = self._update(full, self._links, update.table_sizes) if self._has_capacities else update
        found = first = check(real, name == "auto")
        if not found.verdict.safe and real != update:
            found = check(update, name == "auto")
        if not found.verdict.safe and name == "auto":
            found = check(update, by_dependencies=False)
        if name != "oneshot":
            _insist(name, found.verdict)
        if not self._snapshot.rates_known or (real != update and "congestion-free" not in first.plan.guarantees):
            guarantees = tuple(each for each in found.plan.guarantees if each != "congestion-free")
            return found._replace(plan=replace(found.plan, guarantees=guarantees))
        return found


def _insist(scheduler: str, verdict: Verdict) -> None:
    if not verdict.safe:
        more = f" (and {len(verdict.failures) - 1} more)" if len(verdict.failures) > 1 else ""
        raise HitlessError(f"the plan of {scheduler} is not safe: {verdict.failures[0]}{more}")
