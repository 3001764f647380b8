"""Gives each link that carries traffic a bypass, in the background, and keeps that in line with the topology.

A link is looked after by the controller of its first end. A new bypass is written, tried and stored before the guards
hear of it, and an old one stays for a while after they have let go of it.
"""

import asyncio
import logging
import math
from collections.abc import Collection, Coroutine, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

from controller import clock
from controller.failover.bypass import LABELS, Bypass, Timing, hops_along
from controller.failover.catalogue import Catalogue
from controller.multicast.service import Multicast
from controller.network import rules
from controller.network.cluster import Cluster
from controller.network.discovery import Discovery
from controller.network.model import Flow, Link, Port
from controller.network.probes import Prober
from controller.network.state import NetworkState
from controller.p4rt.parallel import write_all
from controller.plan.model import Path
from controller.setup.paths import Paths
from controller.tasks import Tasks
from topo.errors import HitlessError

log = logging.getLogger(__name__)

SWEEP_SECONDS = 0.1
LOOKS_A_SWEEP = 200  # links, so that a large network does not hold up the loop
AT_ONCE = 16  # bypasses that are being written
REPAIR_SECONDS, REPAIR_TRIPS = 0.5, 3  # for so long, and so many round trips, a repair has the switches to itself
CHECK_SECONDS = 1.0
RETRY_SECONDS = 2.0
LINGER_SECONDS = 1.0  # for the frames that are still on a bypass, and for multicast to find another tree
STRANDED_SECONDS = 5.0  # on a bypass, until flows that have no other way may be turned back
REPORT_SECONDS = 0.25  # after its switch comes up, by when a guard that had turned unheard has said so again
BETTER = 0.7  # a bypass that works is replaced only by one of less than this share of its weight


class Protection:
    def __init__(
        self,
        state: NetworkState,
        catalogue: Catalogue,
        paths: Paths,
        prober: Prober,
        discovery: Discovery,
        cluster: Cluster,
        tasks: Tasks,
        patience: float | None,
        multicast: Multicast,
    ) -> None:
        """`patience` is the guards', in seconds. With none, bypasses are removed."""
        self._state = state
        self._catalogue = catalogue
        self._paths = paths
        self._prober = prober
        self._discovery = discovery
        self._cluster = cluster
        self._tasks = tasks
        self._patience = patience
        self._multicast = multicast
        self._delayed = {frozenset((link.a, link.b)) for link in state.inventory.links if link.delay_ms}
        self._seen: tuple[int, int, Collection[Port]] = -1, 0, ()
        self._up_since: dict[str, float] = {}  # of the switches that are up
        self._carrying: set[Port] = set()  # the first ends of the links that have carried traffic
        self._due: dict[Port, float] = {}  # links to look at, and from when
        self._working: set[Port] = set()  # links whose bypass is being written or removed
        self._lingering: set[int] = set()  # the epochs of bypasses that are about to be removed
        self._last_used: dict[Port, float] = {}  # of dead links
        self._next_trial: dict[Port, float] = {}  # when a dead link that flows cannot leave is next probed
        self._unlabelled: set[Port] = set()  # links for which no label was free, so that each is logged once
        tasks.repeat("bypasses", self._sweep, SWEEP_SECONDS)

    def _news(self) -> tuple[int, int, Collection[Port]]:
        """`flows_on` keeps each hop that it has ever counted, so it grows when a link gets its first flow."""
        return self._state.version, len(self._state.flows_on), self._multicast.ports

    async def _sweep(self) -> None:
        state = self._state
        if self._seen[0] != state.version and not self._discovery.busy:
            dead = [link for link in state.all_links() if not link.up]
            latest = clock.now() + REPAIR_SECONDS + REPAIR_TRIPS * state.round_trip()
            await clock.wait_while(lambda: any(map(state.carries_flows, dead)), latest)
        if self._discovery.busy or (state.store.shared and not state.store.healthy):
            return  # a guard needs its link's delay, and other controllers must hear of what is written
        if self._seen != (news := self._news()):
            self._take_in(rewired=self._seen[0] != state.version)
            self._seen = news
        now = clock.now()
        for end in [end for end, due in self._due.items() if due <= now and end not in self._working][:LOOKS_A_SWEEP]:
            if len(self._working) >= AT_ONCE:
                break
            del self._due[end]
            if state.switches[end[0]].local:
                self._look_at(end)

    def _take_in(self, rewired: bool) -> None:
        """Queues links for a look: all if the network was `rewired`, else the new. Useless bypasses come first."""
        state, armed = self._state, self._catalogue.armed
        if rewired:
            up = (name for name, switch in state.switches.items() if switch.state == "up")
            self._up_since = {name: self._up_since.get(name, clock.now()) for name in up}
        links = [state.neighbours[a].get(b) for a, b in state.flows_on] + [*map(state.links.get, self._multicast.ports)]
        ends = sorted({link.ends[0] for link in links if link} | {b.ends[0] for b in self._catalogue.all.values()})
        fresh = [end for end in ends if rewired or end not in self._carrying]
        self._carrying = set(ends)
        urgent = [end for end in fresh if end in armed and not (self._usable(armed[end]) and self._is_up(end))]
        self._due = dict.fromkeys(urgent, 0.0) | self._due | dict.fromkeys([*urgent, *fresh], 0.0)
        for bypass in list(self._catalogue.all.values()) if rewired else ():
            left_over = not bypass.armed and bypass.ends[0] not in self._working and bypass.epoch not in self._lingering
            if left_over and state.switches[bypass.ends[0][0]].local:  # by a controller that has died
                self._discard_soon(bypass)

    def _look_at(self, end: Port) -> None:
        state, old, link = self._state, self._catalogue.armed.get(end), self._state.links.get(end)
        if old and any(state.switches[switch].state == "connecting" for switch in old.path):
            return  # its coming up or going down brings another look
        if old and clock.now() < (heard := self._heard_by(old)):
            self._due[end] = heard  # a guard that has turned must not be replaced, since a new one starts on the link
        elif old and link and link.ends == old.ends and (not link.up or state.has_detour(link)):
            if not self._still_used(link):
                self._begin(end, self._retire(old))
                return
            self._due[end] = clock.now() + SWEEP_SECONDS / 2
            if not self._intact(old):
                self._begin(end, self._retire_if_broken(old))
            elif clock.now() > self._next_trial.setdefault(end, clock.now() + STRANDED_SECONDS):
                self._next_trial[end] = clock.now() + RETRY_SECONDS
                if not any(map(self._has_other_path, self._flows_on(link))):
                    self._begin(end, self._turn_back(old))
        elif old and end in self._last_used:  # the link was dead, so a guard may have turned with no frame to report it
            self._begin(end, self._retire(old))
        elif link and (new := self._plan(link, old)):
            if new != old:
                self._catalogue.save(new)
                self._begin(end, self._install(new, old))
        elif old:
            self._begin(end, self._retire(old))
        elif link:
            state.end_detour(link.ends)

    # Questions

    def _is_up(self, end: Port) -> bool:
        link = self._state.links.get(end)
        return link is not None and link.up

    def _intact(self, bypass: Bypass) -> bool:
        links = self._state.links
        cabled = all(here in links and there in links[here].ends and links[here].up for here, there in bypass.hops)
        return cabled and self._state.intact(bypass.path)

    def _usable(self, bypass: Bypass) -> bool:
        return self._intact(bypass) and not self._state.drain_on(bypass.path)

    def _heard_by(self, bypass: Bypass) -> float:
        """When it is known whether one of its guards turned while no controller was connected."""
        since = (self._up_since.get(at, -math.inf) + self._state.round_trip(at) for at, _ in bypass.ends)
        return max(since) + REPORT_SECONDS

    def _flows_on(self, link: Link) -> Iterator[Flow]:
        state = self._state
        hops = {(link.a, link.b), (link.b, link.a)} if state.neighbours[link.a].get(link.b) == link else set()
        flows = (state.flows[key] for key in state.flows_at[link.a] & state.flows_at[link.b])
        return (flow for flow in flows if any((at, to) in hops for (at, _), (to, _) in flow.rules.items()))

    def _has_other_path(self, flow: Flow) -> bool:
        """Then its repair is only late, as when the store is away."""
        return bool(self._paths.through(flow.src.switch, self._state.waypoints(flow.key), flow.dst.switch))

    def _still_used(self, link: Link) -> bool:
        """Whether this dead link has flows on it, or has had them within the last moment."""
        if (end := link.ends[0]) not in self._last_used or any(self._flows_on(link)):
            self._last_used[end] = clock.now()
        return clock.now() < self._last_used[end] + LINGER_SECONDS

    def _plan(self, link: Link, old: Bypass | None) -> Bypass | None:
        """The bypass that the link should have, which may be the `old` one."""
        state = self._state
        if not (self._patience and link.up and state.working(link.a, link.b)):
            return None
        path, delayed = self._paths.round_link(link.a, link.b), frozenset((link.a, link.b)) in self._delayed
        if path and old and old.ends == link.ends and self._usable(old) and not self._is_better(path, old.path):
            return replace(old, timing=Timing.of(state, link, old.path, self._patience, delayed))
        if path is None or not state.ready((*path, link.a)):
            return None
        hops = hops_along(state, path)
        taken = set().union(*(self._catalogue.labels_at(here) for here, _ in hops))
        if label := next((label for label in self._labels(link) if label not in taken), None):
            epoch = state.random.randrange(1, 2**32)
            return Bypass(epoch, link.ends, hops, label, Timing.of(state, link, path, self._patience, delayed))
        if link.ends[0] not in self._unlabelled:
            self._unlabelled.add(link.ends[0])
            log.warning("link %s gets no bypass, as its way round carries too many others", link)
        return None

    def _is_better(self, path: Path, other: Path) -> bool:
        graph = self._paths.graph
        new, old = (sum(graph[a][b] for a, b in pairwise(each)) for each in (path, other))
        return new < old * BETTER

    def _labels(self, link: Link) -> range:
        """Each domain has its share, so that two controllers never choose the same."""
        domains = sorted(set(self._cluster.domains.values()))
        return LABELS[domains.index(self._cluster.domains[link.a]) :: len(domains)] if domains else LABELS

    # Changes

    def _begin(self, end: Port, work: Coroutine[Any, Any, None]) -> None:
        self._working.add(end)
        self._tasks.spawn(work).add_done_callback(lambda _: self._working.discard(end))

    async def _install(self, new: Bypass, old: Bypass | None) -> None:
        """An armed bypass only gets its new timing."""
        if new.armed:
            await self._write(new.guards())
            return
        works = await self._write(new.way()) and await self._probes_cross(new, round_it=True)
        if not self._is_up(new.ends[0]):  # it has failed meanwhile, and may be on the old bypass
            self._discard_soon(new)
        elif works and await self._store_as_armed(new, old):
            if old:
                self._discard_soon(old)
            await self._write(new.guards())
        else:
            self._discard_soon(new)
            if old and not self._usable(old):
                await self._retire(old)
            self._due.setdefault(new.ends[0], clock.now() + RETRY_SECONDS)

    async def _store_as_armed(self, new: Bypass, old: Bypass | None) -> bool:
        """A peer or a successor that knows nothing of a guard would not believe its report, and would remove it."""
        self._catalogue.save(replace(new, armed=True))
        if old:
            self._catalogue.save(replace(old, armed=False))
        try:
            await self._state.store.flush()
        except HitlessError:
            if self._state.store.shared:  # a full disk is no reason to leave a link unprotected
                if old:
                    self._catalogue.save(old)
                return False
        return True

    async def _probes_cross(self, bypass: Bypass, round_it: bool) -> bool:
        """Sends a probe from each end of the link: over that, or round it."""
        starts, label = (bypass.exits, bypass.label) if round_it else (bypass.ends, 0)
        seconds = CHECK_SECONDS + bypass.timing.retry / 1e6
        arrivals = await asyncio.gather(*(self._prober.probe(start, seconds, label) for start in starts))
        return tuple(arrival and arrival.at for arrival in arrivals) == bypass.ends[::-1]

    async def _turn_back(self, bypass: Bypass) -> None:
        """For flows that cannot leave a failed link: they get it back if it works, though that may reorder packets."""
        if await self._probes_cross(bypass, round_it=False):
            link = Link.between(*bypass.ends)
            log.warning("link %s works again, and its flows, which had no other path, turn back to it", link)
            await self._retire(bypass)

    async def _retire_if_broken(self, bypass: Bypass) -> None:
        """A switch that has only lost its connection still forwards, and to turn traffic back would reorder it."""
        await asyncio.gather(*map(self._state.returns, bypass.path))
        if not self._intact(bypass):
            await self._retire(bypass)

    async def _retire(self, bypass: Bypass) -> None:
        """The link may be taken back only when its ends have stopped sending its traffic round."""
        self._discard_soon(bypass)
        await self._write(_removal(bypass.guards()))
        self._last_used.pop(bypass.ends[0], None)
        self._next_trial.pop(bypass.ends[0], None)
        self._state.end_detour(bypass.ends)
        self._due.setdefault(bypass.ends[0], clock.now())

    def _discard_soon(self, bypass: Bypass) -> None:
        async def discard() -> None:
            await asyncio.sleep(LINGER_SECONDS)
            self._catalogue.remove(bypass)
            self._lingering.discard(bypass.epoch)
            await self._write(_removal(bypass.way()))

        self._catalogue.save(replace(bypass, armed=False))
        self._lingering.add(bypass.epoch)
        self._tasks.spawn(discard())

    async def _write(self, batches: rules.Batches) -> bool:
        """A switch that is away gets its entries when it returns."""
        switches = self._state.switches
        present = {name: entries for name, entries in batches.items() if switches[name].state == "up"}
        return not await write_all(switches, present) and len(present) == len(batches)


def _removal(batches: rules.Batches) -> rules.Batches:
    """The guard goes before the clone sessions that it uses."""
    return {switch: dict.fromkeys(reversed(entries)) for switch, entries in batches.items()}
