"""Learns hosts from their packets, follows them, and forgets those that no longer answer (ZHPro, algorithms 1-2)."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable

from controller import clock, timing
from controller.network import frames
from controller.network.directory import free_number
from controller.network.model import UNADDRESSED, Host, Port
from controller.network.probes import Prober
from controller.network.state import NetworkState
from controller.tasks import Tasks

log = logging.getLogger(__name__)

MAX_HOSTS = 65536
MAX_HOSTS_A_PORT = 256
MAX_CONFLICTS = 256
MAX_WAITING_CLAIMS = 8  # of one address
ARP_REQUESTS = 3  # that a host must leave unanswered before it counts as gone
UNADDRESSED_AGES = 10  # a host with no address cannot be asked, and is kept for so many times the age


class Hosts:
    def __init__(self, state: NetworkState, prober: Prober, tasks: Tasks, age: float) -> None:
        self._state = state
        self._prober = prober
        self._tasks = tasks
        self._age = age
        self._checking: dict[int, list[Callable[[], None]]] = {}  # by address, with what waits for the result
        self._listed: dict[str, list[tuple[int, int]]] = defaultdict(list)
        for named in state.inventory.hosts:
            if named.switch and named.port:
                self._listed[named.switch].append((named.port, frames.ip_number(named.ip)))
        self.conflicts: dict[int, tuple[Host, float]] = {}  # by address: the other claimant, and when it was refused
        tasks.repeat("host ageing", self._age_out, age / 4)

    def on_switch_up(self, switch: str) -> None:
        """Asks for the hosts that the inventory places on this switch."""
        for port, ip in self._listed[switch]:
            self.ask(ip, (switch, port))

    def ask(self, ip: int, at: Port) -> None:
        """dhcpcd takes a broadcast probe for a rival's claim to its address, so a known host gets it by unicast."""
        known = self._state.hosts.get(ip)
        mac = known.mac if known and known.place == at else frames.BROADCAST_MAC
        self._state.switches[at[0]].send(at[1], frames.arp_probe(ip, mac))

    # Each of these two notes a frame's sender, and returns False if the frame should go no further.

    def heard(self, mac: int, at: Port, source: int = 0, unicast: bool = False) -> bool:
        """`source` is the IPv4 source, if any. A router passes on others' packets, so it counts only for a new host."""
        state = self._state
        if not frames.could_be_sender(mac):
            return False
        if not state.labels:  # such a program tells hosts apart by address alone
            return not source or self.claimed(Host(source, mac, *at))
        station = state.station(mac)
        if station and station.addressed:
            return self.claimed(Host(station.ip, mac, *at))
        if frames.could_be_address(source) and (source not in state.hosts or (unicast and station is None)):
            self.claimed(Host(source, mac, *at))
            if source in self._checking or state.station(mac) != station:
                return True
        if station and station.place == at:
            state.seen[station.ip] = clock.now()
            return True
        number = station.ip if station else free_number(UNADDRESSED, frames.mac_text(mac).encode(), state.hosts)
        return self._learn(Host(number, mac, *at))

    def claimed(self, claim: Host, announced: bool = False) -> bool:
        """For a host that says that it has this address. One that has `announced` it is looked into at once."""
        state = self._state
        known = state.hosts.get(claim.ip)
        if known and (known.mac, known.place) == (claim.mac, claim.place):
            state.seen[claim.ip] = clock.now()
            return True
        if not frames.could_be_address(claim.ip) or not frames.could_be_sender(claim.mac):
            return False
        if known is None:
            return self._learn(claim)
        refused = claim.ip in self.conflicts and clock.now() - self.conflicts[claim.ip][1] < timing.CONFLICT
        if (announced or not refused) and claim.ip not in self._checking:
            self._checking[claim.ip] = []
            self._tasks.spawn(self._settle(known, claim))
        return announced or not refused

    def after_check(self, ip: int, then: Callable[[], None]) -> bool:
        """Has `then` called once the address's owner has been asked. False if nobody is asking, or too many wait."""
        if fits := ip in self._checking and len(self._checking[ip]) < MAX_WAITING_CLAIMS:
            self._checking[ip].append(then)
        return fits

    def _learn(self, host: Host) -> bool:
        """False if there is no room for it."""
        state = self._state
        at_port = state.hosts_at[host.place]
        if host.ip not in at_port and (len(at_port) >= MAX_HOSTS_A_PORT or len(state.hosts) >= MAX_HOSTS):
            return False
        others = [other for other in state.hosts_of(host.mac) if other.ip != host.ip]
        state.save_host(host.ip, host._replace(alias=any(other.addressed and not other.alias for other in others)))
        for other in others:
            if not other.addressed:
                state.save_host(other.ip, None)
            elif other.place != host.place and state.labels:
                self.claimed(other._replace(switch=host.switch, port=host.port))  # its addresses move with a MAC
        log.debug("host %s is at %s port %d", state.label(host.ip), host.switch, host.port)
        return True

    async def _settle(self, known: Host, claim: Host) -> None:
        """An address turns up in a new place: a move if the old place is silent, otherwise a conflict."""
        name = self._state.label(known.ip)
        if await self._answers(known, timing.CLAIM):
            if self.conflicts.pop(known.ip, (None,))[0] != claim:
                log.warning(
                    "two hosts have the address of %s: %s, which keeps it, and %s", name, *map(_place, (known, claim))
                )
            self.conflicts[known.ip] = claim, clock.now()
            if len(self.conflicts) > MAX_CONFLICTS:
                del self.conflicts[next(iter(self.conflicts))]
        elif self._learn(claim):
            self.conflicts.pop(known.ip, None)
            log.info("host %s is now %s", name, _place(claim))

    async def _age_out(self) -> None:
        state, now = self._state, clock.now()
        self.conflicts = {ip: entry for ip, entry in self.conflicts.items() if now - entry[1] < 12 * timing.CONFLICT}
        for ip in [ip for ip, seen in state.seen.items() if now - seen > self._age]:
            host = state.hosts.get(ip)
            if not (host and state.switches[host.switch].local and state.responsive(host.switch)):
                continue
            if not host.addressed:
                too_old = now - state.seen[ip] > self._age * UNADDRESSED_AGES
                in_use = ("deliveries", (ip,)) in state.wanted.at[host.switch].entries
                if (too_old and not in_use) or host.port in state.link_ports[host.switch]:
                    state.save_host(ip, None)
            elif ip not in self._checking:
                self._checking[ip] = []
                self._tasks.spawn(self._forget_if_silent(host))
                await asyncio.sleep(0.005)

    async def _forget_if_silent(self, host: Host) -> None:
        if not await self._answers(host, timing.AGE) and self._state.responsive(host.switch):
            self._state.save_host(host.ip, None)
            log.info("host %s no longer answers, and is forgotten", self._state.label(host.ip))

    async def _answers(self, host: Host, timeout: float) -> bool:
        state, asked = self._state, clock.now()
        try:
            for attempt in range(1, ARP_REQUESTS + 1):
                self.ask(host.ip, host.place)
                if attempt == ARP_REQUESTS and state.responsive(host.switch):
                    await self._prober.echo(host.switch, timing.HANG)  # a far or stalled switch is not its fault
                await asyncio.sleep(timeout)
                if state.seen.get(host.ip, 0.0) > asked:
                    return True
            return False
        finally:
            for waiting in self._checking.pop(host.ip):
                asyncio.get_running_loop().call_soon(waiting)  # by then the caller has acted on the answer


def _place(host: Host) -> str:
    return f"{frames.mac_text(host.mac)} at {host.switch} port {host.port}"
