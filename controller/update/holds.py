"""How long a hold must last, how much it will park, and how fast it may let that go."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.network.usage import Usage
from controller.plan.model import Path
from controller.update.step import Flush, LiveStep, applied, flushes
from topo.errors import HitlessError
from topo.lab.cables import queue_frames

HOLDS, SLOTS = 64, 1024  # of one switch, as in p4src/
LARGEST_HELD_BYTES = 1569
CONTROL_SECONDS = 0.05  # what a hold may last beyond the old path's delay: the flip's answer, the marker, the release
PATIENCE_SECONDS = 1.0  # beyond the longest that the old path can take, before a hold gives up by itself
FLOWS_A_WAVE = 2000  # keeps the stored step within what etcd takes
FRAME_MBITS = 1514 * 8e-6
SLOW_PPS = 100  # a slower flow cannot fill a delay queue on any real path
FIRST_BURST, LATER_BURSTS = 0.75, 0.25  # of the next link's queue
CATCH_UP = 0.1  # a release outruns its flow by at least this share of the link, so that it ends


class Pace(NamedTuple):
    """A release in bursts: `first` packets at once, and then `burst` more every so many `seconds`."""

    first: int
    burst: int
    seconds: float


def longest_transit(state: NetworkState, path: Path) -> float:
    """Seconds, if every queue on the way is full. Queues are taken to be as long as a lab's."""
    return state.delay(path) + sum(queue_frames(mbps) * FRAME_MBITS / mbps for _, mbps in state.capacities(path))


def patience(state: NetworkState, flush: Flush) -> float:
    return PATIENCE_SECONDS + 2 * longest_transit(state, flush.path)


def parked(state: NetworkState, flush: Flush, usage: Usage) -> tuple[float, float]:
    """How many inelastic packets a hold should expect, and how many of TCP.

    TCP fills the queues of its old path, but stops at its window, which a switch's slots nearly always exceed.
    """
    if not (flush.hold and usage.mbps):
        return 0.0, 0.0
    inelastic_pps = usage.pps * usage.inelastic_mbps / usage.mbps
    tcp = (usage.pps - inelastic_pps) * (longest_transit(state, flush.path) + CONTROL_SECONDS)
    return inelastic_pps * (state.delay(flush.path) + CONTROL_SECONDS), min(tcp, SLOTS)


def check_room(state: NetworkState, flow: Flow, usage: Usage, steps: Sequence[LiveStep]) -> None:
    """Refuses a flow whose inelastic traffic alone is certain to overflow a delay queue."""
    if usage.pps < SLOW_PPS:
        return
    certain = usage._replace(inelastic_mbps=min(usage.inelastic_mbps, usage.certain_mbps))
    for step in steps:
        changes = step.rules.get(flow.key, {})
        for flush in flushes(flow, changes) if step.use_markers else ():
            if (need := parked(state, flush, certain)[0]) > SLOTS:
                raise HitlessError(
                    f"{state.flow_label(flow.key)} is too fast to move in order: {flush.path[-1]} would have"
                    f" to park about {need:.0f} packets, and has room for {SLOTS}"
                )
        flow = flow.changed(applied(flow.rules, changes), None)


def waves(state: NetworkState, step: LiveStep, usage: Mapping[FlowKey, Usage]) -> Iterator[LiveStep]:
    """Splits a step, by flow, so that no switch is asked to hold more than it can. Any split is as safe."""
    found: list[tuple[list[FlowKey], Counter[str], Counter[str]]] = []  # flows; holds and slots, by switch
    for key in step.flows:
        holds: Counter[str] = Counter()
        slots: Counter[str] = Counter()
        for flush in flushes(state.flows[key], step.rules.get(key, {})) if step.use_markers else ():
            if flush.hold:
                holds[flush.path[-1]] += 1
                slots[flush.path[-1]] += math.ceil(sum(parked(state, flush, usage[key])))
        for keys, all_holds, all_slots in found:
            if len(keys) < FLOWS_A_WAVE and all(
                all_holds[at] + holds[at] <= HOLDS and all_slots[at] + slots[at] <= SLOTS for at in holds
            ):
                keys.append(key)
                all_holds.update(holds)
                all_slots.update(slots)
                break
        else:
            found.append(([key], holds, slots))
    return (step.only(keys, seed=state.random.getrandbits(62) + 1) for keys, _, _ in found)


class Onward(NamedTuple):
    """The way of what one hold releases."""

    usage: Usage
    links: list[tuple[tuple[str, str], float]]  # those that have a capacity, with it


def paces(releases: Sequence[Onward], load: Mapping[tuple[str, str], float]) -> list[Pace | None]:
    """For holds that open together, so that what they release fits the queues ahead of them. None is no limit."""
    sharing = Counter(hop for release in releases for hop, _ in release.links)
    found: list[Pace | None] = []
    for usage, links in releases:
        if not links:
            found.append(None)
            continue
        frames = min(queue_frames(mbps) / sharing[hop] for hop, mbps in links)
        spare = min(max(mbps - load.get(hop, 0.0), CATCH_UP * mbps) / sharing[hop] for hop, mbps in links)
        burst = math.ceil(LATER_BURSTS * frames)
        packet_mbits = usage.mbps / usage.pps if usage.pps else FRAME_MBITS
        found.append(Pace(math.ceil(FIRST_BURST * frames), burst, burst * packet_mbits / (usage.mbps + spare)))
    return found


def load_ahead(state: NetworkState, stats: FlowStats) -> dict[tuple[str, str], float]:
    """The Mb/s on each direction of each link, and on the links to hosts that have a capacity."""
    load = stats.link_mbps()
    for key, flow in state.flows.items() if state.host_capacity else ():
        load[_to_host(flow)] = load.get(_to_host(flow), 0.0) + stats.usage(key).mbps
    return load


def _to_host(flow: Flow) -> tuple[str, str]:
    return flow.dst.switch, f"port {flow.dst.port}"


def onward(state: NetworkState, flow: Flow, join: str, usage: Usage) -> Onward:
    """`flow` is on its new path."""
    rest = flow.path[flow.path.index(join) :] if join in flow.path else (join,)
    links = state.capacities(rest)
    if mbps := state.host_capacity.get((flow.dst.switch, flow.dst.port)):
        links.append((_to_host(flow), mbps))
    return Onward(usage, links)
