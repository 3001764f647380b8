"""Learns hosts from their packets, follows them, and forgets those that no longer answer (ZHPro, algorithms 1-2)."""

import asyncio
import logging
import time
from collections import defaultdict

from controller.network import frames
from controller.network.model import Host
from controller.network.view import View
from controller.tasks import Tasks

log = logging.getLogger(__name__)

MAX_HOSTS = 65536
MAX_HOSTS_A_PORT = 256
MAX_CONFLICTS = 256
ASKS = 3
CLAIM_SECONDS = 0.06  # for each of ASKS, before an address passes to another claimant
AGE_SECONDS = 0.5  # likewise, before a quiet host is forgotten
CONFLICT_SECONDS = 5.0  # a verdict stands for so long


class Hosts:
    def __init__(self, view: View, tasks: Tasks, age: float) -> None:
        self._view = view
        self._tasks = tasks
        self._age = age
        self._checking: set[int] = set()
        self._listed: dict[str, list[tuple[int, int]]] = defaultdict(list)
        for named in view.inventory.hosts:
            if named.switch and named.port:
                self._listed[named.switch].append((named.port, frames.ip_number(named.ip)))
        self.conflicts: dict[int, tuple[Host, float]] = {}  # by address: the other claimant, and when it was refused
        tasks.repeat(self._age_out, age / 4)

    def greet(self, switch: str) -> None:
        """Asks for the hosts that the inventory places on this switch."""
        for port, ip in self._listed[switch]:
            self._view.switches[switch].send(port, frames.arp_probe(ip))

    def heard(self, claim: Host) -> bool:
        """Notes a packet's sender. False if its packet should go no further."""
        view = self._view
        known = view.hosts.get(claim.ip)
        if known == claim:
            view.seen[claim.ip] = time.monotonic()
        elif not frames.could_be_host(claim.ip, claim.mac):
            return False
        elif known is None:
            if len(view.hosts) >= MAX_HOSTS or len(view.hosts_at[claim.switch, claim.port]) >= MAX_HOSTS_A_PORT:
                return False
            view.save_host(claim.ip, claim)
            log.debug("host %s is at %s port %d", view.label(claim.ip), claim.switch, claim.port)
        elif claim.ip in self.conflicts and time.monotonic() - self.conflicts[claim.ip][1] < CONFLICT_SECONDS:
            return False
        elif claim.ip not in self._checking:
            self._checking.add(claim.ip)
            self._tasks.spawn(self._settle(known, claim))
        return True

    async def _settle(self, known: Host, claim: Host) -> None:
        """An address turns up in a new place: a move if the old place is silent, otherwise a conflict."""
        name = self._view.label(known.ip)
        if await self._answers(known, CLAIM_SECONDS):
            if self.conflicts.pop(known.ip, (None,))[0] != claim:
                log.warning(
                    "two hosts have the address of %s: %s, which keeps it, and %s", name, *map(_place, (known, claim))
                )
            self.conflicts[known.ip] = claim, time.monotonic()
            if len(self.conflicts) > MAX_CONFLICTS:
                del self.conflicts[next(iter(self.conflicts))]
        else:
            self.conflicts.pop(known.ip, None)
            self._view.save_host(known.ip, claim)
            log.info("host %s is now %s", name, _place(claim))

    async def _age_out(self) -> None:
        view, now = self._view, time.monotonic()
        self.conflicts = {ip: entry for ip, entry in self.conflicts.items() if now - entry[1] < 12 * CONFLICT_SECONDS}
        for ip in [ip for ip, seen in view.seen.items() if now - seen > self._age]:
            host = view.hosts.get(ip)
            switch = view.switches[host.switch] if host else None
            if host and switch and switch.local and view.responsive(host.switch) and ip not in self._checking:
                self._checking.add(ip)
                self._tasks.spawn(self._forget_if_silent(host))
                await asyncio.sleep(0.005)

    async def _forget_if_silent(self, host: Host) -> None:
        if not await self._answers(host, AGE_SECONDS) and self._view.responsive(host.switch):
            self._view.save_host(host.ip, None)
            log.info("host %s no longer answers, and is forgotten", self._view.label(host.ip))

    async def _answers(self, host: Host, patience: float) -> bool:
        view, asked = self._view, time.monotonic()
        try:
            for _ in range(ASKS):
                view.switches[host.switch].send(host.port, frames.arp_probe(host.ip))
                await asyncio.sleep(patience)
                if view.seen.get(host.ip, 0.0) > asked:
                    return True
            return False
        finally:
            self._checking.discard(host.ip)


def _place(host: Host) -> str:
    return f"{frames.mac_text(host.mac)} at {host.switch} port {host.port}"
