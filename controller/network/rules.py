"""The entries that flows, links and gateways call for. Each is a function of the state, and sends nothing."""

import zlib

from controller import timing
from controller.network.cables import cable_of
from controller.network.directory import HostDirectory
from controller.network.frames import BROADCAST_MAC, FABRIC_MAC
from controller.network.model import Flow, FlowKey
from controller.network.step import Flush, Step
from controller.network.wiring import Wiring
from controller.p4rt.switch import GROUPS, SESSIONS, Action, Key, copy_to, rates
from controller.p4rt.wanted import Either, Entries, Want
from controller.plan.model import Node
from topo.inventory import CPU_PORT

LINKS_GROUP = 1
# The port of each clone session. Four are for the tokens that fetch a hold's parked packets (release.p4), and
# one is for copies to the controller.
SESSION_PORTS = {1: 248, 2: 249, 3: 250, 4: 251, 32000: CPU_PORT}
SESSION_PORTS_WITHOUT_LABELS = {1: 504, 2: 505, 3: 506, 4: 507}
PUNT_LIMITS = {"packet_meter": rates(2000, 2000), "query_meter": rates(100, 500)}  # of a port's packet-ins
NON_TCP_CELLS = 16384
FULL_FRAME = 1514
DROP_REASONS = (
    *("not_carried", "malformed", "forged", "throttled", "punt_limit", "by_your_p4"),
    *("storm_limit", "no_members", "off_tree", "no_credit", "no_bypass", "no_port", "stranded"),
    "no_queue_for_priority",
)


def route_key(flow: FlowKey, tag: int) -> Key:
    return "routes", (*flow, tag)


def source_key(flow: Flow) -> Key:
    return "sources", (*flow.key, flow.src.port, flow.src.mac)


def class_keys(flow: Flow) -> list[Key]:
    """What turns a class's traffic into its flow, at its first switch."""
    alternatives = flow.match.alternatives if flow.match else []
    return [("classes", (priority, flow.src.ip, flow.dst.ip, *fields)) for priority, *fields in alternatives]


def hold_match(wiring: Wiring, flush: Flush) -> tuple[int, int]:
    """The port and tag by which the new path's packets reach the hold."""
    return (wiring.port(flush.path[-1], flush.hold[0]) or 0, flush.hold[1]) if flush.hold else (0, 0)


def hold_key(wiring: Wiring, flush: Flush) -> Key:
    return "holds", (*flush.flow, *hold_match(wiring, flush))


def non_tcp_index(flow: FlowKey) -> int:
    """The cell in which the flow's first switch counts what is not TCP."""
    return zlib.crc32(flow[0].to_bytes(4) + flow[1].to_bytes(4)) % NON_TCP_CELLS


def of_flow(wiring: Wiring, hosts: HostDirectory, flow: Flow, has_forks: bool) -> Entries:
    """What lets its packets in comes last, so that few of them enter a path that is not finished."""
    key, src, dst = flow.key, flow.src, flow.dst
    entries: Entries = {(dst.switch, ("deliveries", (dst.ip,))): ("deliver", (dst.port, dst.mac))}
    if hosts.labels:
        entries[dst.switch, ("origins", key[:1])] = "restore", (src.mac,)
    for node, to in reversed(flow.rules.items()):
        if not cable_of(node[0]):
            entries[node[0], route_key(key, node[1])] = _route(wiring, node, to)
    if hosts.labels:
        entries[src.switch, ("src_macs", (src.mac,))] = "from_host", ((hosts.station(src.mac) or src).ip,)
        entries[src.switch, ("dst_macs", (dst.mac,))] = "to_host", ((hosts.station(dst.mac) or dst).ip,)
    if flow.admitted or flow.match:
        entries[src.switch, source_key(flow)] = _source(flow.limit_mbps)
    if flow.match and hosts.labels:
        entries |= {(src.switch, each): _split(flow, flow.admitted) for each in class_keys(flow)}
    if flow.step:
        entries |= of_step(wiring, flow, flow.step, has_forks)
    return (
        {place: want for place, want in entries.items() if place[0] not in flow.withheld} if flow.withheld else entries
    )


def of_step(wiring: Wiring, flow: Flow, step: Step, has_forks: bool) -> Entries:
    """Those of the flow's entries that its step adds or changes."""
    key, first = flow.key, flow.src.switch
    entries: Entries = {}
    forks = {flush.rule: flush.fork for flush in step.flushes} if has_forks else {}
    for node, changed in step.rules.items():
        place = node[0], route_key(key, node[1])
        old, new, fork = _route(wiring, node, flow.rules.get(node)), _route(wiring, node, changed), forks.get(node)
        entries[place] = _forked(step, old, new, fork) if old and new and fork else _in_step(step, old, new)
    for flush in step.flushes:
        if flush.hold:
            values = flush.cell, flush.secret, min(int(flush.timeout * 1e6), 2**32 - 1)
            entries[flush.path[-1], hold_key(wiring, flush)] = "hold", values + flush.pace.bucket * has_forks
    if step.limit and (flow.admitted or flow.match):
        entries[first, source_key(flow)] = _in_step(step, _source(flow.limit_mbps), _source(step.limit[0]))
    if step.admit is not None:
        want = _in_step(step, _split(flow, flow.admitted), _split(flow, step.admit))
        entries |= {(first, each): want for each in class_keys(flow)}
    return entries


def _split(flow: Flow, admitted: bool) -> Action | None:
    return ("split", (flow.number,)) if admitted else None


def _in_step(step: Step, old: Action | None, new: Action | None) -> Want:
    return old if step.phase == "staged" or old == new else Either(old, new) if step.phase == "due" else new


def _forked(step: Step, old: Action, new: Action, cell_and_secret: tuple[int, int]) -> Want:
    """A switch that restarts forgets that a fork has turned. So once the marker is sent, it gets the new rule."""
    fork = "fork", (*old[1], *new[1], *cell_and_secret)
    return fork if step.phase == "staged" else Either(fork, new) if step.phase == "due" else Either(new, fork)


def _route(wiring: Wiring, node: Node, to: Node | None) -> Action | None:
    port = wiring.port(node[0], to[0]) if to else None
    return ("forward", (port, to[1])) if to and port else None


def _source(limit_mbps: float | None) -> Action:
    if limit_mbps is None:
        return "admit", ()
    kbps = min(round(limit_mbps * 1000), 2**32 - 1)
    octets = max(1, kbps * 125)
    return "throttle", (kbps, *rates(octets, max(2 * FULL_FRAME, int(octets * timing.THROTTLE_BURST)))[1])


def of_switch(wiring: Wiring, switch: str, labels: bool) -> Entries:
    """What it has whatever its links and flows are."""
    sessions = SESSION_PORTS if labels else SESSION_PORTS_WITHOUT_LABELS
    entries: Entries = {(switch, (SESSIONS, (session,))): copy_to(port) for session, port in sessions.items()}
    ports = wiring.inventory.switches[switch].ports
    return entries | {(switch, (meter, (port,))): limit for meter, limit in PUNT_LIMITS.items() for port in ports}


def of_links(wiring: Wiring, switch: str) -> Entries:
    ports = sorted(wiring.link_ports[switch])
    entries: Entries = {(switch, ("ports", (port,))): ("link", ()) for port in ports}
    return entries | {(switch, (GROUPS, (LINKS_GROUP,))): copy_to(*ports, CPU_PORT)}


def of_gateways(hosts: HostDirectory, switch: str) -> Entries:
    """What is sent to these MACs goes by its IPv4 destination."""
    learnt = (mac for used in hosts.gateways.get(switch, {}).values() for mac in used["macs"] if not hosts.station(mac))
    macs = (BROADCAST_MAC, FABRIC_MAC, *learnt) if hosts.labels else ()
    return {(switch, ("dst_macs", (mac,))): ("to_gateway", ()) for mac in macs}


def owns(key: Key) -> bool:
    """Whether this is one of the multicast groups or clone sessions above."""
    return key[1][0] == LINKS_GROUP if key[0] == GROUPS else key[0] == SESSIONS and key[1][0] in SESSION_PORTS
