"""An ARP cache with the states and default timers of Linux."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from topo.lab.packets import BROADCAST_MAC

REACHABLE_TIME = 30.0
FIRST_PROBE_DELAY = 5.0
RETRANSMIT_TIME = 1.0
PROBES = 3
WAITING_PACKETS = 101


@dataclass(slots=True)
class _Entry:
    mac: bytes | None = None
    fresh_until: float = -math.inf
    timer: asyncio.TimerHandle | None = None
    waiting: deque[bytes] = field(default_factory=lambda: deque(maxlen=WAITING_PACKETS))


class Neighbours:
    def __init__(self, ask: Callable[[bytes, bytes], None], emit: Callable[[bytes, bytes], None]) -> None:
        """`ask(mac, ip)` sends an ARP request and `emit(mac, packet)` an IP packet."""
        self._ask, self._emit = ask, emit
        self._loop = asyncio.get_running_loop()
        self._entries: dict[bytes, _Entry] = {}
        self.static: dict[bytes, bytes] = {}

    def send(self, ip: bytes, packet: bytes) -> None:
        """Sends the packet to the neighbour at `ip`, as soon as its MAC is known."""
        if mac := self.static.get(ip):
            return self._emit(mac, packet)
        entry = self._entries.get(ip) or self._entries.setdefault(ip, _Entry())
        if entry.mac is None:
            entry.waiting.append(packet)
            if entry.timer is None:
                self._probe(ip, PROBES)
            return
        self._emit(entry.mac, packet)
        if entry.timer is None and self._loop.time() > entry.fresh_until:
            entry.timer = self._loop.call_later(FIRST_PROBE_DELAY, self._probe, ip, PROBES)

    def heard(self, ip: bytes, mac: bytes, *, create: bool, confirmed: bool) -> None:
        """Only a reply sent to this host confirms an entry; any other ARP packet leaves it to be checked on use."""
        entry = self._entries.setdefault(ip, _Entry()) if create else self._entries.get(ip)
        if entry is None or (mac == entry.mac and not confirmed):
            return
        if entry.timer:
            entry.timer.cancel()
        entry.mac, entry.timer = mac, None
        entry.fresh_until = self._loop.time() + REACHABLE_TIME if confirmed else -math.inf
        while entry.waiting:
            self._emit(mac, entry.waiting.popleft())

    def forget(self) -> None:
        for entry in self._entries.values():
            if entry.timer:
                entry.timer.cancel()
        self._entries.clear()

    def _probe(self, ip: bytes, left: int) -> None:
        if not left:
            del self._entries[ip]
            return
        entry = self._entries[ip]
        entry.timer = self._loop.call_later(RETRANSMIT_TIME, self._probe, ip, left - 1)
        self._ask(entry.mac or BROADCAST_MAC, ip)
