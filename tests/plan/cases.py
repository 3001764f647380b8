"""Small updates, written out or drawn at random."""

import random
from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise

from controller.plan.model import Flow, Update
from topo.graph import Link


def flow(name, old, new, mbps=0.0, waypoints=""):
    """Each letter is a switch."""
    return Flow(name, tuple(old), tuple(new), mbps, waypoints=tuple(waypoints))


def links(pairs, mbps=10):
    return tuple(Link(a, b, mbps) for a, b in pairs.split())


def numbered(*paths):
    return Update((Flow("f", *(tuple(f"N{number}" for number in path) for path in paths)),))


SWAP = Update((flow("f1", "abe", "ace", 7), flow("f2", "ace", "abe", 7)), links("ab ac be ce"))
SWAP_WITH_DETOUR = Update(SWAP.flows, links("ab ac be ce ad de"))
FCFU_FIGURE_1 = Update(
    (flow("f1", "ace", "ade", 4), flow("f2", "abce", "acbe", 4), flow("f3", "abe", "ace", 4)),
    links("ab ac ad bc be ce de"),
)
CSCU_FIGURE_4 = numbered(range(1, 11), [1, 3, 2, 4, 11, 8, 9, 7, 6, 10])


def random_update(seed, switches="abcdef", most_flows=7, tables=False):
    """Tangled paths on links, and perhaps tables, that are only just large enough for the start and the end."""
    rng = random.Random(seed)
    flows = []
    for number in range(rng.randint(1, most_flows)):
        first, last, *inner = rng.sample(switches, len(switches))
        old, new = ([first, *rng.sample(inner, rng.randint(0, len(inner))), last] for _ in range(2))
        flows.append(flow(f"f{number}", old, new, rng.choice([0, 0.1, 0.7, 1, 2, 3, 5])))
    loads, rules = [Counter(), Counter()], [Counter(), Counter()]
    for each in flows:
        for load, used, path in zip(loads, rules, (each.old, each.new), strict=True):
            load.update(dict.fromkeys(pairwise(path), each.mbps))
            used.update(path[:-1])
    network = tuple(
        Link(a, b, rng.choice([0, 0, 0, 1, 5]) + max(load[arc] for load in loads for arc in ((a, b), (b, a))))
        for a, b in combinations(switches, 2)
    )
    sizes = {switch: max(used[switch] for used in rules) + rng.choice([0, 1, 1, 3]) for switch in switches}
    return Update(tuple(flows), network, sizes if tables else {})


def with_waypoints(update, seed):
    """Gives each flow up to two waypoints, of those that both its paths pass in one order."""
    rng = random.Random(seed)
    flows = []
    for each in update.flows:
        shared = [switch for switch in each.old[1:-1] if switch in each.new]
        chosen = sorted(rng.sample(shared, min(len(shared), rng.randint(1, 2))), key=each.old.index)
        flows.append(replace(each, waypoints=chosen if chosen == sorted(chosen, key=each.new.index) else chosen[:1]))
    return replace(update, flows=tuple(flows))
