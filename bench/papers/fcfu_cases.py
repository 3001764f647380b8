"""The networks and flows of FCFU's experiments."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from itertools import islice, product

import networkx as nx

from bench.plan_cases import Loads, provider, three_routings
from bench.updates import MEAN_FRAME_MBITS
from controller.plan.model import Path, Update
from topo.errors import InputError
from topo.formats import load_topology
from topo.graph import Host, Link, Switch, Topology
from topo.wiring import wire

LINK_MBPS = 100
FULLEST = 0.98  # the paper does not say; with links filled to the brim, FCFU takes hundreds of rounds, not its 24 to 35
PACKETS_A_FLOW = 2.4  # a second, on average: 600 for 250 flows, which two cores can carry while they update

# The paper shows its 16 switches and 26 links of Internet2 only in a picture. These stand in for them.
CITIES = {
    **{"sea": (47.6, -122.3), "sjc": (37.3, -121.9), "lax": (34.1, -118.2), "slc": (40.8, -111.9)},
    **{"den": (39.7, -105.0), "elp": (31.8, -106.5), "mci": (39.1, -94.6), "dfw": (32.8, -96.8)},
    **{"hou": (29.8, -95.4), "msp": (45.0, -93.3), "chi": (41.9, -87.6), "bna": (36.2, -86.8)},
    **{"atl": (33.7, -84.4), "cle": (41.5, -81.7), "was": (38.9, -77.0), "nyc": (40.7, -74.0)},
}
FIBRES = """sea-sjc sea-slc sea-msp sjc-lax sjc-slc lax-slc lax-elp slc-den den-elp den-mci elp-hou mci-dfw mci-msp
    mci-chi dfw-hou dfw-bna hou-atl msp-chi chi-bna chi-cle chi-nyc bna-atl atl-was cle-was cle-nyc was-nyc"""


def internet2() -> Topology:
    """Two hosts at each switch, so that there are pairs for 250 flows."""
    links = [Link(a, b, delay_ms=_milliseconds(a, b)) for a, b in (fibre.split("-") for fibre in FIBRES.split())]
    hosts = [Host(f"{city}{n}", city, f"10.0.{n}.{index}") for index, city in enumerate(CITIES, 1) for n in (1, 2)]
    return wire(Topology("internet2", {city: Switch(city) for city in CITIES}, links, hosts))


def _milliseconds(a: str, b: str) -> float:
    """Light in fibre, along the great circle."""
    (north_a, east_a), (north_b, east_b) = (map(math.radians, CITIES[city]) for city in (a, b))
    cosine = math.sin(north_a) * math.sin(north_b) + math.cos(north_a) * math.cos(north_b) * math.cos(east_a - east_b)
    return round(6371 * math.acos(cosine) / 200, 1)


def _rerouting(
    graph: "nx.Graph[str]", flows: int, seed: int, paths: Callable[[str, str], list[Path]], a_pair: float = math.inf
) -> Update:
    """Between switches that are not neighbours, at 1 to 20 Mb/s by the gravity model. All fit before and after."""
    rng, names, loads = random.Random(seed), list(graph), Loads(FULLEST * LINK_MBPS)
    mass, taken = {name: rng.expovariate(1) for name in names}, Counter[tuple[str, str]]()
    for _ in range(200 * flows):
        src, dst = rng.sample(names, 2)
        if not graph.has_edge(src, dst) and taken[src, dst] < a_pair:
            before, (old, new) = len(loads.flows), rng.sample(paths(src, dst), 2)
            loads.offer(old, new, round(min(20, 1 + mass[src] * mass[dst]), 2))
            taken[src, dst] += len(loads.flows) - before
        if len(loads.flows) == flows:
            return Update(tuple(loads.flows), tuple(Link(a, b, LINK_MBPS) for a, b in graph.edges))
    raise InputError(f"only {len(loads.flows)} of {flows} flows fit on this network's links of {LINK_MBPS} Mb/s")


@lru_cache(maxsize=1)
def on_internet2(flows: int, seed: int) -> Update:
    """Each flow has its pair of hosts. Rates and capacities are then scaled down alike."""
    graph = nx.Graph((link.a, link.b) for link in internet2().links)
    paths = cache(lambda a, b: [tuple(path) for path in islice(nx.shortest_simple_paths(graph, a, b), 4)])
    update = _rerouting(graph, flows, seed, paths, a_pair=4)
    scale = flows * PACKETS_A_FLOW * MEAN_FRAME_MBITS / sum(flow.mbps for flow in update.flows)
    free = {ends: list(product(*([f"{at}1", f"{at}2"] for at in ends))) for ends in product(CITIES, repeat=2)}
    placed = []
    for flow in update.flows:
        src, dst = free[flow.old[0], flow.old[-1]].pop()
        placed.append(replace(flow, name=f"{src}>{dst}", mbps=flow.mbps * scale, src=src, dst=dst))
    return Update(tuple(placed), tuple(replace(link, mbps=LINK_MBPS * scale) for link in update.links or ()))


@cache
def network_of(source: str | int) -> "nx.Graph[str]":
    if isinstance(source, int):
        return provider(source)
    graph = nx.Graph((link.a, link.b) for link in load_topology(source).links)
    if len(graph) < 3 or not nx.is_connected(graph):
        raise InputError(f"{source} is not a connected network of three switches or more")
    return graph


@lru_cache(maxsize=1)
def on_a_provider(source: str | int, flows: int, seed: int) -> Update:
    """`source` is a topology, or the size of a generated one. Flows follow shortest paths, whose weights change."""
    routings = three_routings(graph := network_of(source))
    return _rerouting(graph, flows, seed, lambda a, b: [tuple(routes[a][b]) for routes in routings])
