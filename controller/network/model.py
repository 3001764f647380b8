"""Hosts, links and flows, and the records that they are stored as."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from controller import clock
from controller.network.match import Match, parse_match
from controller.plan.model import Path, Rules
from controller.plan.walks import resting_rules, walk
from controller.store.base import Record

FlowKey = tuple[int, int]  # a flow's label in the switches; only classification may look inside
Port = tuple[str, int]
Place = tuple[str, ...]  # a switch, or the two ends of a link in order

FRESH_SECONDS = 1.0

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

    @classmethod
    def between(cls, one: Port, other: Port, delay_ms: float = 0.0) -> Self:
        return cls(*min(one, other), *max(one, other), delay_ms)

    @property
    def ends(self) -> tuple[Port, Port]:
        return (self.a, self.a_port), (self.b, self.b_port)

    def __str__(self) -> str:
        return f"{self.a}-{self.b}"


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
    step: Record | None = None  # the writes that an update is making for it, any of which may have landed
    born: float = field(default=0.0, compare=False)  # when it was installed; 0 if before this controller started
    # Until then, its packets may still miss a rule that is on its way, and are relayed.
    fresh_until: float = field(default=0.0, compare=False)

    @classmethod
    def along(cls, src: Host, dst: Host, path: Path) -> Self:
        now = clock.now()
        return cls(src, dst, path, resting_rules(path), born=now, fresh_until=now + FRESH_SECONDS)

    @property
    def key(self) -> FlowKey:
        return self.number or self.src.ip, self.dst.ip

    @property
    def settled(self) -> bool:
        """Whether it has the untagged rules of its path and nothing else, as between updates."""
        return self.limit_mbps is None and self.step is None and self.rules == resting_rules(self.path)

    def changed(self, rules: Rules, limit_mbps: float | None) -> "Flow":
        path = tuple(switch for switch, _ in walk(rules, (self.src.switch, 0), self.dst.switch))
        return Flow(self.src, self.dst, path, rules, limit_mbps, self.match, self.number, born=self.born)

    @classmethod
    def load(cls, record: Record) -> Self:
        flow = cls.along(Host.load(record["src"]), Host.load(record["dst"]), tuple(record["path"]))
        if "match" in record:
            flow = replace(flow, match=parse_match(record["match"]), number=record["number"])
        if "rules" in record:
            rules = {(switch, tag): (to, new_tag) for switch, tag, to, new_tag in record["rules"]}
            step = {"step": record["step"]} if "step" in record else None
            return replace(flow, rules=rules, limit_mbps=record["limit_mbps"], step=step, fresh_until=0.0)
        return flow

    def record(self) -> Record:
        record: Record = {"src": self.src.record(), "dst": self.dst.record(), "path": self.path}
        if self.match:
            record |= {"match": str(self.match), "number": self.number}
        if not self.settled:
            record |= {"rules": [[*node, *to] for node, to in self.rules.items()], "limit_mbps": self.limit_mbps}
        return record | self.step if self.step else record
