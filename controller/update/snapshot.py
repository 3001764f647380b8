"""The network as one plan needs to know it, copied so that planning can run in a thread while the state changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain, pairwise

from controller.network.model import Flow, FlowKey, Place
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.network.usage import FRAME_MBITS, Usage
from controller.plan.model import Path
from controller.update.intent import Intent
from topo.graph import Link

NO_ROOM = 1e-6  # the capacity of a link that flows may leave but not take


@dataclass(frozen=True)
class Snapshot:
    version: int
    flows: Mapping[str, Flow]  # by name: those that are to move, and those that load links or tables
    usage: Mapping[FlowKey, Usage]  # of those; a rate that the intent gives counts as certain, and as inelastic
    waypoints: Mapping[FlowKey, Path]  # of the flows that are to move, if they have any
    links: Mapping[Place, Link]  # those that a plan may use, and those that these flows are on
    table_sizes: Mapping[str, int]
    rates_known: bool  # and paths, for every flow that crosses a link with a capacity


def usable_links(state: NetworkState, avoid: Place = ()) -> list[Link]:
    closed = {*state.drains, avoid}
    return [
        Link(link.a, link.b, state.capacity.get((link.a, link.b)), link.delay_ms)
        for link in state.all_links()
        if state.neighbours[link.a].get(link.b) == link
        and state.working(link.a, link.b)
        and closed.isdisjoint([(link.a,), (link.b,), (link.a, link.b)])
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
