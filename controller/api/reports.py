"""What the controller knows, as the JSON of /v1."""

from collections import Counter
from functools import partial
from itertools import takewhile
from typing import Any

from controller import clock
from controller.core import Controller
from controller.network.cables import along, hops_of, switches_of
from controller.network.frames import ip_text, mac_text
from controller.network.model import Flow, Host
from controller.network.state import NetworkState
from controller.plan.model import Path

Rows = list[dict[str, Any]]


def switches(controller: Controller) -> Rows:
    state = controller.state
    return [
        {
            "name": name,
            "state": state.switches[name].state,
            "address": device.address,
            "device_id": device.device_id,
            "domain": device.domain,
            "controller": controller.cluster.owner(name),
            "flows": len(state.flows_at[name]),
            "drained": (name,) in state.drains,
            "drops": _drops(controller, name),
            "problem": controller.discovery.problem(name) or state.switches[name].problem,
        }
        for name, device in state.inventory.switches.items()
    ]


def _drops(controller: Controller, switch: str) -> dict[str, int]:
    """What the switch dropped, and what the controller dropped of the frames that came from it."""
    drops = Counter(controller.stats.drops.get(switch, {}))
    drops.update(controller.metrics.discarded_from.get(switch, {}))
    return dict(drops)


def reached(state: NetworkState, path: Path) -> Path:
    """The switches that a path's packets really get to: round any bypass, and no further than a break."""
    return switches_of(_reached(state, path))


def _reached(state: NetworkState, path: Path) -> Path:
    way = path[:1]
    for hop in takewhile(lambda hop: state.working(*hop), hops_of(state.travelled(path))):
        way += along(hop)[1:]
    return way


def links(controller: Controller) -> Rows:
    state, rows = controller.state, []
    used = controller.stats.link_mbps(partial(_reached, state))
    order = {name: index for index, name in enumerate(state.inventory.switches)}
    for link in sorted(state.all_links(), key=lambda link: (*sorted((order[link.a], order[link.b])), link.a_port)):
        (a, a_port), (b, b_port) = sorted(link.ends, key=lambda end: order[end[0]])
        hops, bypass = (state.hop(link, a), state.hop(link, b)), controller.failover.bypass_of((a, a_port))
        capacity, (there, back) = state.capacity.get(tuple(sorted(hops[0]))), (used.get(hop, 0.0) for hop in hops)
        rows.append(
            {
                **{"a": a, "a_port": a_port, "b": b, "b_port": b_port},
                "state": "up" if state.works(link) else "down",
                "drained": state.is_drained(link),
                "delay_ms": link.delay_ms,
                "loss": link.loss,
                "mbps": capacity,
                "a_to_b_mbps": there,
                "b_to_a_mbps": back,
                "utilisation": max(there, back) / capacity if capacity else None,
                "bypass": bypass and switches_of(bypass),
                "bypass_cables": state.exits(bypass or ()),
                "failovers": state.failovers(link),
            }
        )
    return rows


def hosts(controller: Controller) -> Rows:
    state, conflicts, now = controller.state, controller.hosts.conflicts, clock.now()
    return [
        {
            "name": state.names.get(ip),
            "ip": ip_text(ip) if host.addressed else None,
            "ipv6": list(map(str, state.ipv6_of(host.mac))) if state.station(host.mac) == host else [],
            **_place(host),
            "quiet_seconds": now - state.seen[ip],
            "conflict": _place(conflicts[ip][0]) if ip in conflicts else None,
        }
        for ip, host in sorted(state.hosts.items())
    ]


def _place(host: Host) -> dict[str, Any]:
    return {"mac": mac_text(host.mac), "switch": host.switch, "port": host.port}


def describe_flow(state: NetworkState, flow: Flow) -> dict[str, Any]:
    """Which flow it is, and where it runs."""
    return {
        "src": state.label(flow.src.ip),
        "dst": state.label(flow.dst.ip),
        "match": str(flow.match) if flow.match else None,
        "path": switches_of(flow.path),
        "cables": state.exits(flow.path),
    }


def flows(controller: Controller) -> Rows:
    state, rows = controller.state, []
    for key, flow in sorted(state.flows.items(), key=lambda item: (item[1].src, item[1].dst, item[0])):
        usage, wish = controller.stats.usage(key), state.wish(key)
        away = wish.path != flow.path and switches_of(wish.path) != switches_of(flow.path)
        rows.append(
            {
                **describe_flow(state, flow),
                "state": _flow_state(controller, flow),
                "mbps": usage.mbps,
                "tcp_mbps": usage.tcp_mbps,
                "packets": usage.packets,
                "bytes": usage.octets,
                "kept": wish.kept,
                "home": switches_of(wish.path) if wish.kept or away else None,
                "waypoints": wish.waypoints,
                "limit_mbps": flow.limit_mbps,
            }
        )
    return rows


def _flow_state(controller: Controller, flow: Flow) -> str:
    if flow.key in controller.installer.running or not flow.admitted:
        return "installing"
    if not controller.state.intact(flow.path):
        return "bypassed" if controller.state.intact(controller.state.travelled(flow.path)) else "cut"
    return "installed" if flow.settled else "moving"


def health(controller: Controller) -> dict[str, Any]:
    counts = {kind: {"up": up, "listed": listed} for kind, (up, listed) in controller.progress().items()}
    store = controller.state.store.status
    ready = controller.ready and not controller.app_starting
    return {"ready": ready, **counts, "store": store, "faults": controller.tasks.faults}
