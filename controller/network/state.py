"""All that the controller knows and intends. Every change goes through here, to the store and to the wanted entries."""

import asyncio
import json
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from ipaddress import IPv6Address
from itertools import chain

from controller.network import rules
from controller.network.cables import along, cable_of, hops_of, reverse, switches_of
from controller.network.directory import HostDirectory
from controller.network.model import Flow, FlowKey, Host, Link, Place, Port, Wish
from controller.network.step import Step
from controller.network.wiring import Wiring
from controller.p4rt.wanted import Keys, Wanted, by_switch
from controller.plan.model import Path
from controller.store.base import Name, Record, Store
from topo.inventory import Inventory

LOSSY = 0.15  # a switch could not tell a link that loses more of its frames from a dead one
GOAL = ("update", "goal")  # the stored intent of the running update


class NetworkState(HostDirectory, Wiring):
    """Adds flows, wishes, drains and stored records to what its two bases know of hosts, switches and links."""

    def __init__(
        self,
        inventory: Inventory,
        store: Store,
        seed: int | None = None,
        labels: bool = True,
        hooks: bool = False,
        forks: bool = True,
    ) -> None:
        HostDirectory.__init__(self, inventory, store, labels)
        Wiring.__init__(self, inventory)
        self.hooks = hooks  # whether the program has a user's hooks
        self.forks = forks  # and whether a marker can turn a flow
        self.prioritising: set[str] = set()  # the switches at which the user's P4 chooses among several queues
        self.random = random.SystemRandom() if seed is None else random.Random(seed)
        self.flows: dict[FlowKey, Flow] = {}
        self.flows_at: dict[str, set[FlowKey]] = defaultdict(set)
        self.entering: Counter[Port] = Counter()  # flows, by the port that they come from
        self.flows_on: Counter[tuple[str, str]] = Counter()  # by hop
        self.routes_at: Counter[str] = Counter()  # entries in each switch's `routes`
        self.stepping: set[FlowKey] = set()  # the flows that are in a step of an update
        self.wishes: dict[FlowKey, Wish] = {}  # a flow that has never left the path of its setup needs none
        self.drains: dict[Place, Record] = {}
        self.records: dict[str, dict[str, Record]] = defaultdict(dict)  # the kinds that others interpret

        self.wanted = Wanted()
        for switch in inventory.switches:
            self.wanted.declare(("switch", switch), rules.of_switch(self, switch, labels))
            self.wanted.declare(("links", switch), rules.of_links(self, switch))
            self.wanted.declare(("gateways", switch), rules.of_gateways(self, switch))

        self.version = 0  # counts changes to where traffic may go
        self.suspects: set[FlowKey] = set()  # flows that some change may have left out of place
        self.suspected = asyncio.Event()  # set when there may be more of those, or an intent has been stored
        self.on_change: list[Callable[[], None]] = [self.news.tell]  # when `version` grows, or a host moves or goes
        self.on_record: dict[str, Callable[[str, Record | None], None]] = {}  # by a kind in `records`

    # Questions

    def has_detour(self, link: Link) -> bool:
        """Whether the link has failed over, and its ends may still send its traffic round."""
        return _key_of(link) in self.records["detour"]

    def failovers(self, link: Link) -> int:
        return int((self.record(("failovers", _key_of(link))) or {}).get("count", 0))

    def travelled(self, path: Path) -> Path:
        """The path that this path's packets take, with the bypasses that have been taken."""
        if not self.records["detour"]:
            return path
        way = list(path[:1])
        for hop in hops_of(path):
            if (link := self.link(*hop)) and (detour := self.record(("detour", _key_of(link)))):
                way += (detour["path"] if hop[0] == link.a else reverse(detour["path"]))[1:]
            else:
                way += along(hop)[1:]
        return tuple(way)

    def has_ends(self, key: FlowKey, path: Path) -> bool:
        """Whether there is such a flow, and this path would join its hosts."""
        flow = self.flows.get(key)
        return flow is not None and (flow.src.switch, flow.dst.switch) == (path[0], path[-1])

    def feasible(self, targets: Mapping[FlowKey, Path], drains: Collection[Place] | None = None) -> dict[FlowKey, Path]:
        """Those of the moves that can be made now."""
        return {
            key: path
            for key, path in targets.items()
            if self.has_ends(key, path) and (flow := self.flows[key])
            if self.switches.keys() >= set(switches_of(path))  # a stored path may name one that has left the inventory
            if self.ready(path) and not self.drain_on(path, drains) and (flow.settled or self.ready(flow.path))
        }

    def crossing(self, place: Place) -> list[FlowKey]:
        """The flows whose paths cross this switch or link, or whose packets do so on a bypass."""
        bypassed = (self.flows_at[json.loads(end)[0]] for end in self.records["detour"])
        near = self.flows_at[self.switch_at(place)].union(*bypassed)
        paths = ((key, self.flows[key].path) for key in sorted(near))
        return [
            key for key, path in paths if any(self.drain_on(each, [place]) for each in (path, self.travelled(path)))
        ]

    def drain_on(self, path: Path, drains: Collection[Place] | None = None) -> Place | None:
        """A drain, of today's or of `drains`, that this path offends. A path may start or end at a drained switch."""
        if not (drains := self.drains if drains is None else drains):
            return None
        switches = switches_of(path)
        cables = (link.place for hop in hops_of(path) if (link := self.link(*hop)))
        return next((place for place in chain(places_of(switches, switches[1:-1]), cables) if place in drains), None)

    def is_drained(self, link: Link, drains: Collection[Place] | None = None) -> bool:
        drains = self.drains if drains is None else drains
        return bool(drains) and ((link.a, link.b) in drains or link.place in drains)

    def open_cables(self, a: str, b: str, drains: Collection[Place] | None = None) -> list[Link]:
        """Those between two switches that work and are not drained, lowest port first."""
        return sorted(link for link in self.cables(a, b) if self.works(link) and not self.is_drained(link, drains))

    def switch_at(self, place: Place) -> str:
        """The place itself, or the switch at its first end."""
        return place[0] if place[0] in self.neighbours else place[0].rpartition(":")[0]

    def failure_place(self, link: Link) -> Place:
        """Under which its failures are counted."""
        return places_of(along(self.hop(link, link.a)), ())[0]

    def record(self, name: Name) -> Record | None:
        return self.records[name[0]].get(name[1])

    def wish(self, key: FlowKey) -> Wish:
        return self.wishes.get(key) or Wish(self.flows[key].path)

    def is_kept(self, key: FlowKey) -> bool:
        return key in self.wishes and self.wishes[key].kept

    def waypoints(self, key: FlowKey) -> Path:
        """The switches that a flow must pass wherever it goes: for the running update, or else by its wish."""
        moving = (self.record(GOAL) or {}).get("waypoints")
        return tuple(
            (moving and moving.get(key_text(key))) or (self.wishes[key].waypoints if key in self.wishes else ())
        )

    def keys_of(self, flows: Iterable[FlowKey]) -> Keys:
        """Of all the entries that these flows call for."""
        return by_switch(place for key in flows for place in self.wanted.of(key))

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
        return bool(self.flows_on[self.hop(link, link.a)] or self.flows_on[self.hop(link, link.b)])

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
        self.suspect(self.flows if switch is None else self.flows_at[switch])
        self._notify()

    def suspect(self, keys: Iterable[FlowKey]) -> None:
        self.suspects.update(keys)
        self.suspected.set()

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

    def count_failure(self, place: Place) -> Name:
        """A link has failed, or a switch has restarted. These counts tell an update what has befallen it."""
        name = failures_name(place)
        self.save(name, {"count": (self.record(name) or {"count": 0})["count"] + 1})
        return name

    def set_up_flow(self, flow: Flow) -> None:
        """Adds a flow, or lets more of it be written. It cannot change the path of one that carries packets."""
        old = self.flows.get(flow.key)
        if old and old.rules != flow.rules:
            raise ValueError(f"only an update may move {self.describe(flow)}")
        self._save_flow(flow.key, flow)

    def remove_flow(self, key: FlowKey) -> None:
        if key in self.wishes and not self.wishes[key].kept:
            self.save(wish_name(key), None)
        self._save_flow(key, None)

    def move_flow(self, flow: Flow) -> Keys:
        """For the engine alone, which has had this change verified. Gives the keys of the entries that change."""
        return self._save_flow(flow.key, flow)

    def set_step(self, key: FlowKey, step: Step | None) -> Keys:
        """Likewise. A flow that has a step gets only later phases of that, or none."""
        flow = self.flows[key] = replace(self.flows[key], step=step, fresh_until=0.0)
        if not (step and step.phase == "turned"):
            self.store.put(("flow", key_text(key)), flow.record())
        if step is None or flow.withheld:
            return self._declare(key, flow)
        self.stepping.add(key)
        return self.wanted.amend(key, rules.of_step(self, flow, step, self.forks))

    def _save_flow(self, key: FlowKey, flow: Flow | None) -> Keys:
        self.store.put(("flow", key_text(key)), flow.record() if flow else None)
        return self._set_flow(key, flow)

    def set_fresh(self, key: FlowKey, until: float) -> None:
        """See `Flow.fresh_until`, which is not stored."""
        if flow := self.flows.get(key):
            self.flows[key] = replace(flow, fresh_until=until)
            self.suspect([key])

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
        elif kind == "home":
            self.wishes.pop(flow_key := tuple(json.loads(key)), None)
            if record:
                self.wishes[flow_key] = Wish.load(record)
            self.suspect([flow_key] if flow_key in self.flows else [])
        elif kind == "drain":
            self.drains.pop(place := tuple(json.loads(key)), None)
            if record is not None:
                self.drains[place] = record
            self.changed(self.switch_at(place))
        elif record is None:
            self.records[kind].pop(key, None)
        else:
            self.records[kind][key] = record
        if kind in ("update", "detour"):
            self.suspected.set()
            self.news.tell()
        if listener := self.on_record.get(kind):
            listener(key, record)

    def _set_link(self, end: Port, link: Link | None) -> None:
        """Noise in what is measured is no change, since every change has all paths and trees worked out anew."""
        old = self.links.get(end)
        hops = sorted({(each.a, each.b) for each in (old, link) if each})
        cables = [(self.port(a, b), self.port(b, a)) for a, b in hops]
        super()._set_link(end, link)
        for (a, b), cable in zip(hops, cables, strict=True):
            for switch in a, b:
                self.wanted.declare(("links", switch), rules.of_links(self, switch))
            if cable != (self.port(a, b), self.port(b, a)) or not (old and link and old.ends == link.ends):
                self._declare_anew(self.flows_at[a])
        before, after = (
            each and each._replace(delay_ms=self.nominal_ms(each), loss=self.loss(each) > LOSSY) for each in (old, link)
        )
        if before != after:
            for switch in sorted({each.a for each in (old, link) if each}):
                self.changed(switch)

    def _set_host(self, ip: int, host: Host | None) -> None:
        old = self.hosts.get(ip)
        super()._set_host(ip, host)
        for each in filter(None, (old, host)):
            if any(other.ip != ip for other in self.hosts_of(each.mac)):  # its MAC may stand for another address now
                self._declare_anew(self.flows_at[each.switch])
        if old and old != host:
            self.suspect(self.flows_at[old.switch])
            self._notify()

    def _set_gateways(self, at: Port, record: Record | None) -> None:
        super()._set_gateways(at, record)
        self.wanted.declare(("gateways", at[0]), rules.of_gateways(self, at[0]))

    def _declare_anew(self, keys: Iterable[FlowKey]) -> None:
        for key in sorted(keys):
            self.wanted.declare(key, rules.of_flow(self, self, self.flows[key], self.forks))

    def _declare(self, key: FlowKey, flow: Flow | None) -> Keys:
        (self.stepping.add if flow and flow.step else self.stepping.discard)(key)
        if flow:
            self.suspect([key])
        return self.wanted.declare(key, rules.of_flow(self, self, flow, self.forks) if flow else {})

    def _set_flow(self, key: FlowKey, flow: Flow | None) -> Keys:
        old = self.flows.get(key)
        # A step of a move changes a few rules, and seldom more.
        same_path = old and flow and old.path == flow.path
        for each, other, change in (old, flow, -1), (flow, old, 1):
            if each is None:
                continue
            for switch, _ in each.rules.keys() - other.rules.keys() if other else each.rules:
                self.routes_at[switch] += change
            for hop in () if same_path else hops_of(each.path):
                self.flows_on[hop] += change
                if self.flows_on[hop] == max(change, 0):  # the link's first flow, or its last
                    self.news.tell()
            self.entering[each.src.place] += change
        before, after = _switches_of(old), _switches_of(flow)
        for switch in before - after:
            self.flows_at[switch].discard(key)
        for switch in after - before:
            self.flows_at[switch].add(key)
        if flow:
            self.flows[key] = flow
        else:
            self.flows.pop(key, None)
            self.suspects.discard(key)
        return self._declare(key, flow)


def places_of(path: Path, switches: Iterable[str]) -> list[Place]:
    """These switches, and the path's links."""
    links = (cable.ends if (cable := cable_of(b)) else (a, b) if a < b else (b, a) for a, b in hops_of(path))
    return [*((switch,) for switch in switches), *links]


def key_text(key: FlowKey) -> str:
    """As JSON has it."""
    return str(list(key))


def wish_name(key: FlowKey) -> Name:
    return "home", key_text(key)


def failures_name(place: Place) -> Name:
    return "failures", json.dumps(place)


def drain_name(place: Place) -> Name:
    return "drain", json.dumps(place)


def _key_of(link: Link) -> str:
    """In the store."""
    return json.dumps(link.ends[0])


def _switches_of(flow: Flow | None) -> set[str]:
    return set(switches_of({at for at, _ in flow.rules}.union(flow.path, [flow.dst.switch]))) if flow else set()
