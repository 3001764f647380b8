"""A few short paths for each pair of switches."""

from math import inf

import numpy as np
from numpy.typing import NDArray

from controller.te.dijkstra import Path
from controller.te.network import Network, Vector


class Candidates:
    """The least-delay path, then the shortest of the paths that take least-delay segments to and from one link.

    These come straight from the trees of the two ends, where the k shortest paths would take dozens of searches a pair.
    """

    def __init__(self, network: Network, count: int) -> None:
        self._network = network
        self._count = count
        self._delay = np.array(network.delay)
        self._paths: dict[tuple[int, int], list[Path]] = {}
        self._reach: dict[int, tuple[Vector, Vector, NDArray[np.bool_]]] = {}

    def between(self, src: int, dst: int) -> list[Path]:
        if (src, dst) not in self._paths:
            self._paths[src, dst] = self._find(src, dst)
        return self._paths[src, dst]

    def _from(self, root: int) -> tuple[Vector, Vector, NDArray[np.bool_]]:
        """By arc: the delay to its tail (infinite if it leads back), to its head, and whether the tree has it."""
        if root not in self._reach:
            network, tree = self._network, self._network.tree(root)
            distance, parent = np.array(tree.distance), np.array(tree.parent)
            outward, inward = parent[network.head] == network.tail, parent[network.tail] == network.head
            to_tail = np.where(inward, inf, distance[network.tail])
            self._reach[root] = to_tail, np.where(outward, inf, distance[network.head]), outward
        return self._reach[root]

    def _find(self, src: int, dst: int) -> list[Path]:
        network = self._network
        forward, backward = network.tree(src), network.tree(dst)
        paths = [forward.path_to(dst)]
        to_tail, _, in_tree = self._from(src)
        length = np.where(in_tree, inf, to_tail + self._delay + self._from(dst)[1])
        for arc in np.argsort(length, kind="stable"):
            if len(paths) == self._count or length[arc] == inf:
                break
            tail, head = network.ends[arc]
            path = forward.path_to(tail) + backward.path_to(head)[::-1]
            if len(set(path)) == len(path) and path not in paths:
                paths.append(path)
        return paths
