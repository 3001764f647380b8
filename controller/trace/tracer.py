"""Answers where a packet would go: chooses the packet, has it followed, and sums that up."""

import contextlib
from typing import Any

from controller.core import Controller
from controller.entries.tables import Tables
from controller.network.frames import is_group, mac_text
from controller.trace import packets
from controller.trace.fabric import Fabric
from controller.trace.packets import Station
from controller.trace.reasons import listed
from controller.trace.surroundings import Surroundings
from controller.trace.walk import Network, Out, Walk
from topo.errors import InputError
from topo.inventory import Inventory

Trace = dict[str, Any]


def surroundings(tables: Tables, inventory: Inventory, controller: Controller | None) -> Surroundings:
    return Fabric(controller) if controller else Surroundings(inventory, tables.connect)


async def trace(
    around: Surroundings, src: str, dst: str | None, match: str | None = None, frame: bytes | None = None
) -> Trace:
    """Of this frame, or else of a packet to `dst`. It reads the switches, and changes nothing."""
    sender, receiver, notes = around.sender(src), around.station(dst) if dst else None, list[str]()
    is_ping = frame is None and match is None
    if frame is not None:
        words = f"a frame of {len(frame)} bytes from {sender.name}"
    elif receiver is None:
        raise InputError("a trace needs a destination or a frame")
    elif receiver.place and (receiver.place, receiver.mac) == (sender.place, sender.mac):
        raise InputError(f"a trace needs two hosts, but both of its ends are {sender.name}")
    else:
        frame, words, notes = _packet(around, sender, receiver, match)
        words += f" from {_with_address(sender)} to {_with_address(receiver)}"

    async with contextlib.AsyncExitStack() as stack:
        network = Network(around, stack)
        await (walk := Walk(network, sender, frame)).run()
        notes += walk.notes
        summary = _summary(walk, receiver)
        if receiver and (router := _router(walk, around, sender, receiver)):
            notes.append(
                f"{router} is the gateway of {sender.name}, and a trace does not follow a packet through a host."
            )
        if is_ping and receiver and receiver.place and _arrives(walk, receiver):
            notes += await _arp_fails(network, sender, receiver)
            if lost := await _reply_fails(network, sender, receiver):
                summary = f"{summary[:-1]}, but the reply would not reach {sender.name}: {lost[0].lower()}{lost[1:]}"
    return {
        "packet": words,
        "frame": frame.hex(),
        "hops": walk.report(),
        "delivered": list(dict.fromkeys(out.to for out in _delivered(walk))),
        "notes": notes,
        "summary": summary,
    }


async def _arp_fails(network: Network, sender: Station, receiver: Station) -> list[str]:
    if network.surroundings.needs_arp(sender, receiver):
        await (asking := Walk(network, sender, _packet(network.surroundings, sender, receiver, "arp")[0])).run()
        if not _arrives(asking, receiver) and not _is_open(asking):
            return [f"ARP does not reach {receiver.name}, so the two hosts need static ARP entries."]
    return []


async def _reply_fails(network: Network, sender: Station, receiver: Station) -> str | None:
    """How a ping's reply ends, unless it arrives."""
    await (back := Walk(network, receiver, _packet(network.surroundings, receiver, sender, None, reply=True)[0])).run()
    return None if _arrives(back, sender) or _is_open(back) else _summary(back, sender)


def _packet(
    around: Surroundings, src: Station, dst: Station, match: str | None, reply: bool = False
) -> tuple[bytes, str, list[str]]:
    mac, notes = around.next_hop(src, dst), []
    if src.mac is None:
        notes.append(f"The MAC of {src.name} is not known, so the packet has {mac_text(0)}.")
    if mac is None:
        mac = around.unknown_mac
        notes += [f"The MAC of {dst.name} is not known, so the packet has {mac_text(mac)}."] if is_group(mac) else []
    return *packets.build(src, dst, mac, match, reply), notes


def _with_address(station: Station) -> str:
    return station.name if station.ip in (None, station.name) else f"{station.name} ({station.ip})"


def _outs(walk: Walk) -> list[Out]:
    return [out for hop in walk.hops for out in hop.out]


def _delivered(walk: Walk) -> list[Out]:
    return [out for out in _outs(walk) if out.fate == "delivered"]


def _arrives(walk: Walk, host: Station) -> bool:
    return any(out.to == host.name and not out.objection for out in _delivered(walk))


def _router(walk: Walk, around: Surroundings, sender: Station, receiver: Station) -> str | None:
    """The host that gets the packet in order to pass it on."""
    if (mac := around.next_hop(sender, receiver)) == receiver.mac:
        return None
    taken = (out for out in _delivered(walk) if not out.objection)
    return next((out.to for out in taken if out.frame and int.from_bytes(out.frame[:6]) == mac), None)


def _is_open(walk: Walk) -> bool:
    """Whether it ends at a controller, which may yet pass it on."""
    return any(out.fate == "controller" and out.ending for out in _outs(walk))


def _summary(walk: Walk, receiver: Station | None) -> str:
    """One sentence. Of several ends it names the deliveries, and the one that most likely matters."""
    delivered = _delivered(walk)
    ends = sorted(
        (out for out in _outs(walk) if out.ending), key=lambda out: (out.fate != "loop", out.port is not None)
    )
    endings = [str(out.ending) for out in ends]
    if not delivered:
        first = endings[0] if endings else f"Dropped at {walk.hops[-1].switch}: no port there is to get a copy"
        return first + (f" (and {len(endings) - 1} more copies get nowhere)." if len(endings) > 1 else ".")
    names = listed(str(out.to) for out in delivered)
    wanted = receiver.name if receiver and receiver.place else None
    meant = [out for out in delivered if out.to == wanted] or [out for out in delivered if not out.objection]
    if wanted and all(out.to != wanted for out in delivered):
        sentence = f"Delivered to {names}, and not to {wanted}" + (f": {why}" if (why := delivered[0].why) else "")
    elif any(not out.objection for out in meant):
        sentence = f"Delivered to {names}"
    else:
        out = (meant or delivered)[0]
        sentence = f"Delivered to {names}, but {out.to} will discard it: {out.objection}"
    if ends and (ends[0].fate == "loop" or ends[0].port is None or ends[0].to):
        sentence += f"; a copy {'' if ends[0].fate == 'loop' else 'is '}{endings[0][0].lower()}{endings[0][1:]}"
    return f"{sentence}."
