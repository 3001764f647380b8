"""Networks and loads of the kinds that the DSRSU and TLR papers measure on."""

import random

from controller.plan.model import Update
from controller.te.network import ASSUMED_MBPS
from controller.te.traffic import links_of, on_least_delay_paths, scaled_to_peak
from topo.errors import InputError
from topo.formats import load_topology, load_traffic
from topo.graph import Demand, Link, Switch, Topology

SMALL, LARGE = (20, 74), (100, 397)  # switches and links of the DSRSU paper's two networks


def random_network(switches: int, links: int, seed: int) -> Topology:
    """A ring, so that it is connected, with random chords; every link has 100 Mbit/s and the same delay."""
    chance = random.Random(seed)
    names = [f"s{number}" for number in range(1, switches + 1)]
    pairs = {tuple(sorted((index, (index + 1) % switches))) for index in range(switches)}
    while len(pairs) < links:
        pairs.add(tuple(sorted(chance.sample(range(switches), 2))))
    wires = [Link(names[a], names[b], 100.0, 1.0) for a, b in sorted(pairs)]
    return Topology(f"random:{switches}", {name: Switch(name) for name in names}, wires)


def elephants_and_mice(topology: Topology, flows: int, seed: int, peak: float = 0.9) -> Update:
    """Flows between random switches, a fifth of which carry four fifths of the traffic, on least-delay paths."""
    chance = random.Random(seed)
    names = list(topology.switches)
    demands = []
    for index in range(flows):
        src, dst = chance.sample(names, 2)
        demands.append(Demand(src, dst, chance.uniform(0.5, 1.5) * (16 if index % 5 == 0 else 1)))
    return scaled_to_peak(Update(on_least_delay_paths(topology, demands), tuple(topology.links)), peak)


def published(network: str, matrix: str | None, peak: float | None) -> tuple[Topology, Update]:
    """A network with a matrix from a file, or with its own, on least-delay paths; scaled if `peak` is given."""
    topology = load_topology(network)
    demands = load_traffic(matrix, topology) if matrix else topology.demands
    if not demands:
        raise InputError(f"{topology.name} comes with no traffic; give --traffic")
    update = Update(on_least_delay_paths(topology, demands), links_of(topology, ASSUMED_MBPS))
    return topology, scaled_to_peak(update, peak) if peak else update
