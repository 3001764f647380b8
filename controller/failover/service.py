"""What the rest of the controller sees of failover: the switches' reports, and where the bypasses are."""

import asyncio
import logging
from functools import partial

from controller import timing
from controller.failover.bypass import SESSION_IDS, Bypass
from controller.failover.catalogue import Catalogue
from controller.metrics import Metrics
from controller.network import cables, frames
from controller.network.discovery import Discovery
from controller.network.liveness import Liveness
from controller.network.model import Place, Port
from controller.network.state import NetworkState
from controller.p4rt.switch import SESSIONS, Key
from controller.plan.model import Path
from controller.tasks import Tasks

log = logging.getLogger(__name__)

NUDGES = 16  # four to each round of a link monitor's query and its retry


class Failover:
    def __init__(
        self, state: NetworkState, discovery: Discovery, liveness: Liveness, metrics: Metrics, tasks: Tasks
    ) -> None:
        self._state = state
        self._discovery = discovery
        self._liveness = liveness
        self._metrics = metrics
        self._tasks = tasks
        self.catalogue = Catalogue(state)

    def forget(self) -> None:
        """Removes the stored bypasses, for a program that has none."""
        for bypass in list(self.catalogue.all.values()):
            self.catalogue.remove(bypass)
            self._state.end_detour(bypass.ends)

    def owns(self, key: Key) -> bool:
        return key[0] == SESSIONS and key[1][0] in SESSION_IDS

    def bypass_of(self, end: Port) -> Path | None:
        """The way round the link at this port, from its switch, if the link has one."""
        if (bypass := self.catalogue.armed.get(end)) is None:
            return None
        return bypass.cabled(self._state) if end == bypass.ends[0] else cables.reverse(bypass.cabled(self._state))

    async def cleared(self, place: Place) -> list[str]:
        """Waits until no link can turn onto a bypass that crosses this drain. Says which still can."""

        def crossing() -> list[Bypass]:
            near = self.catalogue.through(self._state.switch_at(place))
            live = (bypass for bypass in near if bypass.phase in ("armed", "leaving"))
            return [bypass for bypass in live if self._state.drain_on(bypass.cabled(self._state), [place])]

        await self._state.news.until(lambda: not crossing(), timing.CLEAR)
        return [f"the bypass of link {bypass.path[0]}-{bypass.path[-1]} still crosses it" for bypass in crossing()]

    def on_alarm(self, alarm: frames.Alarm, at: Port) -> None:
        state, link, bypass = self._state, self._state.links.get(at), self.catalogue.armed.get(at)
        if link is None:
            return
        if not (alarm.turned and bypass and bypass.epoch == alarm.epoch):
            self._liveness.on_silence(at[0], 1 << at[1])  # only a suspicion, which probes must confirm
            return
        if not state.has_detour(link):
            way = cables.text(self.bypass_of(at) or ()).replace(",", "-")
            log.warning("%s has turned the traffic of link %s onto %s", at[0], link, way)
            self._metrics.failovers.labels(link.a, link.b).inc()
            state.begin_detour(link, bypass.cabled(state))
            far_end = link.ends[1] if at == link.ends[0] else link.ends[0]
            self._tasks.spawn(self._nudge(bypass, far_end))
        if link.up:
            self._discovery.fail(link)

    async def _nudge(self, bypass: Bypass, end: Port) -> None:
        """A link monitor acts only on traffic, and its end may have none until a repair's markers need the bypass.

        So it is sent markers of no flow. If its direction of the link works, it goes on using that.
        """
        nudge = partial(self._state.switches[end[0]].send, end[1], frames.marker((0, 0), 0, 1, 0))
        nudge()  # the first two come together, or the link monitor would take its link for a quiet one
        for _ in range(NUDGES):
            nudge()
            await asyncio.sleep((bypass.timing.retry + bypass.timing.transit) / 4e6)
