"""Hosts, links, flows and wishes, and the records that they are stored as."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from controller import clock, timing
from controller.network.cables import Cable, cable_of, passing_on
from controller.network.cables import Port as Port
from controller.network.match import Match
from controller.network.step import FlowKey as FlowKey
from controller.network.step import Step, applied
from controller.plan.model import Path, Rules
from controller.plan.walks import resting_rules, walk
from controller.store.base import Record

Place = tuple[str, ...]  # a switch; two switches in order, for all cables between them; or the `ends` of one cable


# A label's two numbers are hosts' IPv4 addresses, or come from these ranges, in which no host has one.
CLASSES = range(0xE000_0000, 0xF000_0000)  # in place of the source, for a class of traffic
UNADDRESSED = range(0xF000_0000, 0xFFFF_FFFF)  # for a host that has no IPv4 address


class Host(NamedTuple):
    """An IPv4 address, or a number from UNADDRESSED, with the MAC and the port that have it."""

    ip: int
    mac: int
    switch: str
    port: int
    alias: bool = False  # its MAC had another address first

    @property
    def place(self) -> Port:
        return self.switch, self.port

    @property
    def addressed(self) -> bool:
        return self.ip < UNADDRESSED.start

    @classmethod
    def load(cls, record: Record) -> Self:
        return cls(int(record["ip"]), int(record["mac"]), record["switch"], int(record["port"]), "alias" in record)

    def record(self) -> Record:
        record = {"ip": self.ip, "mac": self.mac, "switch": self.switch, "port": self.port}
        return record | {"alias": True} if self.alias else record


class Link(NamedTuple):
    """`a` sorts before `b`."""

    a: str
    a_port: int
    b: str
    b_port: int
    delay_ms: float = 0.0
    up: bool = True
    further: bool = False  # its switches had a cable already, so paths must name this one
    loss: float = 0.0  # the percentage of recent probes that it lost

    @classmethod
    def between(cls, one: Port, other: Port, delay_ms: float = 0.0) -> Self:
        return cls(*min(one, other), *max(one, other), delay_ms)

    @property
    def ends(self) -> tuple[Port, Port]:
        return (self.a, self.a_port), (self.b, self.b_port)

    def cable(self, start: str) -> Cable:
        """As it leads away from one of its switches."""
        return Cable(*self.ends[:: 1 if start == self.a else -1])

    @property
    def place(self) -> Place:
        return Cable(*self.ends).ends

    def __str__(self) -> str:
        return "-".join(self.place if self.further else (self.a, self.b))


class Wish(NamedTuple):
    """Where a flow belongs. It begins as the path on which the flow was set up, and only a command changes it."""

    path: Path  # its home
    kept: bool = False  # by `move --keep`; any other wish ends with its flow
    waypoints: Path = ()  # which it must pass when it is away from home, too

    @classmethod
    def load(cls, record: Record) -> Self:
        return cls(tuple(record["path"]), record["kept"], tuple(record.get("waypoints", ())))


@dataclass(frozen=True, slots=True)
class Flow:
    """What one host sends to another, or one class of that, with the hosts as they were when it was installed."""

    src: Host
    dst: Host
    path: Path
    rules: Rules
    limit_mbps: float | None = None
    match: Match | None = None
    number: int = 0  # from CLASSES, if it has a match
    admitted: bool = True  # whether its first switch turns packets into it; if not, its path is being made or removed
    step: Step | None = None  # that an update is carrying out
    withheld: frozenset[str] = frozenset()  # hop by hop, the switches that have yet to ask for it; it is not stored
    born: float = field(default=0.0, compare=False)  # when it was installed; 0 if before this controller started
    # Until then, its packets may still miss a rule that is on its way, and are relayed.
    fresh_until: float = field(default=0.0, compare=False)

    @classmethod
    def along(cls, src: Host, dst: Host, path: Path) -> Self:
        now = clock.now()
        return cls(src, dst, path, resting_rules(path), born=now, fresh_until=now + timing.FRESH)

    @property
    def key(self) -> FlowKey:
        return self.number or self.src.ip, self.dst.ip

    @property
    def settled(self) -> bool:
        """Whether it has the untagged rules of its path and nothing else, as between updates."""
        return self.limit_mbps is None and self.step is None and self.rules == resting_rules(self.path)

    def after(self, step: Step) -> "Flow":
        rules, limit = applied(self.rules, step.rules), step.limit[0] if step.limit else self.limit_mbps
        rules = {node: to for node, to in rules.items() if not cable_of(node[0])}
        rules |= passing_on(rules.values())
        path = tuple(switch for switch, _ in walk(rules, (self.src.switch, 0), self.dst.switch))
        admitted = self.admitted if step.admit is None else step.admit
        return Flow(self.src, self.dst, path, rules, limit, self.match, self.number, admitted, born=self.born)

    @classmethod
    def load(cls, record: Record) -> Self:
        flow = cls.along(Host.load(record["src"]), Host.load(record["dst"]), tuple(record["path"]))
        if "match" in record:
            flow = replace(flow, match=Match.load(record["match"]), number=record["number"])
        if "admitted" in record:
            flow = replace(flow, admitted=record["admitted"])
        if "rules" in record:
            rules = {(switch, tag): (to, new_tag) for switch, tag, to, new_tag in record["rules"]}
            step = Step.load(record["turn"]) if "turn" in record else None
            return replace(flow, rules=rules, limit_mbps=record["limit_mbps"], step=step, fresh_until=0.0)
        return flow

    def record(self) -> Record:
        record: Record = {"src": self.src.record(), "dst": self.dst.record(), "path": self.path}
        if self.match:
            record |= {"match": str(self.match), "number": self.number}
        if not self.admitted:
            record["admitted"] = False
        if not self.settled:
            record |= {"rules": [[*node, *to] for node, to in self.rules.items()], "limit_mbps": self.limit_mbps}
        return record | {"turn": self.step.record()} if self.step else record
