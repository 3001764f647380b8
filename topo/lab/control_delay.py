"""Delay between a lab's switches and its controller."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from topo.errors import InputError, unknown
from topo.graph import Topology
from topo.lab.linux.channel import Child

LONGEST_MS = 300.0  # a controller takes a switch that is much slower for one that hangs

ControlDelay = float | Mapping[str, float]  # milliseconds each way, for every switch or by switch


def control_delays(topology: Topology, delay: ControlDelay | None, controller_at: str | None) -> dict[str, float]:
    """Milliseconds each way for every switch, or nothing if neither is given. The two kinds of delay add up."""
    if delay is None and controller_at is None:
        return {}
    fixed = delay if isinstance(delay, Mapping) else dict.fromkeys(topology.switches, delay or 0.0)
    for name in [*fixed, *([] if controller_at is None else [controller_at])]:
        if name not in topology.switches:
            raise unknown("switch", name, topology.switches)
    travel = {} if controller_at is None else _delays_from(topology, controller_at)
    delays = {name: fixed.get(name, 0.0) + travel.get(name, 0.0) for name in topology.switches}
    for name, ms in delays.items():
        if not 0 <= ms <= LONGEST_MS:
            raise InputError(f"the control delay of {name} would be {ms:g} ms; it must be from 0 to {LONGEST_MS:g} ms")
    return delays


def _delays_from(topology: Topology, start: str) -> dict[str, float]:
    import networkx as nx  # slow to import

    if topology.links and not any(link.delay_ms for link in topology.links):
        raise InputError(
            f"no link of {topology.name} has a delay, so the controller's place makes no difference; "
            "--control-delay gives every switch one"
        )
    graph: nx.Graph[str] = nx.MultiGraph()
    graph.add_nodes_from(topology.switches)
    graph.add_weighted_edges_from((link.a, link.b, link.delay_ms or 0.0) for link in topology.links)
    delays: dict[str, float] = nx.single_source_dijkstra_path_length(graph, start)
    if cut_off := [name for name in topology.switches if name not in delays]:
        raise InputError(f"a controller at {start} has no path to {cut_off[0]}")
    return delays


@asynccontextmanager
async def delayed(addresses: Mapping[str, str], delays: Mapping[str, float]) -> AsyncIterator[dict[str, str]]:
    """For each switch, an address that leads to its own with the delay. One that has none is reached directly."""
    proxy = await Child.start("topo.lab.control_proxy", "the lab's control channel")
    try:
        yield {
            name: await proxy.call("listen", to, delays[name]) if delays[name] else to for name, to in addresses.items()
        }
    finally:
        await proxy.close()
