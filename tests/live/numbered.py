"""Numbered frames of any kind, between two hosts of a lab."""

import asyncio
import contextlib
import itertools

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether

from tests.live.support import host
from tests.overload import LOSS_OR_TIME

MAGIC = b"\xa5numbered"
V4, V6 = IP(src="192.0.2.1", dst="192.0.2.2"), IPv6(src="2001:db8::1", dst="2001:db8::2")  # no host answers these
KINDS = {
    "udp 7000": V4 / UDP(sport=9, dport=7000),
    "udp 7001": V4 / UDP(sport=9, dport=7001),
    "udp from 7000": V4 / UDP(sport=7000, dport=9),
    "tcp 7000": V4 / TCP(sport=9, dport=7000),
    "voice": IP(src=V4.src, dst=V4.dst, tos=46 << 2) / UDP(sport=9, dport=9),
    "ipv6": V6 / UDP(sport=9, dport=9),
    "ipv6 udp 7000": V6 / UDP(sport=9, dport=7000),
    "vlan": Dot1Q(vlan=10) / V4 / UDP(sport=9, dport=9),
    "vlan udp 7000": Dot1Q(vlan=10) / V4 / UDP(sport=9, dport=7000),
    "not ip": None,
}


def head(net, src, dst, kind):
    """A frame of this kind, up to its number."""
    ethernet = Ether(src=host(net, src).mac, dst=host(net, dst).mac)
    if KINDS[kind] is None:
        ethernet.type = 0x88B5  # which the fabric's own frames have too
        return bytes(ethernet / (MAGIC + bytes(4)))[:-4]
    return bytes(ethernet / KINDS[kind] / (MAGIC + bytes(4)))[:-4]


@contextlib.asynccontextmanager
async def unharmed(net, src, dst, kinds, pps=1000, settle=0.15):
    """Sends each kind for the length of the block, and asserts that each arrives whole, once and in order."""
    sent = {head(net, src, dst, kind): [] for kind in kinds}
    loop, stopping = asyncio.get_running_loop(), False

    async def send():
        start, numbers = loop.time(), itertools.count()
        for tick in itertools.count(1):
            batch = [(first, first + next(numbers).to_bytes(4)) for _ in range(4) for first in sent]
            await net.send(src, *(frame for _, frame in batch))
            for first, frame in batch:
                sent[first].append(frame)
            await asyncio.sleep(min(max(0, start + 4 * tick / pps - loop.time()), 4 / pps) or 1 / pps)
            if stopping:
                return

    async with net.capture(dst) as captured:
        sender = asyncio.create_task(send())
        try:
            await asyncio.sleep(settle)
            yield
            await asyncio.sleep(settle)
        finally:
            stopping = True
            await sender
        deadline = loop.time() + 3
        while sum(MAGIC in frame for frame in captured) < sum(map(len, sent.values())) and loop.time() < deadline:
            await asyncio.sleep(0.05)
    for kind, (first, frames) in zip(kinds, sent.items(), strict=True):
        arrivals = [frame for frame in captured if frame.startswith(first)]
        got = set(arrivals)
        assert arrivals == sorted(got) and got <= set(frames), f"{kind}: reordered, doubled or changed"
        lost = [index for index, frame in enumerate(frames) if frame not in got]
        assert not lost, f"{LOSS_OR_TIME}: {kind}: of {len(frames)}, lost {lost}"
