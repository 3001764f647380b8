"""Describes live flows to the planner, and has every plan verified before it may run."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.plan import model
from controller.plan.model import Limit, Path, Plan, Update, Write
from controller.plan.planner import make_plan, scheduler_names
from controller.plan.untag import untag
from controller.plan.verify import Verdict, verify
from controller.plan.walks import walk
from controller.update.step import LiveStep
from topo.errors import HitlessError, unknown
from topo.graph import Link

NO_ROOM = 1e-6  # the capacity of a link that flows may leave but not take


@dataclass(frozen=True)
class Options:
    scheduler: str = "auto"
    per_packet: bool = False
    dry_run: bool = False

    def __post_init__(self) -> None:
        if self.scheduler not in scheduler_names():
            raise unknown("scheduler", self.scheduler, scheduler_names())


@dataclass
class Request:
    """Where flows should go, and how. `rates`, `capacities` and `table_sizes` overrule what the controller knows."""

    targets: dict[FlowKey, Path]
    options: Options = field(default_factory=Options)
    rates: Mapping[FlowKey, float] = field(default_factory=dict)
    capacities: Mapping[tuple[str, ...], float | None] = field(default_factory=dict)
    table_sizes: Mapping[str, int] = field(default_factory=dict)
    absent: Mapping[FlowKey, Flow] = field(default_factory=dict)  # to be installed first, if the plan passes
    avoid: tuple[str, ...] = ()  # a switch or link that is about to be drained
    optional: bool = False  # if the flows cannot be moved, go on without moving them
    unlimited: bool = False  # a repair would rather congest a link than leave a flow cut
    begin: Callable[[], None] = lambda: None  # called once the plan is accepted
    abandon: Callable[[], None] = lambda: None  # called if it then fails


@dataclass
class Prepared:
    plan: Plan
    steps: list[LiveStep]


class Planning:
    def __init__(self, state: NetworkState, stats: FlowStats) -> None:
        self._state = state
        self._stats = stats

    def usable_links(self, avoid: tuple[str, ...] = ()) -> list[Link]:
        state, closed = self._state, {*self._state.drains, avoid}
        return [
            Link(link.a, link.b, state.capacity.get((link.a, link.b)), link.delay_ms)
            for link in state.all_links()
            if state.neighbours[link.a].get(link.b) == link
            and state.working(link.a, link.b)
            and closed.isdisjoint([(link.a,), (link.b,), (link.a, link.b)])
        ]

    def describe(self, request: Request) -> tuple[Update, dict[str, FlowKey]]:
        """The update, with the other flows as load, and the live flow that each of its names stands for."""
        state = self._state
        sizes = {name: device.table_size for name, device in state.inventory.switches.items() if device.table_size}
        sizes = {} if request.unlimited else sizes | dict(request.table_sizes)
        flows, keys = [], {}
        for key, flow in {**request.absent, **state.flows}.items():
            mbps = request.rates.get(key, self._stats.usage(key).mbps if key in state.flows else 0.0)
            if key in request.targets or ((mbps or sizes) and state.intact(flow.path)):
                name = state.flow_label(key)
                flows.append(model.Flow(name, flow.path, request.targets.get(key, flow.path), mbps))
                keys[name] = key
        links = {(link.a, link.b): link for link in self.usable_links(request.avoid)}
        for described in flows:
            for hop in [*pairwise(described.old), *pairwise(described.new)]:
                a, b = sorted(hop)
                if (a, b) not in links:
                    links[a, b] = Link(a, b, state.capacity.get((a, b)) if state.working(a, b) else NO_ROOM)
        if request.unlimited:
            links = {ends: replace(link, mbps=None) for ends, link in links.items()}
        for ends in request.capacities.keys() & links.keys():
            links[ends[0], ends[1]] = replace(links[ends[0], ends[1]], mbps=request.capacities[ends])
        return Update(tuple(flows), tuple(links.values()), sizes), keys

    async def prepare(self, request: Request) -> Prepared:
        """Raises HitlessError for a plan that may not run."""
        update, keys = self.describe(request)
        plan = await asyncio.to_thread(_verified_plan, update, request.options.scheduler, request.options.per_packet)
        return Prepared(plan, [LiveStep.of(step, keys, request.options.scheduler != "oneshot") for step in plan.steps])

    def tidy(self, flows: Collection[Flow]) -> Prepared:
        """Takes flows that an update left half-way to the plain rules of the path that each is on."""
        keys = {self._state.flow_label(flow.key): flow.key for flow in flows}
        named = dict(zip(keys, flows, strict=True))
        stages = zip(*(_tidy(name, flow) for name, flow in named.items()), strict=True)
        steps = [step for stage in stages if (step := [write for writes in stage for write in writes])]
        update = Update(tuple(model.Flow(name, flow.path, flow.path) for name, flow in named.items()))
        verdict = verify(update, steps, {name: flow.rules for name, flow in named.items()})
        _insist("tidying up", verdict)
        return Prepared(Plan("tidy", steps, 0, verdict.guarantees), [LiveStep.of(step, keys) for step in steps])


def _tidy(name: str, flow: Flow) -> Iterable[list[Write | Limit]]:
    """Four steps: drop what is off the path, add untagged rules, stop tagging, drop the tagged rules."""
    used = {node: flow.rules[node] for node in list(walk(flow.rules, (flow.path[0], 0), flow.dst.switch))[:-1]}
    lift = [Limit(name, None)] if flow.limit_mbps is not None else []
    yield [*(Write(name, switch, None, tag) for switch, tag in flow.rules if (switch, tag) not in used), *lift]
    yield [Write(name, switch, to) for (switch, tag), (to, _) in used.items() if tag]
    yield [Write(name, switch, to) for (switch, tag), (to, new_tag) in used.items() if new_tag and not tag]
    yield [Write(name, switch, None, tag) for switch, tag in used if tag]


def _verified_plan(update: Update, scheduler: str, per_packet: bool) -> Plan:
    plan, verdict = make_plan(update, scheduler, per_packet)
    if scheduler == "oneshot":
        return plan
    _insist(f"the plan of {scheduler}", verdict)
    if ending := untag(update, plan):
        plan = replace(plan, steps=[*plan.steps, *ending])
        _insist(f"the plan of {scheduler}", verify(update, plan.steps))
    return plan


def _insist(what: str, verdict: Verdict) -> None:
    if not verdict.safe:
        more = f" (and {len(verdict.failures) - 1} more)" if len(verdict.failures) > 1 else ""
        raise HitlessError(f"{what} is not safe, so nothing was changed: {verdict.failures[0]}{more}")
