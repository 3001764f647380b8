"""Paths, and the places on them. A place is a switch, as `("a",)`, or a link, as its two ends in sorted order."""

from itertools import pairwise


def link(a, b):
    return (a, b) if a < b else (b, a)


def links(path):
    return {link(*hop) for hop in pairwise(path)}


def crossed(path):
    """The places whose drain a path would offend. A drained switch still serves its own hosts."""
    return {(switch,) for switch in path[1:-1]} | links(path)


def passes(path, switches):
    """Whether the path has these switches, in their order."""
    rest = iter(path)
    return all(switch in rest for switch in switches)


def name(place):
    return "-".join(place)
