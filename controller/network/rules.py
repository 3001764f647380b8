"""Decides which entries each switch should have. Sending them is left to others."""

import zlib
from collections import defaultdict
from collections.abc import Iterable

from controller.network.model import Flow, FlowKey, Host
from controller.network.state import NetworkState
from controller.p4rt.switch import Action, Key
from controller.plan.model import Node
from topo.inventory import CPU_PORT

Batches = dict[str, dict[Key, Action | None]]  # by switch

LINKS_GROUP = 1
TOKEN_PORTS = {1: 504, 2: 505, 3: 506, 4: 507}  # by clone session
PUNT_LIMITS = {"packet_meter": (2000, 2000), "query_meter": (100, 500)}  # a port's packets a second, and its burst
NON_TCP_CELLS = 16384
DROP_REASONS = ("not_carried", "malformed", "forged", "throttled", "punt_limit")


def batches() -> Batches:
    return defaultdict(dict)


def route_key(flow: FlowKey, tag: int) -> Key:
    return "routes", (*flow, tag)


def route(state: NetworkState, switch: str, to: Node | None) -> Action | None:
    port = state.port(switch, to[0]) if to else None
    return ("forward", (port, to[1])) if to and port else None


def hold_key(flow: FlowKey, port: int, tag: int) -> Key:
    return "holds", (*flow, port, tag)


def hold(index: int, secret: int, patience: float) -> Action:
    return "hold", (index, secret, min(int(patience * 1e6), 2**32 - 1))


def non_tcp_index(flow: FlowKey) -> int:
    """The cell in which the flow's first switch counts what is not TCP."""
    return zlib.crc32(flow[0].to_bytes(4) + flow[1].to_bytes(4)) % NON_TCP_CELLS


def source_key(flow: Flow) -> Key:
    return "sources", (*flow.key, flow.src.port, flow.src.mac)


def source(limit_mbps: float | None) -> Action:
    return ("admit", ()) if limit_mbps is None else ("throttle", (min(round(limit_mbps * 1000), 2**32 - 1),))


def delivery(host: Host) -> tuple[Key, Action]:
    """One entry serves every flow to the host."""
    return ("deliveries", (host.ip,)), ("deliver", (host.port, host.mac))


def shared_delivery(state: NetworkState, switch: str, ip: int) -> Action | None:
    """What the flows that end here call for. For a moment after a host has changed, they may disagree."""
    hosts = state.receivers.get((switch, ip), ())
    return delivery(state.hosts[ip] if state.hosts.get(ip) in hosts else next(iter(hosts)))[1] if hosts else None


def flow_entries(state: NetworkState, flows: Iterable[Flow]) -> Batches:
    """A flow's `sources` entry lets its packets in, and so comes last in its batch."""
    entries = batches()
    for flow in flows:
        untagged = route_key(flow.key, 0)
        for (switch, tag), to in flow.rules.items():
            entries[switch][route_key(flow.key, tag) if tag else untagged] = route(state, switch, to)
        key, action = delivery(flow.dst)
        entries[flow.dst.switch][key] = action
        entries[flow.src.switch][source_key(flow)] = source(flow.limit_mbps)
    return entries


def link_entries(state: NetworkState, switch: str) -> dict[Key, Action | None]:
    entries: dict[Key, Action | None] = {
        ("ports", (port,)): ("link", ()) if port in state.link_ports[switch] else None
        for port in state.inventory.switches[switch].ports
    }
    entries["groups", (LINKS_GROUP,)] = "replicate", (*sorted(state.link_ports[switch]), CPU_PORT)
    return entries


def wanted(state: NetworkState, switch: str) -> dict[Key, Action]:
    """Everything that the switch should have between the steps of updates."""
    entries = link_entries(state, switch)
    for session, port in TOKEN_PORTS.items():
        entries["sessions", (session,)] = "replicate", (port,)
    for meter, limit in PUNT_LIMITS.items():
        for port in state.inventory.switches[switch].ports:
            entries[meter, (port,)] = "rate", limit
    for flow in map(state.flows.__getitem__, state.flows_at[switch]):
        for (here, tag), to in flow.rules.items():
            if here == switch:
                entries[route_key(flow.key, tag)] = route(state, switch, to)
        if flow.src.switch == switch:
            entries[source_key(flow)] = source(flow.limit_mbps)
        if flow.dst.switch == switch:
            entries[delivery(flow.dst)[0]] = shared_delivery(state, switch, flow.dst.ip)
    return {key: action for key, action in entries.items() if action}


def is_ours(key: Key) -> bool:
    """Other multicast groups and clone sessions may belong to a user's extension of the program."""
    table, match = key
    return match[0] == LINKS_GROUP if table == "groups" else match[0] in TOKEN_PORTS if table == "sessions" else True
