"""Regular networks, named as in `ring:6`. Their switches are s1, s2, ...; their links have no delay or capacity."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from topo.errors import InputError
from topo.formats.builder import MAX_LINKS, MAX_SWITCHES
from topo.graph import Link, Switch, Topology

Pairs = Iterator[tuple[int, int]]


def _linear(n: int) -> Pairs:
    return ((i, i + 1) for i in range(n - 1))


def _ring(n: int) -> Pairs:
    return ((i, (i + 1) % n) for i in range(n))


def _tree(depth: int) -> Pairs:
    """Binary, with `depth` levels of switches, as Mininet's is; numbered level by level."""
    return (((child - 1) // 2, child) for child in range(1, 2**depth - 1))


def _torus(rows: int, columns: int) -> Pairs:
    for row in range(rows):
        for column in range(columns):
            here = row * columns + column
            if column + 1 < columns or columns > 2:  # closing a side of two would double its link
                yield here, row * columns + (column + 1) % columns
            if row + 1 < rows or rows > 2:
                yield here, (row + 1) % rows * columns + column


def _fattree(k: int) -> Pairs:
    """Edge switches come first, so that h1 and h2 are where servers would be; then aggregation, then core."""
    half = k // 2
    layer = k * half
    for pod in range(0, layer, half):
        for i in range(half):
            for j in range(half):
                yield pod + i, layer + pod + j
                yield layer + pod + i, 2 * layer + i * half + j


class _Shape(NamedTuple):
    pairs: Callable[..., Pairs]
    switches: Callable[..., int]
    allows: Callable[..., bool]
    usage: str


GENERATORS = {
    "linear": _Shape(_linear, lambda n: n, lambda n: n >= 1, "linear:N, with N at least 1"),
    "ring": _Shape(_ring, lambda n: n, lambda n: n >= 3, "ring:N, with N at least 3"),
    "tree": _Shape(_tree, lambda d: 2 ** min(d, 64) - 1, lambda d: d >= 1, "tree:DEPTH, with DEPTH at least 1"),
    "torus": _Shape(_torus, lambda a, b: a * b, lambda a, b: min(a, b) >= 2, "torus:AxB, with A and B at least 2"),
    "fattree": _Shape(_fattree, lambda k: 5 * k * k // 4, lambda k: k >= 2 and k % 2 == 0, "fattree:K, with K even"),
}


def generate(kind: str, size: str) -> Topology:
    shape = GENERATORS[kind]
    match = re.fullmatch(r"(\d{1,18})\s*[xX×*,]\s*(\d{1,18})" if kind == "torus" else r"(\d{1,18})", size)
    numbers = [int(digits) for digits in match.groups()] if match else []
    if not numbers or not shape.allows(*numbers):
        raise InputError(f"cannot make {kind}:{size}; write {shape.usage}")
    name = f"{kind}:{'x'.join(map(str, numbers))}"
    if shape.switches(*numbers) > MAX_SWITCHES:
        raise InputError(f"{name} has more switches than the limit of {MAX_SWITCHES:,}")
    names = [f"s{index + 1}" for index in range(shape.switches(*numbers))]
    links = []
    for a, b in shape.pairs(*numbers):
        links.append(Link(names[a], names[b]))
        if len(links) > MAX_LINKS:
            raise InputError(f"{name} has more links than the limit of {MAX_LINKS:,}")
    return Topology(name, {switch: Switch(switch) for switch in names}, links, symmetric=kind in ("ring", "torus"))
