"""Between the updates that users ask for, has the engine move flows to where they belong, and removes idle ones."""

import asyncio
import contextlib
import logging
import math

from controller import timing
from controller.network.model import FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.setup.install import Installer
from controller.tasks import Tasks
from controller.update.engine import Engine
from controller.update.intent import Intent
from controller.update.report import History, Job
from topo.errors import HitlessError

log = logging.getLogger(__name__)


class Upkeep:
    def __init__(
        self,
        state: NetworkState,
        stats: FlowStats,
        installer: Installer,
        engine: Engine,
        history: History,
        tasks: Tasks,
        idle_timeout: float,
    ) -> None:
        self._state = state
        self._stats = stats
        self._installer = installer
        self._engine = engine
        self._history = history
        self._idle_timeout = idle_timeout
        self.busy = False
        tasks.supervise("keeping flows in place", self._run)

    async def _run(self) -> None:
        state, survey, complaint = self._state, self._engine.survey, ""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(survey.due if survey.due < math.inf else None):
                    await state.suspected.wait()
            await asyncio.sleep(timing.SETTLE)
            state.suspected.clear()
            if not (self._engine.interrupted or any(survey.look()) or self._idle()):
                continue
            try:
                async with state.store.exclusive():
                    self.busy = True
                    await self._engine.catch_up()
                    await self._installer.remove(self._idle())
                    await self._bring_home()
                    await state.store.flush()
                complaint = ""
            except HitlessError as error:
                if str(error) != complaint:
                    log.warning("flows cannot be repaired at present: %s", complaint := str(error))
                asyncio.get_running_loop().call_later(timing.STORE_RETRY, state.suspected.set)
            finally:
                self.busy = False
                state.news.tell()

    def _idle(self) -> list[FlowKey]:
        return [key for key in self._stats.idle(self._idle_timeout) if not self._state.is_kept(key)]

    async def _bring_home(self) -> None:
        """These flows work where they are, so they go only where there is room, and with every guarantee."""
        engine, survey = self._engine, self._engine.survey
        if keys := survey.look().homeward:
            await self._stats.refresh(keys)
            if targets := engine.place(keys):

                async def source(job: Job) -> Intent:
                    return Intent(targets)

                await engine.run(self._history.new("return", "return"), source)
            survey.put_off(set(keys).intersection(survey.look().homeward))
