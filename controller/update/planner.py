"""Gets a verified plan for an intent, from a snapshot of the network as it is now."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise

from controller.network.model import Flow, Place
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.network.usage import FRAME_MBITS, Usage
from controller.setup.install import Installer
from controller.update import classes, holds, own_plans
from controller.update.intent import Intent, Options
from controller.update.planning import NO_ROOM, FlowStep, Prepared, Snapshot, prepare
from topo.errors import HitlessError
from topo.graph import Link


class Refusal(HitlessError):
    """There is no plan that may run."""


class Planner:
    def __init__(self, state: NetworkState, stats: FlowStats, installer: Installer) -> None:
        self._state = state
        self._stats = stats
        self._installer = installer

    async def plan(self, intent: Intent) -> Prepared:
        """A class that is split off or released takes several plans, of which this is the next. The last is empty."""
        try:
            hand_over = self.hand_over(intent)
            if hand_over is None:
                return await self.moves(intent)
            flow = hand_over.pieces[-1]
            await self._installer.finished([(flow.src.ip, flow.dst.ip)])
            return await self._next_of(self.hand_over(intent) or hand_over, intent)
        except HitlessError as error:
            raise Refusal(str(error)) from None

    async def moves(self, intent: Intent) -> Prepared:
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
                raise Refusal(f"the new path of {state.describe(flows[key])} crosses a link or switch that is down")
        intent = replace(intent, targets=targets)
        plan = prepare if isinstance(intent.options.scheduler, str) else own_plans.prepare_own
        return await self._checked(intent, partial(plan, intent, take_snapshot(state, self._stats, intent)))

    def hand_over(self, intent: Intent) -> classes.HandOver | None:
        key = intent.split or intent.rejoin
        flow = key and (self._state.flows.get(key) or next((f for f in intent.new_flows if f.key == key), None))
        return classes.HandOver(self._state, flow, bool(intent.split), intent.new_flows) if flow else None

    async def _next_of(self, hand_over: classes.HandOver, intent: Intent) -> Prepared:
        state, flow = self._state, hand_over.pieces[-1]
        for each in (flow, *hand_over.partners) if flow.admitted != bool(intent.split) else ():
            if not (state.is_current(each) and (each is flow or (each.settled and state.ready(each.path)))):
                raise Refusal(f"{state.describe(each)} has a host, link or switch that is away")
        target = intent.targets.get(flow.key, flow.path)
        work = hand_over.moves(target) if intent.options.dry_run else hand_over.next(target)
        if isinstance(work, Flow):
            return await self._relabel(work, intent)
        if not intent.options.dry_run and work != hand_over.moves(target, lambda piece: piece.admitted):
            intent = intent.under("auto")  # these only make up for a repair, and are not what the user asked for
        heirs = hand_over.heirs() if intent.rejoin and not intent.is_rollback else {}
        stops = {key: state.waypoints(heir.key) for key, heir in heirs.items()}
        if intent.split and flow.key in intent.waypoints:
            stops = dict.fromkeys(work, intent.waypoints[flow.key])
        # Traffic that is only given back may load its old path as it did before.
        options = replace(intent.options, allow_congestion=intent.options.allow_congestion or intent.is_rollback)
        return await self.moves(replace(intent, targets=work, options=options, waypoints={**intent.waypoints, **stops}))

    async def _relabel(self, flow: Flow, intent: Intent) -> Prepared:
        """No packet changes its path, so this is the plan that moves nothing, with one step more."""
        intent = replace(intent, options=Options(allow_congestion=True), targets={})
        snapshot = take_snapshot(self._state, self._stats, replace(intent, targets={flow.key: flow.path}, waypoints={}))
        idle = await self._checked(intent, partial(prepare, intent, replace(snapshot, waypoints={})))
        flow_step = FlowStep(0, classes.relabel(flow), turns=True, only_adds=False)
        return replace(idle, plan=replace(idle.plan, steps=[[]]), flow_steps={flow.key: [flow_step]}, after=None)

    async def _checked(self, intent: Intent, plan: Callable[[], Prepared]) -> Prepared:
        try:
            prepared = await asyncio.to_thread(plan)
            for key, flow_steps in () if intent.best_effort else prepared.flow_steps.items():
                holds.check_room(
                    self._state, prepared.snapshot.usage[key], [flow_step.step for flow_step in flow_steps]
                )
        except HitlessError as error:
            raise Refusal(str(error)) from None
        return prepared


def usable_links(state: NetworkState, avoid: Place = ()) -> list[Link]:
    closed = {*state.drains, avoid}
    return [
        Link(link.a, link.b, state.capacity.get((link.a, link.b)), link.delay_ms)
        for link in state.all_links()
        if state.link(link.a, link.b) == link  # a further cable comes with the paths that name it
        and state.works(link)
        and closed.isdisjoint([(link.a,), (link.b,), (link.a, link.b), link.place])
    ]


def take_snapshot(state: NetworkState, stats: FlowStats, intent: Intent) -> Snapshot:
    sizes = {name: device.table_size for name, device in state.inventory.switches.items() if device.table_size}
    sizes |= intent.table_sizes
    flows, usages, rates_known = {}, {}, True
    for key, flow in ({flow.key: flow for flow in intent.new_flows} | state.flows).items():
        # A new flow has no traffic yet, but a new class will have a share of its parent's.
        unseen = None if flow.match else Usage()
        usage = (stats.measured(key) or intent.measured.get(key)) if key in state.flows else unseen
        if (mbps := intent.rates.get(key)) is not None:
            pps = max(usage.pps if usage else 0.0, mbps / FRAME_MBITS)
            usage = Usage(pps=pps, mbps=mbps, inelastic_mbps=mbps, certain_mbps=mbps)
        if usage is None:
            rates_known &= not (state.has_capacities and state.intact(flow.path))
            usage = Usage()
        # A repair may be planned while another update has a flow on two paths.
        rates_known &= not (flow.step and usage.mbps and state.has_capacities)
        if key in intent.targets or usage.mbps or sizes:  # a flow that is cut may come back at any moment
            flows[state.describe(flow)], usages[key] = flow, usage
    links: dict[Place, Link] = {(link.a, link.b): link for link in usable_links(state, intent.avoid)}
    paths = [*(flow.path for flow in flows.values()), *intent.targets.values()]
    for a, b in map(sorted, dict.fromkeys(chain.from_iterable(map(pairwise, paths)))):
        if (a, b) not in links:
            links[a, b] = Link(a, b, state.capacity.get((a, b)) if state.working(a, b) else NO_ROOM)
    for ends in intent.capacities.keys() & links.keys():
        if links[ends].mbps != NO_ROOM:
            links[ends] = Link(ends[0], ends[1], intent.capacities[ends], links[ends].delay_ms)
    waypoints = {key: stops for key in intent.targets if (stops := intent.waypoints.get(key, state.waypoints(key)))}
    return Snapshot(state.version, flows, usages, waypoints, links, sizes, rates_known)
