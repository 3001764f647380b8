"""The peak utilisation that single flows force, since a flow takes one path."""

from math import inf

from controller.te.network import Network
from controller.te.problem import Problem


def forced_peak(problem: Problem) -> float:
    """No routing is below this: each flow must cross a link no wider than the narrowest of its widest path."""
    network, widest = problem.network, _WidestPaths(problem.network)
    idle = problem.idle_load()[: len(network.ends)] / network.capacity
    alone = (mbps / widest.between(path[0], path[-1]) for mbps, path in zip(problem.mbps, problem.start, strict=True))
    return max(float(idle.max(initial=0.0)), max(alone, default=0.0))


class _WidestPaths:
    """Kruskal's algorithm joins the widest links first. Two switches are as well connected as when their sets met."""

    def __init__(self, network: Network) -> None:
        self._parent = list(range(len(network.names)))
        self._joined = [(inf, 0.0)] * len(network.names)  # when a set was put under its parent, and by how wide a link
        size = [1] * len(network.names)
        links = sorted(zip(network.capacity[::2].tolist(), network.ends[::2], strict=True), reverse=True)
        for turn, (mbps, ends) in enumerate(links):
            small, large = sorted(map(self._root, ends), key=size.__getitem__)
            if small != large:
                self._parent[small], self._joined[small] = large, (turn, mbps)
                size[large] += size[small]

    def _root(self, switch: int) -> int:
        while self._parent[switch] != switch:
            switch = self._parent[switch]
        return switch

    def between(self, a: int, b: int) -> float:
        """The two must be connected."""
        width = inf
        while a != b:
            if self._joined[a] > self._joined[b]:
                a, b = b, a
            width, a = self._joined[a][1], self._parent[a]
        return width
