"""From a topology and its traffic to the update that says where the flows are now."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

from controller.plan.model import Flow, Update
from controller.te.network import NO_LOAD, Network
from controller.te.pairs import cheapest_between
from topo.errors import InputError, unknown
from topo.graph import Demand, Link, Topology


def links_of(topology: Topology, assumed_mbps: float) -> tuple[Link, ...]:
    return tuple(
        Link(link.a, link.b, assumed_mbps if link.mbps is None else link.mbps, link.delay_ms) for link in topology.links
    )


def table_sizes(topology: Topology) -> dict[str, int]:
    return {name: switch.table_size for name, switch in topology.switches.items() if switch.table_size is not None}


def on_least_delay_paths(topology: Topology, demands: Iterable[Demand]) -> tuple[Flow, ...]:
    """A flow for each demand that puts traffic on a link. Several between the same switches stay apart."""
    network = Network(topology.links, topology.switches)
    flows = []
    taken: Counter[str] = Counter()
    routed = [demand for demand in demands if demand.mbps and demand.src != demand.dst]
    pairs = [(network.number[demand.src], network.number[demand.dst]) for demand in routed]
    ways = cheapest_between(network.exits, network.delay, pairs)
    for demand, pair in zip(routed, pairs, strict=True):
        if pair not in ways:
            raise InputError(f"{demand.origin or 'traffic'}: no path leads from {demand.src} to {demand.dst}")
        path = network.named(ways[pair][1])
        name = f"{demand.src}>{demand.dst}"
        taken[name] += 1
        name += f"#{taken[name]}" if taken[name] > 1 else ""
        flows.append(Flow(name, path, path, demand.mbps))
    return tuple(flows)


def check_paths(topology: Topology, flows: Sequence[Flow]) -> None:
    """Refuses flows from a file that do not lie in this topology."""
    linked = {ends for link in topology.links for ends in ((link.a, link.b), (link.b, link.a))}
    for name, count in Counter(flow.name for flow in flows).items():
        if count > 1:
            raise InputError(f"{count} flows are named {name!r}")
    for flow in flows:
        for name in flow.old:
            if name not in topology.switches:
                raise InputError(f"flow {flow.name}: {unknown('switch', name, topology.switches)}")
        if not flow.old or len(set(flow.old)) < len(flow.old):
            raise InputError(f"flow {flow.name}: its old path {'visits a switch twice' if flow.old else 'is empty'}")
        for a, b in pairwise(flow.old):
            if (a, b) not in linked:
                raise InputError(f"flow {flow.name}: {topology.name} has no link between {a} and {b}")


def scaled_to_peak(update: Update, peak: float) -> Update:
    """Multiplies every rate alike, so that the fullest link on the old paths has this utilisation."""
    load: dict[tuple[str, str], float] = {}
    for flow in update.flows:
        for hop in pairwise(flow.old):
            load[hop] = load.get(hop, 0.0) + flow.mbps
    network = Network(update.links or ())
    present = max((load.get(network.arc_name(arc), 0) / mbps for arc, mbps in enumerate(network.capacity)), default=0)
    if present <= NO_LOAD:
        raise InputError("there is no traffic on any link to scale")
    factor = float(peak / present)
    return replace(update, flows=tuple(replace(flow, mbps=flow.mbps * factor) for flow in update.flows))
