"""What the live map shows: two routes that serve it alone, and are no part of the API."""

import asyncio
import heapq
import math
import time
from itertools import pairwise
from typing import Annotated, Any

from fastapi import FastAPI, Query, Response
from fastapi.responses import JSONResponse

from controller.api import reports
from controller.core import Controller
from controller.network.model import FlowKey
from controller.network.state import NetworkState
from topo.graph import Link, Switch, Topology

LISTED_FLOWS = 50
LISTED_UPDATES = 8


def add_map_data(app: FastAPI, controller: Controller) -> None:
    layout = Layout(controller.state)

    @app.get("/map/layout", include_in_schema=False)
    async def places() -> Response:
        return JSONResponse(await layout.places())

    @app.get("/map/state", include_in_schema=False)
    async def look(
        at: Annotated[tuple[str, ...], Query(max_length=2)] = (), find: str = "", flow: str = ""
    ) -> Response:
        """One look at the network. Of its flows, which may be very many, only those that the page shows."""
        state, started = controller.state, time.thread_time()
        keys = _flows_on(state, at)
        if words := find.casefold().replace(">", " > ").split():
            keys = [key for key in keys if _matches(state.flow_label(key), words)]
        busiest = heapq.nsmallest(LISTED_FLOWS, keys, key=lambda key: (-_level(controller.stats.usage(key).mbps), key))
        chosen = next((key for key in state.flows if _flow_id(key) == flow), None) if flow else None
        report = {
            "switches": reports.switches(controller),
            "links": _links(controller),
            "hosts": [state.label(ip) for ip, host in sorted(state.hosts.items()) if (host.switch,) == at],
            "counts": {"hosts": len(state.hosts), "flows": len(state.flows), "matching": len(keys)},
            "flows": [_flow(controller, key) for key in busiest],
            "flow": _flow(controller, chosen) if chosen else None,
            "updates": controller.history.all()[-LISTED_UPDATES:],
        }
        # The page asks less often when answers cost more.
        return JSONResponse(report | {"seconds": time.thread_time() - started})


class Layout:
    """Worked out off the loop, once for each set of links, however many pages ask."""

    def __init__(self, state: NetworkState) -> None:
        self._state = state
        self._lock = asyncio.Lock()
        self._pairs: list[tuple[str, str]] | None = None
        self._places: list[tuple[str, float, float]] = []

    async def places(self) -> list[tuple[str, float, float]]:
        async with self._lock:
            inventory = self._state.inventory
            ends = [(link.a, link.b) for link in inventory.links] + [
                (link.a, link.b) for link in self._state.all_links()
            ]
            pairs = sorted({(min(a, b), max(a, b)) for a, b in ends if a != b})
            if pairs != self._pairs:
                switches = {name: Switch(name, at.lat, at.lon) for name, at in inventory.switches.items()}
                self._places = await asyncio.to_thread(_place, Topology("", switches, [Link(a, b) for a, b in pairs]))
                self._pairs = pairs
            return self._places


def _place(topology: Topology) -> list[tuple[str, float, float]]:
    from topo.layout import positions  # slow to import, and most controllers are never asked for a map

    return [(name, x, y) for name, (x, y) in positions(topology).items()]


def _links(controller: Controller) -> reports.Rows:
    """One for each pair of switches. A listed link that no probe has crossed is shown too."""
    state = controller.state
    found = [row for row in reports.links(controller) if row["state"] != "spare"]
    unseen = (link for link in state.inventory.links if link.b not in state.neighbours[link.a])
    return found + [{"a": link.a, "b": link.b, "state": "not found", "mbps": link.mbps} for link in unseen]


def _flows_on(state: NetworkState, place: tuple[str, ...]) -> list[FlowKey]:
    if not place:
        return list(state.flows)
    keys = state.flows_at.get(place[0], set())
    if len(place) == 1:
        return [key for key in keys if place[0] in state.flows[key].path]
    return [key for key in keys if not {place, place[::-1]}.isdisjoint(pairwise(state.flows[key].path))]


def _matches(label: str, words: list[str]) -> bool:
    """Whether the words occur in this order, so that `h1 > h2` does not find the way back."""
    rest = label.casefold()
    for word in words:
        _, found, rest = rest.partition(word)
        if not found:
            return False
    return True


def _level(mbps: float) -> float:
    """Coarse, so that flows of much the same rate do not keep changing places in the list."""
    return round(math.log2(mbps)) if mbps > 0 else -math.inf


def _flow_id(key: FlowKey) -> str:
    return f"{key[0]}-{key[1]}"


def _flow(controller: Controller, key: FlowKey) -> dict[str, Any]:
    state, flow = controller.state, controller.state.flows[key]
    return {
        "id": _flow_id(key),
        "src": state.label(flow.src.ip),
        "dst": state.label(flow.dst.ip),
        "match": str(flow.match) if flow.match else None,
        "path": flow.path,
        "cut": not state.intact(state.travelled(flow.path)),
        "mbps": controller.stats.usage(key).mbps,
    }
