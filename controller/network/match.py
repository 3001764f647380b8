"""Classes of traffic between two hosts, as `--match` names them."""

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


class Match(NamedTuple):
    kind: str
    number: int | None = None

    def __str__(self) -> str:
        return self.kind if self.number is None else f"{self.kind}:{self.number}"

    @property
    def alternatives(self) -> list[Fields]:
        """A frame is of this class if it has one of these. The most specific come first here."""
        if self.kind in PROTOCOLS and self.number is not None:
            protocol = PROTOCOLS[self.kind]
            return [
                Fields(6, protocol=protocol, dst_port=self.number),
                Fields(5, protocol=protocol, src_port=self.number),
            ]
        if self.kind == "dscp" and self.number is not None:
            return [Fields(4, ip_version=version, dscp=self.number) for version in (4, 6)]
        if self.kind in PROTOCOLS:
            return [Fields(3, protocol=PROTOCOLS[self.kind])]
        if self.kind == "icmp":
            return [Fields(3, ip_version=version, protocol=protocol) for version, protocol in ICMP.items()]
        if self.kind == "vlan" and self.number is not None:
            return [Fields(2, vlan=self.number)]
        return [Fields(1, ip_version=6)]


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
