"""Makes cables out of veth pairs.

A plain cable is one pair. One with delay or bandwidth is two pairs, joined in the middle by the kernel where it can
and by the relay process otherwise. Shaping in the middle keeps a queue from being charged to the switch's socket,
where it would block BMv2's only transmit thread.
"""

import re
from collections.abc import Mapping, Sequence

from topo.errors import HitlessError
from topo.lab.cables import BUCKET_SECONDS, FLIGHT_FRAMES, HOST_MTU, LINK_MTU, Cable, End, queue_frames
from topo.lab.linux.host import INTERFACE
from topo.lab.linux.interfaces import Interfaces
from topo.lab.linux.namespaces import batch

UNREACHABLE_MBPS = 2000  # no software switch fills a faster link, so it is not shaped


def interface_names(ports: Mapping[str, Sequence[int]]) -> dict[End, str]:
    """Mininet's s1-eth1 where Linux allows that, and otherwise a name made from the switch's number."""
    return {
        End(switch, port): f"{switch}-eth{port}" if re.fullmatch(r"[A-Za-z]\w{0,7}", switch, re.A) else f"sw{n}_p{port}"
        for n, (switch, numbers) in enumerate(ports.items(), 1)
        for port in numbers
    }


async def lay(
    cables: Sequence[Cable], names: Mapping[End, str], host_pids: Mapping[str, int]
) -> list[tuple[Cable, str, str]]:
    """Returns the cables that are left for the relay, each with the two interfaces that it must join."""

    def describe(end: End) -> str:
        if end.port is None:
            return f"name {INTERFACE} mtu {HOST_MTU} netns {host_pids[end.node]}"
        return f"name {names[end]} mtu {LINK_MTU}"

    can_join = await _kernel_has(_join("lo", "lo"), "ingress")
    can_delay = await _kernel_has(["qdisc add dev lo root netem delay 1ms"], "root")
    pairs, shaping, relayed, local = [], [], [], list(names.values())
    for number, cable in enumerate(cables):
        if not cable.delay_ms and not (cable.mbps and cable.mbps < UNREACHABLE_MBPS):
            pairs.append((describe(cable.b), describe(cable.a)))
            continue
        left, right = f"wire{number}a", f"wire{number}b"
        pairs += [
            (f"name {left} mtu {LINK_MTU}", describe(cable.a)),
            (f"name {right} mtu {LINK_MTU}", describe(cable.b)),
        ]
        local += [left, right]
        if can_join and (can_delay or not cable.delay_ms):
            shaping += [*_join(left, right), *_join(right, left), *_shape(left, cable), *_shape(right, cable)]
        else:
            relayed.append((cable, left, right))
    queues = "numtxqueues 1 numrxqueues 1"
    await batch("ip", [f"link add {near} {queues} type veth peer {far} {queues}" for near, far in pairs])
    interfaces = Interfaces()
    with interfaces.socket:
        for name in local:
            interfaces.turn_off_offloads(name)
    await batch("tc", shaping)
    await batch("ip", [f"link set dev {name} arp off up" for name in local])
    return relayed


async def set_sending(interface: str, pid: int | None, on: bool) -> None:
    """A queue of no length drops all. Taking the interface down instead would break BMv2's capture for good."""
    command = f"qdisc del dev {interface} root" if on else f"qdisc replace dev {interface} root pfifo limit 0"
    await batch("tc", [command], pid, check=not on)


def _join(source: str, target: str) -> list[str]:
    # A mirrored copy belongs to no socket, whereas a redirected frame still belongs to its sender's.
    action = f"action mirred egress mirror dev {target}"
    return [
        f"qdisc add dev {source} ingress",
        f"filter add dev {source} ingress protocol all u32 match u32 0 0 {action}",
    ]


def _shape(interface: str, cable: Cable) -> list[str]:
    bits = max(8, round((cable.mbps or 0) * 1e6))
    if cable.delay_ms:
        # netem's limit counts the frames in flight too.
        in_flight = int(bits / 8 * cable.delay_ms / 1000 / 100) if cable.mbps else FLIGHT_FRAMES
        rate = f"rate {bits}bit" if cable.mbps else ""
        limit = queue_frames(cable.mbps) + min(in_flight, FLIGHT_FRAMES)
        return [f"qdisc add dev {interface} root netem delay {round(cable.delay_ms * 1000)}us {rate} limit {limit}"]
    burst = max(2 * LINK_MTU, int(bits / 8 * BUCKET_SECONDS))
    return [
        f"qdisc add dev {interface} root handle 1: tbf rate {bits}bit burst {burst} limit {burst}",
        f"qdisc add dev {interface} parent 1:1 pfifo limit {queue_frames(cable.mbps)}",
    ]


async def _kernel_has(commands: Sequence[str], undo: str) -> bool:
    try:
        await batch("tc", commands)
    except HitlessError:
        return False
    finally:
        await batch("tc", [f"qdisc del dev lo {undo}"], check=False)
    return True
