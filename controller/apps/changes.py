"""Finds what an app should hear of by comparing the state with what it was last told.

So the code that changes the state knows nothing of apps, and pays nothing for them.
"""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

from controller.api import reports
from controller.apps.client import Row
from controller.core import Controller

PASSING_STATES = ("installing", "moving")  # of a flow, which is told of when it has come to rest


class Kind(NamedTuple):
    rows: Callable[[Controller], list[Row]]
    identity: tuple[str, ...]
    watched: tuple[str, ...]
    fingerprint: Callable[[Controller], object]  # far cheaper than the rows, and differs whenever they do


def _version(controller: Controller) -> object:
    return controller.state.version


def _flows(controller: Controller) -> object:
    return controller.state.version, dict(controller.state.flows), set(controller.installer.running)


KINDS = {
    "on_switch": Kind(reports.switches, ("name",), ("state", "drained"), _version),
    "on_link": Kind(reports.links, ("a", "a_port", "b", "b_port"), ("state", "drained"), _version),
    "on_host": Kind(reports.hosts, ("ip", "mac"), ("switch", "port"), lambda c: dict(c.state.hosts)),
    "on_flow": Kind(reports.flows, ("src", "dst", "match"), ("state", "path"), _flows),
}


class Changes:
    """Of one kind."""

    def __init__(self, kind: Kind) -> None:
        self._kind = kind
        self._told: dict[object, Row] = {}
        self._fingerprint: object = None

    def since_last(self, controller: Controller) -> Iterator[Row]:
        kind, told = self._kind, self._told
        if (fingerprint := (id(controller), kind.fingerprint(controller))) == self._fingerprint:
            return
        self._fingerprint, watched = fingerprint, itemgetter(*kind.watched)
        rows = {tuple(map(row.get, kind.identity)): {"state": "up", **row} for row in kind.rows(controller)}
        for key in [key for key in told if key not in rows]:
            yield told.pop(key) | {"state": "gone"}
        for key, row in rows.items():
            if row["state"] not in PASSING_STATES and (key not in told or watched(told[key]) != watched(row)):
                told[key] = row
                yield row
