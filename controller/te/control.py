"""Domains, their controllers, and the traffic that controlling a network puts on its own links."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise, permutations
from math import inf

import numpy as np

from controller.te.dijkstra import Path, cheapest
from controller.te.network import Network, Vector
from controller.te.two_layer import Layers


@dataclass(frozen=True, slots=True)
class ControlModel:
    """Rates in Mbit/s. The defaults are table 3 of the TLR paper, which gives no value for α."""

    request: float = 0.128  # to the controller, from a flow's first switch and its first in each further domain
    rule: float = 0.256  # from the controller, to each switch of a flow
    poll: float = 0.256  # to the controller, from every switch
    sync: float = 0.256  # from every controller to every other
    capacity: float = 512.0  # of a controller
    alpha: float = 0.5  # the weight of the controllers in Φ


class ControlPlane:
    """One controller a domain, at the switch with the least total delay to the domain's switches."""

    def __init__(self, network: Network, domain_of: Mapping[str, str], model: ControlModel) -> None:
        self.model = model
        self.network = network
        self.domains = list(dict.fromkeys(domain_of[name] for name in network.names))
        self.domain_of = [self.domains.index(domain_of[name]) for name in network.names]
        self.layers = Layers(network.exits, self.domain_of)
        self.seats = [self._place(domain) for domain in range(len(self.domains))]
        channels = [self._channel(switch, self.seats[domain]) for switch, domain in enumerate(self.domain_of)]
        self._up = [network.arcs(path) for path in channels]
        self._down = [network.arcs(path[::-1]) for path in channels]
        self._sync = [network.arcs(self._channel(a, b)) for a, b in permutations(self.seats, 2)]
        self._footprints: dict[Path, dict[int, float]] = {}

    def _place(self, domain: int) -> int:
        members = [switch for switch, own in enumerate(self.domain_of) if own == domain]

        def remoteness(seat: int) -> tuple[int, float]:
            delays = [self.network.tree(seat).distance[switch] for switch in members]
            return delays.count(inf), round(sum(delay for delay in delays if delay < inf), 9)

        return min(members, key=remoteness)

    def _channel(self, src: int, dst: int) -> Path:
        """The fixed path of control messages; without one, they are taken to travel out of band."""
        area = self.layers.area_of[src]
        if area == self.layers.area_of[dst]:
            return cheapest(self.layers.corridor((area,)), self.network.delay, src, (dst,)) or ()
        return self.network.least_delay(src, dst) or ()

    def askers(self, path: Path) -> list[int]:
        """The switches that ask their controller about a flow: its first, and the first in each domain it enters."""
        return [path[0], *(b for a, b in pairwise(path) if self.domain_of[a] != self.domain_of[b])]

    def strays(self, path: Path) -> bool:
        """Whether a flow between two switches of a domain leaves it without need, which equation 22 forbids."""
        area_of = self.layers.area_of
        return area_of[path[0]] == area_of[path[-1]] and any(area_of[switch] != area_of[path[0]] for switch in path)

    def footprint(self, path: Path) -> dict[int, float]:
        """Mbit/s of requests and rules for one flow, by arc and then, numbered after the arcs, by controller."""
        if path not in self._footprints:
            use: dict[int, float] = {}
            for switch in self.askers(path):
                for index in (*self._up[switch], len(self.network.ends) + self.domain_of[switch]):
                    use[index] = use.get(index, 0.0) + self.model.request
            for switch in path:
                for index in self._down[switch]:
                    use[index] = use.get(index, 0.0) + self.model.rule
            self._footprints[path] = use
        return self._footprints[path]

    def tolls(self, price: Vector) -> Vector:
        """By arc, at these prices a Mbit/s: what the control messages cost that a flow causes by taking it."""
        up, down = (np.array([price[arcs].sum() for arcs in channels]) for channels in (self._up, self._down))
        domain, tail, head = np.array(self.domain_of), self.network.tail, self.network.head
        tolls: Vector = self.model.rule * down[head] + self.model.request * up[head] * (domain[tail] != domain[head])
        return tolls

    def standing_load(self) -> Vector:
        """Mbit/s of polling and synchronisation on each arc, which no choice of routes changes."""
        load = np.zeros(len(self.network.ends))
        for channels, mbps in ((self._up, self.model.poll), (self._sync, self.model.sync)):
            for arcs in channels:
                load[arcs] += mbps
        return load

    def traffic(self, paths: Iterable[Path]) -> dict[str, float]:
        """Mbit/s of each kind of control message, summed over all links (equations 7 to 10)."""
        requests = rules = 0
        for path, flows in Counter(paths).items():
            requests += flows * sum(len(self._up[switch]) for switch in self.askers(path))
            rules += flows * sum(len(self._down[switch]) for switch in path)
        return {
            "requests": self.model.request * requests,
            "rules": self.model.rule * rules,
            "polling": self.model.poll * sum(map(len, self._up)),
            "synchronisation": self.model.sync * sum(map(len, self._sync)),
        }
