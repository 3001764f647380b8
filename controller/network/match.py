"""Classes of traffic between two hosts, as `--match` names them."""

from itertools import product
from typing import NamedTuple

from controller.p4rt.switch import ANY
from topo.errors import InputError

PROTOCOLS = {"tcp": 6, "udp": 17}
ICMP = {4: 1, 6: 58}  # by IP version
NUMBERS = {"tcp": range(1, 65536), "udp": range(1, 65536), "dscp": range(64), "vlan": range(1, 4095)}
EXAMPLES = "tcp, udp, icmp, tcp:5201, udp:53, dscp:46, vlan:10 or ipv6"


class Fields(NamedTuple):
    """What an entry of the table `classes` asks of a frame. Of those that match, the highest priority wins."""

    priority: int
    vlan: int = ANY
    ip_version: int = ANY
    dscp: int = ANY
    protocol: int = ANY
    src_port: int = ANY
    dst_port: int = ANY

    def overlaps(self, other: "Fields") -> bool:
        return all(ANY in (mine, theirs) or mine == theirs for mine, theirs in zip(self[1:], other[1:], strict=True))

    def covers(self, other: "Fields") -> bool:
        return all(mine in (ANY, theirs) for mine, theirs in zip(self[1:], other[1:], strict=True))

    def both(self, other: "Fields") -> "Fields":
        """What two overlapping entries share. It ranks above this one, and below the next kind of class."""
        values = (theirs if mine == ANY else mine for mine, theirs in zip(self[1:], other[1:], strict=True))
        return Fields(self.priority + other.priority // 10, *values)


class Match(NamedTuple):
    kind: str
    number: int | None = None
    shared: "Match | None" = None  # narrows it to what this less specific class also matches: see update/classes.py

    def __str__(self) -> str:
        own = self.kind if self.number is None else f"{self.kind}:{self.number}"
        return f"{own}+{self.shared}" if self.shared else own

    @classmethod
    def load(cls, text: str) -> "Match":
        own, _, shared = text.partition("+")
        return parse_match(own)._replace(shared=parse_match(shared) if shared else None)

    @property
    def whole(self) -> "Match":
        return Match(self.kind, self.number)

    @property
    def alternatives(self) -> list[Fields]:
        """A frame is of this class if it has one of these. The most specific come first here."""
        if self.shared:
            pairs = product(self.whole.alternatives, self.shared.alternatives)
            return [
                mine.both(theirs) for mine, theirs in pairs if mine.priority > theirs.priority and mine.overlaps(theirs)
            ]
        if self.kind in PROTOCOLS and self.number is not None:
            protocol = PROTOCOLS[self.kind]
            return [
                Fields(60, protocol=protocol, dst_port=self.number),
                Fields(50, protocol=protocol, src_port=self.number),
            ]
        if self.kind == "dscp" and self.number is not None:
            return [Fields(40, ip_version=version, dscp=self.number) for version in (4, 6)]
        if self.kind in PROTOCOLS:
            return [Fields(30, protocol=PROTOCOLS[self.kind])]
        if self.kind == "icmp":
            return [Fields(30, ip_version=version, protocol=protocol) for version, protocol in ICMP.items()]
        if self.kind == "vlan" and self.number is not None:
            return [Fields(20, vlan=self.number)]
        return [Fields(10, ip_version=6)]


def parse_match(text: str) -> Match:
    kind, colon, number = text.strip().lower().partition(":")
    if not colon and kind in ("tcp", "udp", "icmp", "ipv6"):
        return Match(kind)
    if kind not in NUMBERS:
        raise InputError(f"{text!r} is no class of traffic; name one such as {EXAMPLES}")
    allowed = NUMBERS[kind]
    if not (number.isascii() and number.isdigit() and len(number) < 10 and int(number) in allowed):
        raise InputError(f"in {text!r}, {kind}: must be followed by a number from {allowed[0]} to {allowed[-1]}")
    return Match(kind, int(number))
