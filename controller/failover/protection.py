"""Gives each link that carries traffic a bypass, and keeps that where it belongs.

The controller of a link's first end looks after it with one task, which is in one of these states:

    unprotected ──> trying ──> armed ──> failed ──> unprotected
                       ^─────────┘  (for a replacement)
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TypeAlias

from controller import clock, timing
from controller.failover.bypass import LABELS, Bypass, Timing, hops_along
from controller.failover.catalogue import Catalogue
from controller.multicast.service import Multicast
from controller.network.cluster import Cluster
from controller.network.discovery import Discovery
from controller.network.model import Flow, Link, Port
from controller.network.probes import Prober
from controller.network.state import LOSSY, NetworkState, failures_name
from controller.network.wiring import copies_for
from controller.p4rt.wanted import Entries, by_switch
from controller.setup.paths import Paths
from controller.tasks import Tasks
from controller.update.placement import has_path, place_bypass

log = logging.getLogger(__name__)

AT_ONCE = 16  # bypasses that are being written
# Each link of a ring has a bypass through all the others, so their entries and queries grow as the square of its size.
# On two cores, those of a ring of 200 overload the switches until all of them seem to be down.
LONGEST = 100  # links in one bypass

State: TypeAlias = Callable[[Port], Awaitable["State | None"]]  # each gives the next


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
        failover_timeout: float | None,
        multicast: Multicast,
    ) -> None:
        """`failover_timeout` is in seconds. With none, bypasses are removed."""
        self._state = state
        self._catalogue = catalogue
        self._paths = paths
        self._prober = prober
        self._discovery = discovery
        self._cluster = cluster
        self._tasks = tasks
        self._failover_timeout = failover_timeout
        self._multicast = multicast
        self._watched: set[Port] = set()  # the first ends of the links that have a task
        self._rewired = clock.News()  # told to those when the network has changed, and its repair has had a start
        self._choosing, self._writing = asyncio.Lock(), asyncio.Semaphore(AT_ONCE)
        self._discarding: set[int] = set()  # the epochs of bypasses that are about to be removed
        self._warned: set[Port | None] = set()  # links for which no label was free; None for any way that is too long
        tasks.supervise("bypasses", self._watch_links)

    async def _watch_links(self) -> None:
        state, seen = self._state, (-1, 0, frozenset[Port]())

        def news() -> tuple[int, int, frozenset[Port]]:
            """`flows_on` keeps each hop that it has ever counted, so it grows when a link gets its first flow."""
            return state.version, len(state.flows_on), self._multicast.ports

        while True:
            await state.news.until(lambda: news() != seen)  # noqa: B023
            if seen[0] == state.version:
                await asyncio.sleep(timing.BYPASS_GATHER)
            await self._let_repairs_pass()
            await state.news.until(lambda: not self._discovery.busy)  # a link monitor needs its link's delay
            if seen[0] != state.version:
                self._rewired.tell()
            seen = news()
            links = [state.link(*hop) for hop in state.flows_on] + [*map(state.links.get, seen[2])]
            ends = {link.ends[0] for link in links if link} | {each.ends[0] for each in self._catalogue.all.values()}
            for end in sorted(ends - self._watched):
                if state.switches[end[0]].local:
                    self._watched.add(end)
                    self._tasks.supervise(f"the bypass at {end[0]}", partial(self._look_after, end))

    async def _let_repairs_pass(self) -> None:
        state = self._state
        dead, seconds = [k for k in state.all_links() if not k.up], timing.REPAIR_FIRST
        await state.news.until(
            lambda: not any(map(state.carries_flows, dead)), seconds + timing.REPAIR_TRIPS * state.round_trip()
        )

    async def _look_after(self, end: Port) -> None:
        for bypass in self._catalogue.through(end[0]):
            if bypass.ends[0] == end and bypass.phase != "armed" and bypass.epoch not in self._discarding:
                self._discard(bypass)  # it was left by a controller that has died
        now_in: State | None = self._armed
        while now_in and self._state.switches[end[0]].local:
            if self._state.store.shared and not self._state.store.healthy:  # the others could not hear of a change
                await asyncio.sleep(timing.STORE_RETRY)
            else:
                now_in = await now_in(end)
        self._watched.discard(end)

    # The states

    async def _unprotected(self, end: Port) -> State | None:
        if (link := self._state.links.get(end)) is None:
            return None
        self._state.end_detour(link.ends)
        if new := await self._choose(end, None):
            return await self._trying(new, None)
        await self._rewired.wait()
        return self._unprotected

    async def _trying(self, new: Bypass, old: Bypass | None) -> State:
        """A link monitor is stored first: a peer or a successor that did not know it would not believe its report."""
        end, catalogue = new.ends[0], self._catalogue
        catalogue.save(new)
        async with self._writing:
            works = await self._landed(new.way()) and await self._probes_cross(new, round_it=True)
            wanted = self._is_up(end) and self._usable(new)  # a link that has failed meanwhile may be on the old bypass
            if works and wanted and await catalogue.save_first(replace(new, phase="armed")):
                await (self._let_go(old) if old else self._landed(new.monitors()))
                # A switch seldom looks for a port's link monitor while it has none, but a probe makes it look.
                self._tasks.spawn(self._probes_cross(new, round_it=False))
                return self._armed
        self._discard(new)
        if wanted:
            if old and self._is_up(end) and not self._usable(old):
                await self._let_go(old)
            version = self._state.version
            await self._rewired.until(lambda: self._state.version != version, timing.BYPASS_RETRY)
        return self._armed

    async def _armed(self, end: Port) -> State:
        state, switches = self._state, self._state.switches
        if (bypass := self._catalogue.armed.get(end)) is None:
            return self._unprotected
        failures = self._failures(bypass)
        while switches[end[0]].local and self._catalogue.armed.get(end) == bypass:
            if any(switches[at].state == "connecting" for at in bypass.path):
                await self._rewired.wait()
                continue
            await self._hear_monitors(bypass)
            new, link = await self._choose(end, bypass), state.links.get(end)
            if link and link.ends == bypass.ends and (not link.up or state.has_detour(link)):
                return self._failed
            if (
                new is None or self._failures(bypass) != failures
            ):  # a link monitor may have turned with no frame to report it
                await self._let_go(bypass)
            elif new.epoch != bypass.epoch:
                return await self._trying(new, bypass)
            elif new != bypass:  # in its timing
                self._catalogue.save(new)
            else:
                await self._rewired.wait()
        return self._armed

    async def _failed(self, end: Port) -> State:
        """The bypass stays while flows need it. To turn them back would reorder them."""
        state, trial = self._state, clock.now() + timing.STRANDED
        while (bypass := self._catalogue.armed.get(end)) and state.switches[end[0]].local:
            link, version = state.links.get(end), state.version
            if not self._intact(bypass):  # but a switch that has only lost its connection still forwards
                await asyncio.gather(*map(state.returns, bypass.path))
            if not (link and self._intact(bypass) and (not link.up or state.has_detour(link))):
                await self._let_go(bypass)
            elif not any(self._flows_on(link)):
                await asyncio.sleep(timing.BYPASS_LINGER)
                if not any(self._flows_on(link)):
                    await self._let_go(bypass)
            elif clock.now() >= trial:
                trial = clock.now() + timing.BYPASS_RETRY
                stranded = not any(has_path(state, self._paths, flow) for flow in self._flows_on(link))
                if stranded and await self._probes_cross(bypass, round_it=False):
                    log.warning("link %s works again, and its flows, which had no other path, turn back to it", link)
                    await self._let_go(bypass)
            else:
                await self._await_change(link, version, trial - clock.now())
        return self._armed

    async def _await_change(self, link: Link, version: int, seconds: float) -> None:
        state, carried = self._state, self._state.carries_flows(link)
        await state.news.until(lambda: state.version != version or state.carries_flows(link) != carried, seconds)

    async def _let_go(self, bypass: Bypass) -> None:
        """The link monitors go, or are replaced. Only then may a link that had failed be taken back."""
        self._catalogue.save(replace(bypass, phase="leaving"))
        await self._landed(bypass.monitors())
        self._discard(bypass)
        if bypass.ends[0] not in self._catalogue.armed:
            self._state.end_detour(bypass.ends)

    def _discard(self, bypass: Bypass) -> None:
        async def discard() -> None:
            await asyncio.sleep(timing.BYPASS_LINGER)
            self._catalogue.remove(bypass)
            self._discarding.discard(bypass.epoch)

        self._catalogue.save(replace(bypass, phase="retired"))
        self._discarding.add(bypass.epoch)
        self._tasks.spawn(discard())

    # Questions

    async def _hear_monitors(self, bypass: Bypass) -> None:
        """Waits until it is known whether a link monitor has turned while its switch had no connection. Such a
        monitor must not be replaced, since a new one starts on the link.
        """
        state, ends = self._state, [at for at, _ in bypass.ends]
        await asyncio.gather(*(state.returns(at) for at in ends if state.switches[at].state == "down"))
        heard = max(state.switches[at].since + state.round_trip(at) for at in ends) + timing.MONITOR_REPORT
        if heard > clock.now():
            await asyncio.sleep(heard - clock.now())

    async def _choose(self, end: Port, old: Bypass | None) -> Bypass | None:
        """The bypass that the link should have, which may be the `old` one."""
        async with self._choosing:  # one link for each turn of the loop, so that a large network does not hold it up
            await asyncio.sleep(0)
        state, link = self._state, self._state.links.get(end)
        if not (self._failover_timeout and link and state.works(link) and state.loss(link) <= LOSSY):
            return None
        usable = old.cabled(state) if old and old.ends == link.ends and self._usable(old) else None
        if (path := place_bypass(state, self._paths, link, usable)) is None:
            return None
        times = Timing.of(state, link, path, self._failover_timeout)
        if old and path == usable:
            return replace(old, timing=times)
        if not state.ready(path):
            return None
        if len(hops := hops_along(state, path)) > LONGEST:
            self._warn_once(None, f"link {link} gets no bypass, nor does any whose way round has over {LONGEST} links")
            return None
        taken = set().union(*(self._catalogue.labels_at(here) for here, _ in hops))
        if label := next((label for label in self._labels(link) if label not in taken), None):
            return Bypass(state.random.randrange(1, 2**32), link.ends, hops, label, times)
        self._warn_once(end, f"link {link} gets no bypass, as its way round carries too many others")
        return None

    def _warn_once(self, about: Port | None, text: str) -> None:
        if about not in self._warned:
            self._warned.add(about)
            log.warning("%s", text)

    def _labels(self, link: Link) -> Collection[int]:
        """Each domain has its share, so that two controllers never choose the same."""
        domains = sorted(set(self._cluster.domains.values()))
        return LABELS[domains.index(self._cluster.domains[link.a]) :: len(domains)] if domains else LABELS

    def _failures(self, bypass: Bypass) -> object:
        link = self._state.links.get(bypass.ends[0])
        return link and self._state.record(failures_name(self._state.failure_place(link)))

    def _is_up(self, end: Port) -> bool:
        link = self._state.links.get(end)
        return link is not None and link.up

    def _intact(self, bypass: Bypass) -> bool:
        return self._state.intact(bypass.cabled(self._state))

    def _usable(self, bypass: Bypass) -> bool:
        return self._intact(bypass) and not self._state.drain_on(bypass.cabled(self._state))

    def _flows_on(self, link: Link) -> Iterator[Flow]:
        """Those too that a step may have turned onto it."""
        state = self._state
        hops = {state.hop(link, link.a), state.hop(link, link.b)}
        for flow in map(state.flows.__getitem__, state.flows_at[link.a] & state.flows_at[link.b]):
            if not hops.isdisjoint([*pairwise(flow.path), *pairwise(flow.after(flow.step).path if flow.step else ())]):
                yield flow

    async def _probes_cross(self, bypass: Bypass, round_it: bool) -> bool:
        """Sends a probe from each end of the link: over that, or round it."""
        starts, label = (bypass.exits, bypass.label) if round_it else (bypass.ends, 0)
        seconds = timing.BYPASS_CHECK + bypass.timing.retry / 1e6
        state = self._state
        tries = state.copies(bypass.cabled(state)) if round_it else copies_for(state.loss_at(bypass.ends[0]))
        arrivals = await asyncio.gather(*(self._prober.insist(start, seconds, tries, label) for start in starts))
        return tuple(arrival and arrival.at for arrival in arrivals) == bypass.ends[::-1]

    async def _landed(self, entries: Entries) -> bool:
        return not await self._state.landed(by_switch(entries))
