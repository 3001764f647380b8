"""Where to draw each switch: on the map where it has coordinates, otherwise by the shape of the network."""

import math

import numpy as np
from numpy.typing import NDArray

from topo.generators import generate
from topo.graph import Topology
from topo.hops import Neighbours, components, hops_from, neighbours

Points = NDArray[np.complex128]  # x + iy; so 1j ** (4 * share) lies that share of the way round a circle
Places = dict[str, complex]

_PIVOTS = 120  # switches, spread over the network, whose distances to all others stand for those of all pairs


def positions(topology: Topology) -> dict[str, tuple[float, float]]:
    """A place in the unit square for every switch, centred, with y growing northwards. Nothing in it is random."""
    around = neighbours(topology)
    if not around:
        return {}
    places = _on_map(topology, around) or _fat_tree(around) or _torus(around)
    places = places or _pack([_shape(around, part) for part in components(around)])
    points = _fit(_spread(_fit(np.array([places[name] for name in around]))))
    return {
        name: (round(point.real, 5), round(point.imag, 5)) for name, point in zip(around, points.tolist(), strict=True)
    }


def _on_map(topology: Topology, around: Neighbours) -> Places | None:
    known = {
        name: (at.lon, at.lat) for name, at in topology.switches.items() if at.lon is not None and at.lat is not None
    }
    if len(set(known.values())) < 3 or len(known) < len(around) / 3:
        return None
    # The map is cut where it is emptiest, so that a network across the Pacific stays in one piece.
    lons = sorted(lon for lon, _ in known.values())
    west = max(zip(lons, [lons[-1] - 360, *lons], strict=False), key=lambda pair: pair[0] - pair[1])[0]
    squeeze = max(0.3, math.cos(math.radians(sum(lat for _, lat in known.values()) / len(known))))
    fitted = _fit(np.array([complex((lon - west) % 360 * squeeze, lat) for lon, lat in known.values()]))
    fitted = _fit(_close_gaps(fitted.real) + 1j * _close_gaps(fitted.imag))
    places: Places = dict(zip(known, fitted.tolist(), strict=True))

    adrift = [name for part in components(around) if known.keys().isdisjoint(part) for name in part]
    free = sorted(around.keys() - known.keys() - set(adrift))
    places |= dict.fromkeys(free, complex(fitted.mean()))
    for _ in range(100):
        for name in free:
            places[name] = sum(places[other] for other in around[name]) / len(around[name])
    for index, name in enumerate(adrift):
        places[name] = complex(index % 20 / 20, fitted.imag.min() - 0.06 - index // 20 / 20)
    return places


def _close_gaps(axis: NDArray[np.float64]) -> NDArray[np.float64]:
    """Narrows oceans, which would leave no room for the continents. What lies east or north of what is kept."""
    stops, index = np.unique(axis, return_inverse=True)
    widest = max(0.05, 3 / len(axis))
    return np.concatenate([[0], np.minimum(np.diff(stops), widest).cumsum()])[index]


def _fat_tree(around: Neighbours) -> Places | None:
    """In its three layers, if the network is a generated fat tree."""
    k = math.isqrt(len(around) * 4 // 5)
    if k % 2 or not 4 <= k <= 64 or 5 * k * k != 4 * len(around) or not _is_generated(around, "fattree", str(k)):
        return None
    layer = k * k // 2
    return {
        f"s{i + 1}": complex((i % layer + 0.5) / (layer if i < 2 * layer else layer // 2), i // layer * 0.25)
        for i in range(len(around))
    }


def _torus(around: Neighbours) -> Places | None:
    """A circle for each row, if it is a large generated torus. Columns bend, so as not to hide their closing links."""
    if any(len(others) != 4 for others in around.values()):
        return None
    for rows in range(5, len(around) // 5 + 1):
        columns, rest = divmod(len(around), rows)
        if (
            not rest
            and f"s{columns + 1}" in around.get("s1", ())
            and _is_generated(around, "torus", f"{rows}x{columns}")
        ):
            cells = ((i, i // columns / (rows - 1), i % columns) for i in range(len(around)))
            return {
                f"s{i + 1}": (0.4 + out) * 1j ** (4 * (column + 0.6 * out**2) / columns) for i, out, column in cells
            }
    return None


def _is_generated(around: Neighbours, kind: str, size: str) -> bool:
    """Judged by the links, since a running controller does not know how its network was made."""
    return all(set(others) == set(around.get(name, ())) for name, others in neighbours(generate(kind, size)).items())


def _shape(around: Neighbours, part: list[str]) -> Places:
    """One connected part, at a scale where a link is about 1 long."""
    degrees = [len(around[name]) for name in part]
    is_tree = sum(degrees) == 2 * len(part) - 2
    if max(degrees) > 2:
        return _tree(around, part) if is_tree else _by_stress(around, part)
    chain = dict.fromkeys([min(part, key=lambda name: len(around[name]))])
    while len(chain) < len(part):
        chain[next(other for other in around[next(reversed(chain))] if other not in chain)] = None
    if not is_tree:
        radius = len(part) / math.tau
        return {name: radius * 1j ** (1 - 4 * index / len(part)) for index, name in enumerate(chain)}
    width = max(12, round(1.4 * math.sqrt(len(part))))  # a long line winds to and fro
    rows = (divmod(index, width) for index in range(len(part)))
    return {name: complex(width - 1 - x if y % 2 else x, -y) for name, (y, x) in zip(chain, rows, strict=True)}


def _tree(around: Neighbours, part: list[str]) -> Places:
    """Hung from its centre, with the same room for each leaf: top down if it is small, otherwise in circles."""
    from_a = hops_from(around, next(reversed(hops_from(around, part[0]))))
    from_b = hops_from(around, next(reversed(from_a)))
    depth = hops_from(around, min(part, key=lambda name: max(from_a[name], from_b[name])))
    children = {name: [other for other in around[name] if depth[other] > depth[name]] for name in depth}
    leaves: dict[str, int] = {}
    for name in reversed(depth):
        leaves[name] = sum(leaves[child] for child in children[name]) or 1
    left = dict.fromkeys(depth, 0)
    for name in depth:
        edge = left[name]
        for child in children[name]:
            left[child], edge = edge, edge + leaves[child]
    width, height = max(leaves.values()), max(depth.values())
    middle = {name: left[name] + leaves[name] / 2 for name in depth}
    if width <= 16:
        return {name: complex(middle[name], -depth[name] * max(1, width / height / 2)) for name in depth}
    step = max(1, width / math.tau / height)
    return {name: step * depth[name] * 1j ** (4 * middle[name] / width) for name in depth}


def _by_stress(around: Neighbours, part: list[str]) -> Places:
    """Makes distances on the page follow distances in hops. Beyond near neighbours, only those to pivots count."""
    index = {name: number for number, name in enumerate(part)}
    pivots, rows = [], []
    nearest = np.full(len(part), np.inf)
    for _ in range(min(_PIVOTS, len(part))):
        pivots.append(int(nearest.argmax()))
        hops = hops_from(around, part[pivots[-1]])
        rows.append([hops[name] for name in part])
        nearest = np.minimum(nearest, rows[-1])
    distance = np.array(rows, dtype=float).T
    points = _classical_scaling(distance)

    # A pivot stands for all the switches that are nearest to it.
    stands_for = np.bincount(distance.argmin(axis=1), minlength=len(pivots))
    movers, which = np.nonzero(distance > 2)
    near = [(index[name], index[other], length) for name in part for other, length in _within_two(around, name).items()]
    near_movers, near_anchors, near_lengths = np.array(near).T
    length = np.concatenate([distance[movers, which], near_lengths])
    weight = np.concatenate([stands_for[which], np.ones(len(near))]) / length**2
    movers, anchors = np.concatenate([movers, near_movers]), np.concatenate([np.array(pivots)[which], near_anchors])
    total = np.bincount(movers, weight)
    for _ in range(max(20, min(200, 8_000_000 // len(movers)))):
        away = points[movers] - points[anchors]
        wish = weight * (points[anchors] + length * away / (np.abs(away) + 1e-9))
        points = 0.2 * points + 0.8 * (np.bincount(movers, wish.real) + 1j * np.bincount(movers, wish.imag)) / total
    return dict(zip(part, points.tolist(), strict=True))


def _within_two(around: Neighbours, name: str) -> dict[str, int]:
    near = {far: 2 for other in around[name] for far in around[other][:100] if far != name}
    return near | dict.fromkeys(around[name], 1)


def _classical_scaling(distance: NDArray[np.float64]) -> Points:
    """The two main axes of the distances to the pivots: a start that is not tangled."""
    squares = distance**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    axes = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    return (_fit(axes[:, 1] + 1j * axes[:, 0]) + 1e-3 * _swirl(len(axes))) * float(distance.max())


def _pack(parts: list[Places]) -> Places:
    """Side by side in rows, the largest first."""
    boxes = []
    for part in sorted(parts, key=len, reverse=True):
        xs, ys = [point.real for point in part.values()], [point.imag for point in part.values()]
        boxes.append((part, complex(min(xs), max(ys)), max(xs) - min(xs) + 1, max(ys) - min(ys) + 1))
    limit = 1.3 * math.sqrt(sum(width * height for _, _, width, height in boxes))
    places: Places = {}
    x = top = bottom = 0.0
    for part, corner, width, height in boxes:
        if x and x + width > limit:
            x, top = 0, bottom
        places |= {name: point - corner + complex(x, top) for name, point in part.items()}
        x, bottom = x + width, min(bottom, top - height)
    return places


def _spread(points: Points) -> Points:
    """Pushes apart switches that would hide each other, such as those of one city."""
    gap = min(0.05, 0.25 / math.sqrt(len(points)))
    if len(points) > 300:
        gap /= 2
    points = points + gap * 1e-3 * _swirl(len(points))
    for _ in range(40):
        order = np.argsort(points.real, kind="stable")
        ranked = points[order]
        push = np.zeros_like(points)
        for step in range(1, min(len(points), 100)):
            away = ranked[step:] - ranked[:-step]
            if away.real.min() > gap:
                break
            apart = np.abs(away) + 1e-12
            shove = away / apart * np.maximum(gap - apart, 0) * 0.3
            push[step:] += shove
            push[:-step] -= shove
        if np.abs(push).max() < gap / 100:
            break
        points[order] += push / np.maximum(1, np.abs(push) / gap)
    return points


def _swirl(size: int) -> Points:
    """Directions a golden angle apart, which never repeat, to part points that coincide."""
    return np.asarray(np.exp(2.399963j * np.arange(size)), dtype=np.complex128)


def _fit(points: Points) -> Points:
    low, high = complex(points.real.min(), points.imag.min()), complex(points.real.max(), points.imag.max())
    span = max((high - low).real, (high - low).imag) or 1.0
    return (points - (low + high) / 2) / span + (0.5 + 0.5j)
