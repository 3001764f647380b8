"""Gets a verified plan for each stage of an intent, from a snapshot of the network as it is now."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise

from controller.network.model import FlowKey, Place
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.network.usage import FRAME_MBITS, Usage
from controller.setup.install import Installer
from controller.update import classes, holds, own_plans
from controller.update.intent import Intent
from controller.update.planning import NO_ROOM, Prepared, Snapshot, prepare, prepare_hand_over
from topo.errors import HitlessError
from topo.graph import Link

Stage = Callable[[Intent], Awaitable[Prepared]]


class Refusal(HitlessError):
    """There is no plan that may run."""


class Planner:
    def __init__(self, state: NetworkState, stats: FlowStats, installer: Installer) -> None:
        self._state = state
        self._stats = stats
        self._installer = installer

    def stages(self, intent: Intent) -> list[Stage]:
        """Each is planned when the one before has been carried out. One that is done already gets an empty plan."""
        split = [partial(self.hand_over, intent.split, True)] if intent.split else []
        return [*split, self.moves, *([partial(self.hand_over, intent.rejoin, False)] if intent.rejoin else [])]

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

    async def hand_over(self, key: FlowKey, admit: bool, intent: Intent) -> Prepared:
        """Of a class's traffic: to the class if it is to be `admit`ted, and otherwise to the flows that it overlaps."""
        state, flows = self._state, {flow.key: flow for flow in intent.new_flows} | self._state.flows
        if key not in flows or flows[key].admitted == admit:
            return await self.moves(replace(intent, targets={}))
        await self._installer.finished([(flows[key].src.ip, flows[key].dst.ip)])
        await self._stats.refresh([key, (flows[key].src.ip, flows[key].dst.ip)])
        others = classes.partners(state, flow := flows[key], intent.new_flows)
        for each in flow, *others:
            takes = (each is flow) == admit
            if not (state.is_current(each) and each.settled and (state.ready(each.path) or not takes)):
                raise Refusal(f"{state.describe(each)} has a host, link or switch that is away")
        # Traffic that is only given back may load its old path as it did before.
        options = replace(intent.options, allow_congestion=intent.options.allow_congestion or intent.is_rollback)
        involved = {each.key: each.path for each in (flow, *others)}
        intent = replace(intent, targets=involved, options=options, rates={key: 0.0} if admit else {})
        step, snapshot = classes.hand_over(state, flow, others), take_snapshot(state, self._stats, intent)
        try:
            cases = classes.worst_cases(flow, others)
            return await self._checked(intent, partial(prepare_hand_over, intent, snapshot, key, step, cases))
        except Refusal as error:
            names = ", ".join(state.describe(other) for other in others if other.path != flow.path)
            raise Refusal(f"{flow.match} may share all of its traffic with {names}, and then {error}") from None

    async def _checked(self, intent: Intent, plan: Callable[[], Prepared]) -> Prepared:
        try:
            prepared = await asyncio.to_thread(plan)
            for key, parts in () if intent.best_effort else prepared.parts.items():
                holds.check_room(self._state, prepared.snapshot.usage[key], [part.step for part in parts])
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
