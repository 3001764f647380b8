"""Makes cables out of veth pairs.

A plain cable is one pair. One with delay or bandwidth is two pairs, joined in the middle by the kernel where it can
and by the relay process otherwise. Shaping in the middle keeps a queue from being charged to the switch's socket,
where it would block BMv2's only transmit thread.
"""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from topo.errors import HitlessError
from topo.lab.cables import BUCKET_SECONDS, FLIGHT_FRAMES, Cable, End, queue_frames
from topo.lab.linux.host import INTERFACE
from topo.lab.linux.interfaces import Interfaces
from topo.lab.linux.namespaces import batch
from topo.lab.options import Options

UNREACHABLE_MBPS = 2000  # no software switch fills a faster link, so it is not shaped
MIDDLE_MTU = 65535  # only the MTUs of a cable's ends limit its frames
_SYSFS = Path("/sys/class/net")


def interface_names(ports: Mapping[str, Sequence[int]]) -> dict[End, str]:
    """Mininet's s1-eth1 where Linux allows that, and otherwise a name made from the switch's number."""
    return {
        End(switch, port): f"{switch}-eth{port}" if re.fullmatch(r"[A-Za-z]\w{0,7}", switch, re.A) else f"sw{n}_p{port}"
        for n, (switch, numbers) in enumerate(ports.items(), 1)
        for port in numbers
    }


async def lay(
    cables: Sequence[Cable], names: Mapping[End, str], host_pids: Mapping[str, int], options: Options
) -> list[tuple[Cable, str, str]]:
    """Returns the cables that are left for the relay, each with the two interfaces that it must join."""

    def describe(end: End) -> str:
        if end.port is None:
            return f"name {INTERFACE} mtu {options.mtu} netns {host_pids[end.node]}"
        return f"name {names[end]} mtu {options.port_mtu}"

    def in_sysfs(end: End) -> Path:
        if end.port is None:
            return Path(f"/proc/{host_pids[end.node]}/root/sys/class/net", INTERFACE)
        return _SYSFS / names[end]

    can_join = await _kernel_has(_join("lo", "lo", "mirror"), "ingress")
    has_netem = await _kernel_has(["qdisc add dev lo root netem delay 1ms"], "root")
    pairs, shaping, shaped_ends, relayed, local = [], [], [], [], list(names.values())
    for number, cable in enumerate(cables):
        if not cable.delay_ms and not (cable.mbps and cable.mbps < UNREACHABLE_MBPS):
            pairs.append((describe(cable.b), describe(cable.a)))
            continue
        left, right = f"wire{number}a", f"wire{number}b"
        pairs += [
            (f"name {left} mtu {MIDDLE_MTU}", describe(cable.a)),
            (f"name {right} mtu {MIDDLE_MTU}", describe(cable.b)),
        ]
        local += [left, right]
        if can_join and (has_netem or not cable.delay_ms):
            for near, far in ((left, right), (right, left)):
                shaping += _netem(near, far, cable) if has_netem else _token_bucket(near, far, cable, options)
            shaped_ends += [in_sysfs(cable.a), _SYSFS / left, _SYSFS / right, in_sysfs(cable.b)]
        else:
            relayed.append((cable, left, right))
    queues = "numtxqueues 1 numrxqueues 1"
    await batch("ip", [f"link add {near} {queues} type veth peer {far} {queues}" for near, far in pairs])
    interfaces = Interfaces()
    with interfaces.socket:
        for name in local:
            interfaces.turn_off_offloads(name)
    _keep_order(shaped_ends)
    await batch("tc", shaping)
    await batch("ip", [f"link set dev {name} arp off up" for name in local])
    return relayed


async def set_sending(interface: str, pid: int | None, on: bool) -> None:
    """A queue of no length drops all. Taking the interface down instead would break BMv2's capture for good."""
    command = f"qdisc del dev {interface} root" if on else f"qdisc replace dev {interface} root pfifo limit 0"
    await batch("tc", [command], pid, check=not on)


def _join(source: str, target: str, how: str) -> list[str]:
    return [
        f"qdisc add dev {source} ingress",
        f"filter add dev {source} ingress protocol all u32 match u32 0 0 action mirred egress {how} dev {target}",
    ]


def _netem(source: str, target: str, cable: Cable) -> list[str]:
    """The kernel's counterpart of `Lane`.

    A netem has one limit for frames in flight and frames that wait, so delay and bandwidth each get their own.
    """
    stages = [f"delay {round(cable.delay_ms * 1000)}us limit {FLIGHT_FRAMES}"] if cable.delay_ms else []
    if cable.mbps:
        stages.append(f"rate {_bits(cable)}bit limit {queue_frames(cable.mbps)}")
    places = "root handle 1:", "parent 1:1"
    qdiscs = [f"qdisc add dev {target} {place} netem {stage}" for place, stage in zip(places, stages, strict=False)]
    # Unlike a mirrored frame, a redirected one gets a new time stamp at the far end, which captures show.
    return [*_join(source, target, "redirect"), *qdiscs]


def _token_bucket(source: str, target: str, cable: Cable, options: Options) -> list[str]:
    """Bandwidth without delay, for a kernel that lacks netem."""
    burst = max(2 * options.port_mtu, int(_bits(cable) / 8 * BUCKET_SECONDS))
    return [
        *_join(source, target, "mirror"),  # netem takes a frame off its sender's socket; here only a copy is free of it
        f"qdisc add dev {target} root handle 1: tbf rate {_bits(cable)}bit burst {burst} limit {burst}",
        f"qdisc add dev {target} parent 1:1 pfifo limit {queue_frames(cable.mbps)}",
    ]


def _bits(cable: Cable) -> int:
    return max(8, round((cable.mbps or 0) * 1e6))


def _keep_order(interfaces: Sequence[Path]) -> None:
    """Has one CPU receive all of an interface's frames.

    A shaper hands frames to a veth on whichever CPU runs it, and they then wait for that CPU, so they can overtake.
    """
    for interface, cpu in zip(interfaces, itertools.cycle(os.sched_getaffinity(0))):
        setting = interface / "queues/rx-0/rps_cpus"
        if setting.exists():  # a kernel for one CPU lacks it
            setting.write_text(f"{1 << cpu % 32:x}" + ",00000000" * (cpu // 32))


async def _kernel_has(commands: Sequence[str], undo: str) -> bool:
    try:
        await batch("tc", commands)
    except HitlessError:
        return False
    finally:
        await batch("tc", [f"qdisc del dev lo {undo}"], check=False)
    return True
