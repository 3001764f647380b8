"""Decides which entries each switch should have. Sending them is left to others."""

import zlib
from collections import defaultdict
from collections.abc import Iterable

from controller.network.frames import BROADCAST_MAC, FABRIC_MAC
from controller.network.model import Flow, FlowKey, Host
from controller.network.state import NetworkState
from controller.p4rt.switch import Action, Key
from controller.plan.model import Node
from topo.inventory import CPU_PORT

Batches = dict[str, dict[Key, Action | None]]  # by switch

LINKS_GROUP = 1
# The port of each clone session. Four are for the tokens that fetch a hold's parked packets (docs/delay-queue.md), and
# one is for copies to the controller.
SESSIONS = {1: 248, 2: 249, 3: 250, 4: 251, 32000: CPU_PORT}
SESSIONS_WITHOUT_LABELS = {1: 504, 2: 505, 3: 506, 4: 507}
PUNT_LIMITS = {"packet_meter": (2000, 2000), "query_meter": (100, 500)}  # a port's packet-ins a second, and burst
NON_TCP_CELLS = 16384
DROP_REASONS = (
    *("not_carried", "malformed", "forged", "throttled", "punt_limit", "by_your_p4"),
    *("storm_limit", "no_members", "off_tree", "no_credit"),
)


def batches() -> Batches:
    return defaultdict(dict)


def route_key(flow: FlowKey, tag: int) -> Key:
    return "routes", (*flow, tag)


def flow_of(key: Key) -> FlowKey:
    """The flow that an entry of `routes`, `holds` or `sources` belongs to."""
    table, match = key
    return (match[0], match[1]) if table in ("routes", "holds", "sources") else (0, 0)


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


def class_entries(state: NetworkState, flow: Flow) -> dict[Key, Action]:
    """What turns a class's traffic into its flow, at its first switch."""
    alternatives = flow.match.alternatives if flow.match and state.labels else []
    return {
        ("classes", (priority, flow.src.ip, flow.dst.ip, *fields)): ("split", (flow.number,))
        for priority, *fields in alternatives
    }


def gateway_macs(state: NetworkState, switch: str) -> set[int]:
    """What is sent to these goes by its IPv4 destination."""
    if not state.labels:
        return set()
    learnt = (mac for used in state.gateways.get(switch, {}).values() for mac in used["macs"] if not state.station(mac))
    return {BROADCAST_MAC, FABRIC_MAC, *learnt}


def shared(state: NetworkState, switch: str, key: Key) -> Action | None:
    """An entry about a host, if any flow needs it. Where the flows disagree, the one that is up to date wins."""
    table, (value, *_) = key
    if hosts := state.shared.at[switch].get(key):
        return _about(state, table, max(hosts, key=lambda host: (state.hosts.get(host.ip) == host, host)))
    return ("to_gateway", ()) if table == "dst_macs" and value in gateway_macs(state, switch) else None


def _about(state: NetworkState, table: str, host: Host) -> Action:
    if table == "deliveries":
        return "deliver", (host.port, host.mac)
    if table == "origins":
        return "restore", (host.mac,)
    return "from_host" if table == "src_macs" else "to_host", ((state.station(host.mac) or host).ip,)


def flow_entries(state: NetworkState, flows: Iterable[Flow]) -> Batches:
    """All but `class_entries`. A flow's `sources` entry lets its packets in, and so comes last in its batch."""
    entries = batches()
    for flow in flows:
        untagged = route_key(flow.key, 0)
        for (switch, tag), to in flow.rules.items():
            entries[switch][route_key(flow.key, tag) if tag else untagged] = route(state, switch, to)
        for switch, key, host in state.shared.of(flow):
            entries[switch][key] = _about(state, key[0], host)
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
    for session, port in sessions(state).items():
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
            entries |= class_entries(state, flow)
    for key in [*state.shared.at[switch], *(("dst_macs", (mac,)) for mac in gateway_macs(state, switch))]:
        entries[key] = shared(state, switch, key)
    return {key: action for key, action in entries.items() if action}


def sessions(state: NetworkState) -> dict[int, int]:
    return SESSIONS if state.labels else SESSIONS_WITHOUT_LABELS


def is_ours(key: Key) -> bool:
    """Other multicast groups and clone sessions may belong to a user's extension of the program."""
    table, match = key
    return match[0] == LINKS_GROUP if table == "groups" else match[0] in SESSIONS if table == "sessions" else True
