"""All that the controller knows and intends, indexed. Every change goes through here, and on to the store."""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from ipaddress import IPv6Address
from itertools import pairwise

from controller.network.directory import HostDirectory
from controller.network.model import Flow, FlowKey, Host, Link, Place, Port
from controller.network.shared import SharedEntries
from controller.network.wiring import Wiring
from controller.plan.model import Path
from controller.store.base import Name, Record, Store
from topo.inventory import Inventory

GOAL = ("update", "goal")  # the stored intent of the running update


class NetworkState(HostDirectory, Wiring):
    """Adds flows, drains and stored records to what its two bases know of hosts, switches and links."""

    def __init__(
        self, inventory: Inventory, store: Store, seed: int | None = None, labels: bool = True, hooks: bool = False
    ) -> None:
        HostDirectory.__init__(self, inventory, store, labels)
        Wiring.__init__(self, inventory)
        self.hooks = hooks  # whether the program has a user's hooks
        self.random = random.SystemRandom() if seed is None else random.Random(seed)
        self.flows: dict[FlowKey, Flow] = {}
        self.flows_at: dict[str, set[FlowKey]] = defaultdict(set)
        self.entering: Counter[Port] = Counter()  # flows, by the port that they come from
        self.flows_on: Counter[tuple[str, str]] = Counter()  # by each direction of each link
        self.routes_at: Counter[str] = Counter()  # entries in each switch's `routes`
        self.shared = SharedEntries(labels)
        self.drains: dict[Place, Record] = {}
        self.records: dict[str, dict[str, Record]] = defaultdict(dict)  # the kinds that others interpret

        self.version = 0  # counts changes to where traffic may go
        self.suspects: set[FlowKey] = set()  # flows that some change may have left in need of repair
        self.on_change: list[Callable[[], None]] = []  # called when `version` grows, or a host moves or goes
        self.on_record: dict[str, Callable[[str, Record | None], None]] = {}  # by a kind in `records`

    # Questions

    def has_detour(self, link: Link) -> bool:
        """Whether the link has failed over, and its ends may still send its traffic round."""
        return _key_of(link) in self.records["detour"]

    def failovers(self, link: Link) -> int:
        return int((self.record(("failovers", _key_of(link))) or {}).get("count", 0))

    def travelled(self, path: Path) -> Path:
        """The switches that this path's packets pass, with those of the bypasses that have been taken."""
        if not self.records["detour"]:
            return path
        way = list(path[:1])
        for a, b in pairwise(path):
            link = self.neighbours[a].get(b)
            detour = self.record(("detour", _key_of(link))) if link else None
            way += detour["path"][:: 1 if a < b else -1][1:] if detour else [b]
        return tuple(way)

    def feasible(self, targets: Mapping[FlowKey, Path], drains: Collection[Place] | None = None) -> dict[FlowKey, Path]:
        """Those of the moves that can be made now."""
        return {
            key: path
            for key, path in targets.items()
            if (flow := self.flows.get(key)) and (flow.path[0], flow.path[-1]) == (path[0], path[-1])
            if self.switches.keys() >= set(path)  # a stored path may name a switch that has left the inventory
            if self.ready(path) and not self.drain_on(path, drains) and (flow.settled or self.ready(flow.path))
        }

    def drain_on(self, path: Path, drains: Collection[Place] | None = None) -> Place | None:
        """A drain, of today's or of `drains`, that this path offends. A path may start or end at a drained switch."""
        if drains := self.drains if drains is None else drains:
            for place in [*((switch,) for switch in path[1:-1]), *(tuple(sorted(hop)) for hop in pairwise(path))]:
                if place in drains:
                    return place
        return None

    def in_step(self) -> list[Flow]:
        """The flows for which an update has begun writes and not ended them."""
        return [flow for key in sorted(self.suspects) if (flow := self.flows[key]).step]

    def record(self, name: Name) -> Record | None:
        return self.records[name[0]].get(name[1])

    def waypoints(self, key: FlowKey) -> Path:
        """The switches that a flow must pass wherever it goes: for the running update, or because it is kept so."""
        moving = (self.record(GOAL) or {}).get("waypoints")
        home = self.record(home_name(key)) if self.records["home"] else None
        return tuple((moving and moving.get(key_text(key))) or (home or {}).get("waypoints", ()))

    def flow_label(self, key: FlowKey) -> str:
        flow = self.flows.get(key)
        return self.describe(flow) if flow else f"{self.label(key[0])}>{self.label(key[1])}"

    def describe(self, flow: Flow) -> str:
        return f"{self.label(flow.src.ip)}>{self.label(flow.dst.ip)}" + (f" {flow.match}" if flow.match else "")

    def flows_between(self, src: Host, dst: Host) -> list[Flow]:
        """The pair's flow, its classes, and what is routed to further addresses of `dst`."""
        flows = map(self.flows.__getitem__, sorted(self.flows_at[src.switch]))
        if not self.labels:
            return [flow for flow in flows if flow.key == (src.ip, dst.ip)]
        return [flow for flow in flows if (flow.src.mac, flow.dst.mac) == (src.mac, dst.mac)]

    def is_current(self, flow: Flow) -> bool:
        """Whether its hosts are still where, and who, they were when it was installed."""
        return self.hosts.get(flow.src.ip) == flow.src and self.hosts.get(flow.dst.ip) == flow.dst

    def carries_flows(self, link: Link) -> bool:
        return bool(self.flows_on[link.a, link.b] or self.flows_on[link.b, link.a])

    def bypassing(self) -> bool:
        """Whether some flow is on a bypass, and so waits for a repair."""
        links = (self.links.get(tuple(json.loads(end))) for end in self.records["detour"])
        return any(link and self.carries_flows(link) for link in links)

    def moving(self) -> bool:
        """Whether flows are being moved, or should be."""
        return bool(self.record(GOAL)) or self.bypassing()

    # Changes

    def changed(self, switch: str | None = None) -> None:
        """Traffic may no longer, or may again, pass this switch or one of its links. None is for any switch."""
        self.version += 1
        self.suspects.update(self.flows if switch is None else self.flows_at[switch])
        self._notify()

    def clear_suspect(self, key: FlowKey) -> None:
        self.suspects.discard(key)

    def heard_from(self, host: Host, when: float) -> None:
        if self.hosts.get(host.ip) == host:
            self.seen[host.ip] = max(self.seen[host.ip], when)

    def _notify(self) -> None:
        for listener in self.on_change:
            listener()

    def save_link(self, link: Link, keep: bool = True) -> None:
        self._set_link(link.ends[0], link if keep else None)
        self.store.put(("link", _key_of(link)), link._asdict() if keep else None)

    def begin_detour(self, link: Link, path: Path) -> None:
        key = _key_of(link)
        self.save(("detour", key), {"path": path})
        self.save(("failovers", key), {"count": self.failovers(link) + 1})

    def end_detour(self, ends: tuple[Port, Port]) -> None:
        if self.record(name := ("detour", json.dumps(ends[0]))):
            self.save(name, None)

    def save_flow(self, key: FlowKey, flow: Flow | None) -> None:
        self._set_flow(key, flow)
        self.store.put(_flow_name(key), flow.record() if flow else None)

    def set_flow_unstored(self, flow: Flow) -> None:
        """For a flow that a crash must forget, until `save_flow` follows."""
        self._set_flow(flow.key, flow)

    def save_step(self, key: FlowKey, step: Record | None) -> None:
        """As `save_flow`, for a flow that only begins a step, or withdraws one."""
        flow = self.flows[key] = replace(self.flows[key], step=step, fresh_until=0.0)
        self.suspects.add(key)
        self.store.put(_flow_name(key), flow.record())

    def set_fresh(self, key: FlowKey, until: float) -> None:
        """See `Flow.fresh_until`, which is not stored."""
        if flow := self.flows.get(key):
            self.flows[key] = replace(flow, fresh_until=until)

    def save(self, name: Name, record: Record | None) -> None:
        self.load(name, record)
        self.store.put(name, record)

    def load(self, name: Name, record: Record | None) -> None:
        """Takes in a stored record. One that names a switch outside the inventory is kept there, and ignored."""
        kind, key = name
        known = self.neighbours.keys()
        if kind == "link":
            link = Link(**record) if record else None
            if link is None or {link.a, link.b} <= known:
                self._set_link(tuple(json.loads(key)), link)
        elif kind == "host":
            host = Host.load(record) if record else None
            if host is None or host.switch in known:
                self._set_host(int(key), host)
        elif kind == "ipv6":
            self._set_ipv6(IPv6Address(key), record["mac"] if record else None)
        elif kind == "gateways":
            self._set_gateways(tuple(json.loads(key)), record)
        elif kind == "flow":
            flow = Flow.load(record) if record else None
            if flow and (old := self.flows.get(flow.key)):
                flow = replace(flow, born=old.born, fresh_until=0.0)
            elif flow and not self.switches:  # read at start
                flow = replace(flow, born=0.0)
            if flow is None or _switches_of(flow) <= known:
                self._set_flow(tuple(json.loads(key)), flow)
        elif kind == "drain":
            self.drains.pop(place := tuple(json.loads(key)), None)
            if record is not None:
                self.drains[place] = record
            self.changed(place[0])
        elif record is None:
            self.records[kind].pop(key, None)
        else:
            self.records[kind][key] = record
            if kind == "home" and (flow_key := tuple(json.loads(key))) in self.flows:
                self.suspects.add(flow_key)
        if listener := self.on_record.get(kind):
            listener(key, record)

    def _set_link(self, end: Port, link: Link | None) -> None:
        """Noise in a measured delay is no change, since every change has all paths and trees worked out anew."""
        old = self.links.get(end)
        super()._set_link(end, link)
        before, after = (each and each._replace(delay_ms=self.nominal_ms(each)) for each in (old, link))
        if before != after:
            for switch in sorted({each.a for each in (old, link) if each}):
                self.changed(switch)

    def _set_host(self, ip: int, host: Host | None) -> None:
        old = self.hosts.get(ip)
        super()._set_host(ip, host)
        if old and old != host:
            self.suspects.update(self.flows_at[old.switch])
            self._notify()

    def _set_flow(self, key: FlowKey, flow: Flow | None) -> None:
        old = self.flows.get(key)
        # A step of a move changes a few rules, and seldom more.
        same_hosts = old and flow and (old.src, old.dst) == (flow.src, flow.dst)
        same_path = old and flow and old.path == flow.path
        for each, other, change in (old, flow, -1), (flow, old, 1):
            if each is None:
                continue
            for switch, _ in each.rules.keys() - other.rules.keys() if other else each.rules:
                self.routes_at[switch] += change
            for hop in () if same_path else pairwise(each.path):
                self.flows_on[hop] += change
            if not same_hosts:
                self.entering[each.src.place] += change
                self.shared.count(each, change)
        before, after = _switches_of(old), _switches_of(flow)
        for switch in before - after:
            self.flows_at[switch].discard(key)
        for switch in after - before:
            self.flows_at[switch].add(key)
        if flow:
            self.flows[key] = flow
            self.suspects.add(key)
        else:
            self.flows.pop(key, None)
            self.suspects.discard(key)


def key_text(key: FlowKey) -> str:
    """As JSON has it."""
    return str(list(key))


def _flow_name(key: FlowKey) -> Name:
    return "flow", key_text(key)


def home_name(key: FlowKey) -> Name:
    return "home", key_text(key)


def drain_name(place: Place) -> Name:
    return "drain", json.dumps(place)


def _key_of(link: Link) -> str:
    """In the store."""
    return json.dumps(link.ends[0])


def _switches_of(flow: Flow | None) -> set[str]:
    return {switch for switch, _ in flow.rules}.union(flow.path, [flow.dst.switch]) if flow else set()
