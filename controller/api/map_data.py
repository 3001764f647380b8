"""What the live map shows: two routes that serve it alone, and are no part of the API."""

import asyncio
import heapq
import math
import re
import time
from collections import Counter
from collections.abc import Container
from itertools import pairwise
from typing import Annotated, Any

from fastapi import FastAPI, Query, Response
from fastapi.responses import JSONResponse

from controller.api import reports
from controller.api.roll_call import RollCall
from controller.core import Controller
from controller.network.cables import switches_of
from controller.network.model import FlowKey
from controller.network.state import NetworkState
from controller.store.base import Record
from controller.update.report import HISTORY
from topo.errors import LONGEST_WORD, shorten
from topo.graph import Link, Switch, Topology

LISTED_FLOWS = 50


def add_map_data(app: FastAPI, controller: Controller) -> None:
    layout, roll_call = Layout(controller.state), RollCall(controller)

    def on_update(id: str, record: Record | None) -> None:
        if record and record["kind"] == "repair" and "cause" not in record["details"]:
            controller.tasks.spawn(_name_cause(controller, id))

    controller.state.on_record["job"] = on_update

    @app.get("/map/layout", include_in_schema=False)
    async def places() -> Response:
        return JSONResponse(await layout.places())

    @app.get("/map/state", include_in_schema=False)
    async def look(
        at: Annotated[tuple[str, ...], Query(max_length=2)] = (), find: str = "", flow: str = "", hosts: bool = False
    ) -> Response:
        """One look at the network. Of its flows, which may be very many, only those that the page shows."""
        state, started = controller.state, time.thread_time()
        here, silent = _flows_on(state, at), roll_call.silent()
        keys = _found(state, here, find)
        busiest = heapq.nsmallest(LISTED_FLOWS, keys, key=lambda key: (-_level(controller.stats.usage(key).mbps), key))
        chosen = next((key for key in state.flows if _flow_id(key) == flow), None) if flow else None
        updates = controller.history.all()
        report = {
            "at": at,
            "switches": reports.switches(controller),
            "links": _links(controller),
            "hosts": [state.label(ip) for ip, host in sorted(state.hosts.items()) if (host.switch,) == at],
            "attached": _attached(state) if hosts else [],
            "silent": [{"name": state.label(ip), "switch": place[0], "port": place[1]} for ip, place in silent.items()],
            "counts": {"hosts": len(state.hosts.keys() | silent), "flows": len(state.flows), "matching": len(keys)},
            "flows": [_flow(controller, key, silent) for key in busiest],
            "flow": _flow(controller, chosen, silent) if chosen else None,
            "crossing": str(hash(frozenset((key, state.flows[key].path) for key in here))) if at else "",
            "updates": updates,
            "older_updates": len(updates) >= HISTORY,
        }
        # The page asks less often when answers cost more.
        return JSONResponse(report | {"seconds": time.thread_time() - started})


async def _name_cause(controller: Controller, id: str) -> None:
    """Stores with a repair what it went round. Only the controller that made it has its paths."""
    state, job = controller.state, await controller.history.get(id, None)
    if job is None or "cause" in job.details:
        return
    moves = job.details.get("moves", ())
    paths, exits = {tuple(move["old"]) for move in moves}, {end for move in moves for end in move.get("old_cables", ())}
    dead = {(switch,) for path in paths for switch in path if state.switches[switch].state == "down"}
    hops = {(min(hop), max(hop)) for path in paths for hop in pairwise(path) if dead.isdisjoint(zip(hop))}
    if places := dead | {place for hop in hops for place in _broken(state, *hop, exits)}:
        job.details["cause"] = shorten(", ".join("-".join(place) for place in sorted(places)), LONGEST_WORD)
        controller.history.save(job)


def _broken(state: NetworkState, a: str, b: str, exits: set[str]) -> list[tuple[str, ...]]:
    """The link between two switches if none of its cables works, and otherwise the failed ones among `exits`."""
    failed: list[tuple[str, ...]] = [link.cable(a).ends for link in state.cables(a, b) if not state.works(link)]
    if failed and len(failed) == len(state.cables(a, b)):
        return [(a, b)]
    return [ends for ends in failed if not exits.isdisjoint(ends)]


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
    """Each has its `place`, and a `lane` among the cables between its switches. A listed one that no probe
    has crossed is shown too.
    """
    state, rows, lanes = controller.state, reports.links(controller), Counter[frozenset[str]]()
    unseen = {(link.a, link.b): link for link in state.inventory.links if link.b not in state.neighbours[link.a]}
    rows += [{"a": link.a, "b": link.b, "state": "not found", "mbps": link.mbps} for link in unseen.values()]
    for row in rows:
        row["lane"] = lanes[pair := frozenset((row["a"], row["b"]))]
        lanes[pair] += 1
    for row in rows:
        row["lanes"], pair_place = lanes[frozenset((row["a"], row["b"]))], (row["a"], row["b"])
        cable = tuple(f"{row[end]}:{row.get(f'{end}_port')}" for end in "ab")
        row["place"] = cable if row["lanes"] > 1 else pair_place
        if row.get("drained"):  # as the drain names it, which may be of all the cables, or of the only one
            row["drain"] = pair_place if tuple(sorted(pair_place)) in state.drains else cable
    return rows


def _attached(state: NetworkState) -> reports.Rows:
    hosts = (host for _, host in sorted(state.hosts.items()) if not host.alias)
    return [{"name": state.label(host.ip), "switch": host.switch} for host in hosts]


def _flows_on(state: NetworkState, place: tuple[str, ...]) -> list[FlowKey]:
    if not place:
        return list(state.flows)
    paths = ((key, state.flows[key].path) for key in state.flows_at.get(state.switch_at(place), ()))
    if len(place) == 1:
        return [key for key, path in paths if place[0] in path]
    if place[0] not in state.neighbours:
        return [key for key, path in paths if not set(place).isdisjoint(state.exits(path))]
    return [key for key, path in paths if not {place, place[::-1]}.isdisjoint(pairwise(switches_of(path)))]


def _found(state: NetworkState, keys: list[FlowKey], find: str) -> list[FlowKey]:
    """The flows whose labels have these words in this order, so that `h1 > h2` does not find the way back.

    A word that is a host's whole name, or a class's, fits no longer one: `h1` does not find h10.
    """
    if not (words := _words(find)):
        return keys
    names = [*map(state.label, state.hosts), *(str(flow.match) for flow in state.flows.values() if flow.match)]
    whole = {name.casefold() for name in names}.intersection(words)

    def fits(key: FlowKey) -> bool:
        parts = iter(_words(state.flow_label(key)))
        return all(any(word == part if word in whole else word in part for part in parts) for word in words)

    return list(filter(fits, keys))


def _words(text: str) -> list[str]:
    return re.sub("->|[>→]", " > ", text.casefold()).split()


def _level(mbps: float) -> float:
    """Coarse, so that flows of much the same rate do not keep changing places in the list."""
    return round(math.log2(mbps)) if mbps > 0 else -math.inf


def _flow_id(key: FlowKey) -> str:
    return f"{key[0]}-{key[1]}"


def _flow(controller: Controller, key: FlowKey, silent: Container[int]) -> dict[str, Any]:
    state, flow = controller.state, controller.state.flows[key]
    return {
        "id": _flow_id(key),
        **reports.describe_flow(state, flow),
        "reached_cables": state.exits(state.travelled(flow.path)),
        "reached": reports.reached(state, flow.path),
        "cut": not state.intact(state.travelled(flow.path)) or flow.src.ip in silent or flow.dst.ip in silent,
        "mbps": controller.stats.usage(key).mbps,
    }
