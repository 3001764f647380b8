"""Frames to groups, and hosts that join them, made by scapy so that they share nothing with the controller's."""

import asyncio
import contextlib
import ipaddress
from collections import Counter

from scapy.layers.igmp import IGMP, IGMPv3_MR, IGMPv3_MR_Group
from scapy.layers.inet import IP, UDP, IPOption_Router_Alert
from scapy.layers.inet6 import (
    ICMPv6MLDMultAddrRec,
    ICMPv6MLDone,
    ICMPv6MLQuery,
    ICMPv6MLReport,
    ICMPv6MLReport2,
    IPv6,
    IPv6ExtHdrHopByHop,
    RouterAlert,
)
from scapy.layers.l2 import Dot1Q, Ether

from tests.live.support import host

BROADCAST = "255.255.255.255"
TO_INCLUDE, TO_EXCLUDE, ALLOW, BLOCK = 3, 4, 5, 6
MARK = b"numbered"


def to_group(sender, group, vlans=(), **ip):
    """Ethernet and IP."""
    low = ipaddress.ip_address(group).packed
    mac = b"\x33\x33" + low[-4:] if ":" in group else b"\x01\x00\x5e" + bytes([low[1] & 127]) + low[2:]
    frame = Ether(src=sender.mac, dst="ff:ff:ff:ff:ff:ff" if group == BROADCAST else mac.hex(":"))
    for vlan in vlans:
        frame /= Dot1Q(vlan=vlan)
    return frame / (IPv6(src="fe80::1", dst=group, **ip) if ":" in group else IP(src=sender.ip, dst=group, **ip))


def datagram(sender, group, vlans=(), size=100):
    return bytes(to_group(sender, group, vlans) / UDP(sport=7000, dport=7000) / MARK.ljust(size, b"."))


def _mld(sender, to, vlans, message):
    return bytes(to_group(sender, to, vlans, hlim=1) / IPv6ExtHdrHopByHop(options=[RouterAlert()]) / message)


def _igmp(sender, to, vlans, message):
    return bytes(to_group(sender, to, vlans, ttl=1, proto=2, options=[IPOption_Router_Alert()]) / message)


def report(sender, *groups, kind=TO_EXCLUDE, sources=(), vlans=()):
    """Of IGMPv3 or MLDv2."""
    if ":" in groups[0]:
        records = [ICMPv6MLDMultAddrRec(rtype=kind, dst=group, sources=list(sources)) for group in groups]
        return _mld(sender, "ff02::16", vlans, ICMPv6MLReport2(records=records))
    records = [IGMPv3_MR_Group(rtype=kind, maddr=group, srcaddrs=list(sources)) for group in groups]
    return _igmp(sender, "224.0.0.22", vlans, IGMPv3_MR(records=records))


def old_report(sender, group, leave=False):
    """Of IGMPv2 or MLDv1."""
    if ":" in group:
        return _mld(
            sender, "ff02::2" if leave else group, (), (ICMPv6MLDone if leave else ICMPv6MLReport)(mladdr=group)
        )
    return _igmp(sender, "224.0.0.2" if leave else group, (), IGMP(type=0x17 if leave else 0x16, gaddr=group))


def query(sender, ipv6=False):
    return _mld(sender, "ff02::1", (), ICMPv6MLQuery()) if ipv6 else _igmp(sender, "224.0.0.1", (), IGMP(type=0x11))


@contextlib.contextmanager
def listening(lab, name, group, vlans=()):
    """A simulated host joins, and answers the queries that have its tags. It does not say when it leaves."""
    station, joined = lab.rig.stations[name], report(host(lab.net, name), group, vlans=vlans)
    start, kind = (62, 130) if ":" in group else (38, 0x11)
    start += 4 * len(vlans)
    kinds = slice(12, 14 + 4 * len(vlans))

    def answer(frame):
        if frame[0] & 1 and frame[kinds] == joined[kinds] and frame[start : start + 1] == bytes([kind]):
            station.send(joined)

    station.send(joined)
    untap = station.tap(answer)
    yield
    untap()


@contextlib.asynccontextmanager
async def captures(net):
    async with contextlib.AsyncExitStack() as stack:
        yield {each.name: await stack.enter_async_context(net.capture(each.name)) for each in net.topology.hosts}


async def receivers(net, name, frame, seconds=0.3):
    """Sends a frame, and names a host for each time that it arrives unchanged."""
    async with captures(net) as captured:
        await net.send(name, frame)
        await asyncio.sleep(seconds)
    return [name for name, frames in captured.items() for _ in range(frames.count(frame))]


@contextlib.asynccontextmanager
async def streaming(net, name, group, rate=100):
    """Gives the frames sent, and for each host how often each of them came. Both are whole after the block."""
    sent, arrived, frame = [], {}, datagram(host(net, name), group)

    async def send():
        while True:
            sent.append(frame[:-4] + len(sent).to_bytes(4))
            await net.send(name, sent[-1])
            await asyncio.sleep(1 / rate)

    async with captures(net) as captured:
        sender = asyncio.create_task(send())
        yield sent, arrived
        sender.cancel()
        await asyncio.sleep(0.5)
    arrived |= {name: Counter(each for each in frames if each[:-4] == frame[:-4]) for name, frames in captured.items()}


def watch_links(lab):
    """A list that fills with the two switches of each link that a `datagram` crosses."""
    crossed = []
    for cable in lab.rig.cables:
        for near, far in ((cable.a, cable.b), (cable.b, cable.a)) if cable.a.port else ():
            lab.rig.wires[near].watch = lambda frame, hop=(near.node, far.node): MARK in frame and crossed.append(hop)
    return crossed
