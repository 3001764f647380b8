"""The middles of a lab's cables, where frames are delayed, limited and lost.

A cable is two veth pairs. Their outer ends are the interfaces that Mininet knows; their inner ends, the *wires*, lie in
a namespace of their own, and are joined there by the kernel where it can and by the relay process otherwise. So a
running cable can be changed without touching its ends, and a queue is not charged to the switch's socket, where it
would block BMv2's only transmit thread.
"""

import itertools
import os
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from topo.errors import HitlessError
from topo.lab.cables import BUCKET_SECONDS, Shape
from topo.lab.linux.channel import Child
from topo.lab.linux.interfaces import Interfaces
from topo.lab.linux.namespaces import batch, hold_namespace, inside, run_batch, set_ipv6

UNREACHABLE_MBPS = 2000  # no software switch fills a faster link, so a rate alone is then not enforced
_UNLIMITED_BITS = 10**11
_QUEUES = "numtxqueues 1 numrxqueues 1"
_WIRE = f"mtu 65535 {_QUEUES}"  # only the MTUs of a cable's ends limit its frames
_FIRST_INDEX = 1 << 24  # Linux takes up to a second to bring up a veth that has the index of its peer


class Plug(NamedTuple):
    """One end of a cable: an interface in the network namespace of `pid`."""

    name: str
    pid: int
    mac: str | None
    mtu: int


@dataclass(eq=False, slots=True)
class Direction:
    """One direction of a cable, from the wire `source` to the wire `target`."""

    source: str
    target: str
    shape: Shape = field(default_factory=Shape)
    up: bool = True
    receiver: Callable[[], Path] | None = None  # the interface behind `target`, in sysfs
    # Once frames wait in the kernel or the relay, they go on passing there, so that none overtakes those that wait.
    queued: bool = False
    relayed: bool = False


class Middles:
    """A change of a `Direction` takes effect when it has been named in `changed`, and `apply` has run."""

    def __init__(self, relay: Callable[[], Awaitable[Child]], largest_frame: int) -> None:
        self.changed: dict[Direction, None] = {}
        self._relay, self._largest_frame = relay, largest_frame
        self._numbers = itertools.count()
        self._cpus = itertools.cycle(os.sched_getaffinity(0))
        self._unmade: list[tuple[int, Plug]] = []
        self._together = False
        self._joined: set[Direction] = set()
        self._pid = hold_namespace(new=True)  # all cables vanish with it
        with inside(self._pid):
            set_ipv6("all", False)
            self.interfaces = Interfaces()
        run_batch("ip", ["link set lo up"], self._pid)
        self._can_join = self._kernel_has(["qdisc add dev lo ingress", _join("lo", "lo", "mirror")], "ingress")
        self._has_netem = self._kernel_has(["qdisc add dev lo root netem delay 1ms"], "root")

    def lay(self, plugs: Sequence[Plug]) -> list[Direction]:
        """Makes a cable with both ends down, and returns the direction in which each end sends."""
        numbers = [next(self._numbers) for _ in plugs]
        directions = [Direction(f"wire{near}", f"wire{far}") for near, far in (numbers, numbers[::-1])]
        self._unmade += zip(numbers, plugs, strict=True)
        if not self._together:
            try:
                self._make()
            except HitlessError as error:
                self.remove(directions)
                cause = str(error).partition(" failed: ")[2]
                raise HitlessError(f"cannot make the interfaces {plugs[0].name} and {plugs[1].name}: {cause}") from None
        return directions

    @contextmanager
    def together(self) -> Iterator[None]:
        """The cables that are laid in this block are made at its end, which is several times as quick."""
        self._together = True
        try:
            yield
        finally:
            self._together = False
        self._make()

    def _make(self) -> None:
        unmade, self._unmade = self._unmade, []
        commands = [
            f"link add name wire{number} index {_FIRST_INDEX + number} {_WIRE} arp off up type veth peer "
            f"name {plug.name} mtu {plug.mtu} {_QUEUES} netns {plug.pid} {f'address {plug.mac}' if plug.mac else ''}"
            for number, plug in unmade
        ]
        run_batch("ip", commands, self._pid)
        for _, plug in unmade:
            turn_off_offloads(plug.pid, plug.name)

    def remove(self, directions: Sequence[Direction]) -> None:
        for direction in directions:
            self.changed.pop(direction, None)
        names = [name for each in directions for name in (each.source, *([f"{each.source}r"] if each.relayed else []))]
        run_batch("ip", [f"link del {name}" for name in names], self._pid, check=False)

    def set_carrier(self, sending: Direction, on: bool) -> None:
        """Of the end that sends in this direction."""
        run_batch("ip", [f"link set {sending.source} {'up' if on else 'down'}"], self._pid)

    async def apply(self) -> None:
        changed, self.changed = list(self.changed), {}
        new_lanes = [each for each in changed if not each.relayed and self._needs_relay(each.shape)]
        for each in new_lanes:
            each.relayed = True
        # The relay gets a lane's frames over a further pair, so that one filter hands them over with none lost.
        pairs = [f"{each.source}r" for each in new_lanes if self._can_join]
        commands = [f"link add name {name} {_WIRE} arp off up type veth peer name {name}x {_WIRE}" for name in pairs]
        await batch("ip", commands + [f"link set {name}x arp off up" for name in pairs], self._pid)
        for name in pairs:
            await self.interfaces.wait_until_running(name)
        if lanes := [self._lane(each) for each in changed if each.relayed]:
            await (await self._relay()).call("carry", self._pid, lanes)
        if self._can_join:
            await batch("tc", [command for each in changed for command in self._commands(each)], self._pid)

    def _needs_relay(self, shape: Shape) -> bool:
        return not self._can_join or (not self._has_netem and bool(shape.longest_ms or shape.loss))

    def _lane(self, direction: Direction) -> tuple[str, str, Shape]:
        source = f"{direction.source}rx" if self._can_join else direction.source
        return source, direction.target, direction.shape if direction.up else replace(direction.shape, loss=100)

    def _commands(self, direction: Direction) -> list[str]:
        source, target = direction.source, direction.target
        shape = Shape() if direction.relayed else direction.shape
        if not direction.queued and (shape.longest_ms or shape.loss or (shape.mbps and shape.mbps < UNREACHABLE_MBPS)):
            direction.queued = True
            self._keep_order(direction)
        commands = [] if direction in self._joined else [f"qdisc add dev {source} ingress"]
        self._joined.add(direction)
        if direction.queued:
            commands += netem(target, shape) if self._has_netem else token_bucket(target, shape, self._largest_frame)
        if direction.relayed:
            return [*commands, _join(source, f"{source}r", "redirect")]
        # A token bucket leaves a frame on its sender's socket, and only a copy is free of that. Otherwise frames are
        # redirected, which gives them a new time stamp at the far end, as captures show. Loopback leads nowhere.
        how = "mirror" if direction.queued and not self._has_netem else "redirect"
        return [*commands, _join(source, target if direction.up else "lo", how)]

    def _keep_order(self, direction: Direction) -> None:
        """Has one CPU receive all of an interface's frames.

        A shaper hands frames to a veth on whichever CPU runs it, and they then wait for that CPU, so they can overtake.
        """
        assert direction.receiver
        for interface in in_sysfs(self._pid, direction.source), direction.receiver():
            setting, cpu = interface / "queues/rx-0/rps_cpus", next(self._cpus)
            if setting.exists():  # a kernel for one CPU lacks it
                setting.write_text(f"{1 << cpu % 32:x}" + ",00000000" * (cpu // 32))

    def _kernel_has(self, commands: Sequence[str], undo: str) -> bool:
        try:
            run_batch("tc", commands, self._pid)
        except HitlessError:
            return False
        finally:
            run_batch("tc", [f"qdisc del dev lo {undo}"], self._pid, check=False)
        return True


def turn_off_offloads(pid: int, interface: str) -> None:
    with inside(pid):
        interfaces = Interfaces()
    with interfaces.socket:
        interfaces.turn_off_offloads(interface)


def in_sysfs(pid: int, interface: str) -> Path:
    return Path(f"/proc/{pid}/root/sys/class/net", interface)


def netem(wire: str, shape: Shape) -> list[str]:
    """The kernel's counterpart of `Lane`. Every figure is given, since a netem that is changed keeps the others.

    A netem has one limit for frames in flight and frames that wait, so delay and bandwidth each get their own. One
    with a rate keeps frames in order whatever their jitter.
    """
    delay, jitter = (round((ms or 0) * 1000) for ms in (shape.delay_ms, shape.jitter_ms))
    flight = f"delay {delay}us {jitter}us loss {shape.loss or 0:f}% rate {_UNLIMITED_BITS}bit"
    waiting = shape.waiting_frames if shape.mbps else shape.flying_frames
    return [
        f"qdisc replace dev {wire} root handle 1: netem {flight} limit {shape.flying_frames}",
        f"qdisc replace dev {wire} parent 1:1 handle 2: netem rate {_bits(shape)}bit limit {waiting}",
    ]


def token_bucket(wire: str, shape: Shape, largest_frame: int) -> list[str]:
    """Bandwidth without delay. Unlike netem, it is in every kernel and leaves frames on their sender's socket."""
    burst = max(2 * largest_frame, int(_bits(shape) / 8 * BUCKET_SECONDS))
    return [
        f"qdisc replace dev {wire} root handle 1: tbf rate {_bits(shape)}bit burst {burst} limit {burst}",
        f"qdisc replace dev {wire} parent 1:1 handle 2: pfifo limit {shape.waiting_frames}",
    ]


def _join(source: str, target: str, how: str) -> str:
    match = "prio 1 handle 800::800 protocol all u32 match u32 0 0 at -4"  # a frame may end with its Ethernet header
    return f"filter replace dev {source} ingress {match} action mirred egress {how} dev {target}"


def _bits(shape: Shape) -> int:
    return min(_UNLIMITED_BITS, max(8, round(shape.mbps * 1e6))) if shape.mbps else _UNLIMITED_BITS
