"""What the controller knows, as the JSON of /v1."""

import time
from typing import Any

from controller.core import Controller
from controller.network.frames import ip_text, mac_text
from controller.network.model import Flow, Host

Rows = list[dict[str, Any]]


def switches(controller: Controller) -> Rows:
    view = controller.view
    return [
        {
            "name": name,
            "state": view.switches[name].state,
            "address": device.address,
            "device_id": device.device_id,
            "domain": device.domain,
            "controller": controller.owner(name),
            "flows": len(view.flows_at[name]),
            "drained": (name,) in view.drains,
            "drops": controller.load.drops.get(name, {}),
            "problem": controller.discovery.problem(name) or view.switches[name].problem,
        }
        for name, device in view.inventory.switches.items()
    ]


def links(controller: Controller) -> Rows:
    view, used, rows = controller.view, controller.load.link_mbps(), []
    order = {name: index for index, name in enumerate(view.inventory.switches)}
    for link in sorted(view.all_links(), key=lambda link: sorted((order[link.a], order[link.b]))):
        (a, a_port), (b, b_port) = sorted(link.ends, key=lambda end: order[end[0]])
        capacity, carries = view.capacity.get((link.a, link.b)), view.neighbours[a].get(b) == link
        there, back = (used.get(hop, 0.0) if carries else 0.0 for hop in ((a, b), (b, a)))
        rows.append(
            {
                **{"a": a, "a_port": a_port, "b": b, "b_port": b_port},
                "state": "spare" if not carries else "up" if view.working(a, b) else "down",
                "drained": (link.a, link.b) in view.drains,
                "delay_ms": link.delay_ms,
                "mbps": capacity,
                "a_to_b_mbps": there,
                "b_to_a_mbps": back,
                "utilisation": max(there, back) / capacity if capacity else None,
            }
        )
    return rows


def hosts(controller: Controller) -> Rows:
    view, conflicts, now = controller.view, controller.hosts.conflicts, time.monotonic()
    return [
        {
            "name": view.names.get(ip),
            "ip": ip_text(ip),
            **_place(host),
            "quiet_seconds": now - view.seen[ip],
            "conflict": _place(conflicts[ip][0]) if ip in conflicts else None,
        }
        for ip, host in sorted(view.hosts.items())
    ]


def _place(host: Host) -> dict[str, Any]:
    return {"mac": mac_text(host.mac), "switch": host.switch, "port": host.port}


def flows(controller: Controller) -> Rows:
    view, rows = controller.view, []
    for key, flow in sorted(view.flows.items()):
        usage = controller.load.usage(key)
        rows.append(
            {
                "src": view.label(key[0]),
                "dst": view.label(key[1]),
                "path": flow.path,
                "state": _flow_state(controller, flow),
                "mbps": usage.mbps,
                "packets": usage.packets,
                "bytes": usage.octets,
                "limit_mbps": flow.limit_mbps,
            }
        )
    return rows


def _flow_state(controller: Controller, flow: Flow) -> str:
    if flow.key in controller.installer.running:
        return "installing"
    if not controller.view.intact(flow.path):
        return "cut"
    return "installed" if flow.settled else "moving"


def health(controller: Controller) -> dict[str, Any]:
    counts = {kind: {"up": up, "listed": listed} for kind, (up, listed) in controller.progress().items()}
    return {"ready": controller.ready, **counts, "store": "ok" if controller.view.store.healthy else "unavailable"}
