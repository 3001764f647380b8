"""Mends what is wrong with installed flows: a broken or drained path, a half-done update, a host that has left."""

import logging
from typing import NamedTuple

from controller import clock
from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.p4rt.switch import WriteError
from controller.setup.install import Installer
from controller.setup.paths import Paths
from controller.update.job import Job
from controller.update.planning import Request
from controller.update.routes import detours
from controller.update.runner import Runner
from topo.errors import HitlessError

log = logging.getLogger(__name__)

ATTEMPTS = 4  # each may find another full table


class Survey(NamedTuple):
    stale: list[FlowKey]  # a host of theirs has moved, changed or gone, or their rules lead nowhere
    unsettled: list[FlowKey]
    misplaced: list[FlowKey]
    waiting: list[FlowKey]  # nothing can be done for them yet

    @property
    def work(self) -> bool:
        return bool(self.stale or self.unsettled or self.misplaced)


class Repair:
    def __init__(
        self, state: NetworkState, paths: Paths, stats: FlowStats, installer: Installer, runner: Runner
    ) -> None:
        self._state = state
        self._paths = paths
        self._stats = stats
        self._installer = installer
        self._runner = runner
        self.version = -1  # of the view, when all was last mended that could be

    def can_reroute(self, flow: Flow) -> bool:
        first, last = flow.src.switch, flow.dst.switch
        switches = self._state.switches
        return (
            switches[first].state == switches[last].state == "up"
            and all(switches[switch].state != "connecting" for switch in flow.path)
            and self._paths.connected(first, last)
        )

    def survey(self) -> Survey:
        state, found = self._state, Survey([], [], [], [])
        for key, flow in state.flows.items():
            stale = state.hosts.get(key[0]) != flow.src or state.hosts.get(key[1]) != flow.dst
            stale |= flow.path[-1] != flow.dst.switch  # as a failed `oneshot` can leave it
            misplaced = not state.intact(flow.path) or state.drain_on(flow.path)
            if not (stale or misplaced) and flow.settled:
                continue
            if key in self._installer.running:
                found.waiting.append(key)
            elif stale:
                found.stale.append(key)
            elif self.can_reroute(flow) if misplaced else self._runner.ready(flow.path):
                # A write to a switch that stopped answering may yet land. So rules are cleared away only where the
                # whole path answers, or is about to be left.
                if misplaced:
                    found.misplaced.append(key)
                if not flow.settled:
                    found.unsettled.append(key)
            else:
                found.waiting.append(key)
        return found

    async def mend(self) -> None:
        """The caller holds the store's lock. What fails is logged, and stays for the next time."""
        self.version = self._state.version
        for _ in range(ATTEMPTS):
            full = len(self._paths.full)
            await self._mend_once()
            if len(self._paths.full) <= full:
                return

    async def _mend_once(self) -> None:
        state, runner, found = self._state, self._runner, self.survey()
        await self._installer.remove(found.stale)
        if found.unsettled:
            try:
                flows = [state.flows[key] for key in found.unsettled]
                await runner.run(Job("", "tidy", ""), runner.planning.tidy(flows), lenient=True)
            except HitlessError as error:
                log.warning("cannot clear up after an update yet: %s", error)
        keys = [key for key in found.misplaced if state.flows[key].settled]
        paths = detours(state, self._paths, self._stats, keys)
        if targets := {key: path for key, path in paths.items() if runner.ready(path)}:
            await self._reroute(Request(targets))

    async def _reroute(self, request: Request) -> None:
        runner, started, failure = self._runner, clock.now(), None
        job = runner.history.new("repair", "repair")
        try:
            try:
                prepared = await runner.prepare(job, request)
            except HitlessError:
                request.unlimited = True
                prepared = await runner.prepare(job, request)
            job.state = "running"
            await runner.run(job, prepared, lenient=True)
        except HitlessError as error:
            failure = error
            if isinstance(error, WriteError) and error.full:
                self._paths.note_full(error)
        runner.conclude(job, started, failure)
        runner.history.finish(job)
