"""Learns hosts from their packets, follows them, and forgets those that no longer answer (ZHPro, algorithms 1-2)."""

import asyncio
import logging
from collections import defaultdict

from controller import clock
from controller.network import frames
from controller.network.model import Host
from controller.network.state import NetworkState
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
    def __init__(self, state: NetworkState, tasks: Tasks, age: float) -> None:
        self._state = state
        self._tasks = tasks
        self._age = age
        self._checking: set[int] = set()
        self._listed: dict[str, list[tuple[int, int]]] = defaultdict(list)
        for named in state.inventory.hosts:
            if named.switch and named.port:
                self._listed[named.switch].append((named.port, frames.ip_number(named.ip)))
        self.conflicts: dict[int, tuple[Host, float]] = {}  # by address: the other claimant, and when it was refused
        tasks.repeat("host ageing", self._age_out, age / 4)

    def on_switch_up(self, switch: str) -> None:
        """Asks for the hosts that the inventory places on this switch."""
        for port, ip in self._listed[switch]:
            self._state.switches[switch].send(port, frames.arp_probe(ip))

    def heard(self, claim: Host) -> bool:
        """Notes a packet's sender. False if its packet should go no further."""
        state = self._state
        known = state.hosts.get(claim.ip)
        if known == claim:
            state.seen[claim.ip] = clock.now()
        elif not frames.could_be_host(claim.ip, claim.mac):
            return False
        elif known is None:
            if len(state.hosts) >= MAX_HOSTS or len(state.hosts_at[claim.switch, claim.port]) >= MAX_HOSTS_A_PORT:
                return False
            state.save_host(claim.ip, claim)
            log.debug("host %s is at %s port %d", state.label(claim.ip), claim.switch, claim.port)
        elif claim.ip in self.conflicts and clock.now() - self.conflicts[claim.ip][1] < CONFLICT_SECONDS:
            return False
        elif claim.ip not in self._checking:
            self._checking.add(claim.ip)
            self._tasks.spawn(self._settle(known, claim))
        return True

    async def _settle(self, known: Host, claim: Host) -> None:
        """An address turns up in a new place: a move if the old place is silent, otherwise a conflict."""
        name = self._state.label(known.ip)
        if await self._answers(known, CLAIM_SECONDS):
            if self.conflicts.pop(known.ip, (None,))[0] != claim:
                log.warning(
                    "two hosts have the address of %s: %s, which keeps it, and %s", name, *map(_place, (known, claim))
                )
            self.conflicts[known.ip] = claim, clock.now()
            if len(self.conflicts) > MAX_CONFLICTS:
                del self.conflicts[next(iter(self.conflicts))]
        else:
            self.conflicts.pop(known.ip, None)
            self._state.save_host(known.ip, claim)
            log.info("host %s is now %s", name, _place(claim))

    async def _age_out(self) -> None:
        state, now = self._state, clock.now()
        self.conflicts = {ip: entry for ip, entry in self.conflicts.items() if now - entry[1] < 12 * CONFLICT_SECONDS}
        for ip in [ip for ip, seen in state.seen.items() if now - seen > self._age]:
            host = state.hosts.get(ip)
            switch = state.switches[host.switch] if host else None
            if host and switch and switch.local and state.responsive(host.switch) and ip not in self._checking:
                self._checking.add(ip)
                self._tasks.spawn(self._forget_if_silent(host))
                await asyncio.sleep(0.005)

    async def _forget_if_silent(self, host: Host) -> None:
        if not await self._answers(host, AGE_SECONDS) and self._state.responsive(host.switch):
            self._state.save_host(host.ip, None)
            log.info("host %s no longer answers, and is forgotten", self._state.label(host.ip))

    async def _answers(self, host: Host, patience: float) -> bool:
        state, asked = self._state, clock.now()
        try:
            for _ in range(ASKS):
                state.switches[host.switch].send(host.port, frames.arp_probe(host.ip))
                await asyncio.sleep(patience)
                if state.seen.get(host.ip, 0.0) > asked:
                    return True
            return False
        finally:
            self._checking.discard(host.ip)


def _place(host: Host) -> str:
    return f"{frames.mac_text(host.mac)} at {host.switch} port {host.port}"
