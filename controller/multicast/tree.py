"""The spanning tree that frames to a group follow, and its branches that lead to a group's members."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from controller.network.model import Link
from controller.network.state import NetworkState
from controller.setup.paths import UNKNOWN_MBPS
from controller.setup.searches import Graph, Searches

STAMP_BYTES = 3  # of a hash of the links; only if two trees in a row had the same could a frame loop


class Uplink(NamedTuple):
    port: int
    parent: str
    parent_port: int


class Tree:
    """One tree for each connected part of the network. A drained switch is a leaf.

    It depends on nothing that is measured, so every controller of a network finds the same one, also after a restart.
    """

    def __init__(self, state: NetworkState, graph: Graph) -> None:
        self._uplinks: dict[str, Uplink] = {}  # a parent comes before its children
        self._roots: dict[str, str] = {}
        self.ports: dict[str, set[int]] = defaultdict(set)
        drained = {place[0] for place in state.drains if len(place) == 1}

        def cost(link: Link) -> float:
            """Wide links are cheap, as in the spanning tree protocol."""
            return 1 / (((listed := state.listed(link)) and listed.mbps) or UNKNOWN_MBPS)

        cables = {a: {b: min(state.open_cables(a, b), key=cost) for b in graph[a]} for a in sorted(graph)}
        costs = {a: {b: cost(link) for b, link in own.items()} for a, own in cables.items()}
        searches = Searches(costs, drained)  # ties go by name
        for root in sorted(graph, key=lambda name: (name in drained, -len(state.inventory.switches[name].ports), name)):
            if root in self._roots:
                continue
            for switch, parent in searches.parents(root).items() if graph[root] else [(root, root)]:
                if self._roots.setdefault(switch, root) != root:  # a drained switch between two parts
                    continue
                if switch != parent:
                    (_, up), (_, down) = cables[switch][parent].cable(switch)
                    self._uplinks[switch] = Uplink(up, parent, down)
                    self.ports[switch].add(up)
                    self.ports[parent].add(down)
        links = sorted(sorted([(switch, up), (parent, down)]) for switch, (up, parent, down) in self._uplinks.items())
        self.stamp = int.from_bytes(hashlib.sha256(repr(links).encode()).digest()[:STAMP_BYTES])

    def towards(self, members: Iterable[str]) -> dict[str, set[int]]:
        """For each switch, its ports on the tree behind which one of these switches lies."""
        below: dict[str, int] = defaultdict(int, dict.fromkeys(members, 1))
        for switch, uplink in reversed(self._uplinks.items()):
            below[uplink.parent] += below[switch]
        ports = defaultdict(set)
        for switch, uplink in self._uplinks.items():
            if below[switch]:
                ports[uplink.parent].add(uplink.parent_port)
            if below[switch] < below[self._roots[switch]]:
                ports[switch].add(uplink.port)
        return ports
