"""Joins an app to a running controller."""

import asyncio
import functools
import json
import logging
from collections.abc import Sequence
from concurrent.futures import Future
from itertools import pairwise

from controller import clock
from controller.apps.app import App
from controller.apps.changes import KINDS, Changes
from controller.apps.client import Requests
from controller.apps.worker import Worker
from controller.core import Controller
from controller.network.model import Host
from controller.plan.model import Path
from controller.setup.policy import Policy
from topo.errors import HitlessError, InputError, unknown

log = logging.getLogger(__name__)

LOOK_SECONDS = 0.02
LOOK_SHARE = 20  # in a large network, looking for changes takes at most one part in so many of the time
STALL_SECONDS = 3.0  # a network that makes no headway for so long is as ready as it will get
START_SECONDS = 10.0
CHOICE_SECONDS = 2.0


class Runtime:
    """It outlives a controller that starts anew, so the app keeps its memory and hears only of what has changed."""

    def __init__(self, app: App, api: Requests) -> None:
        """The app asks and orders through the controller's own `api`, so it is checked like any other client."""
        self._app = app
        app._api, app._send = api, functools.partial(self._send, asyncio.get_running_loop())
        self._worker = worker = Worker(app)
        self._changes = {method: Changes(kind) for method, kind in KINDS.items() if worker.defines(method)}
        self._started = asyncio.Event()
        self._catching_up: Future[object] | None = None  # since it last failed to answer in time

    def attach(self, controller: Controller) -> None:
        """Call it before the controller has handled a packet."""
        self._controller, worker = controller, self._worker
        if not controller.cluster.alone:
            self._app.controller = controller.cluster.name
        for method, listeners in ("on_packet", controller.tables.on_packet), ("on_digest", controller.tables.on_digest):
            if worker.defines(method):
                listeners.append(functools.partial(worker.offer, method))
        if worker.defines("choose_path"):
            controller.installer.policy = Policy(self._choose, controller.paths, controller.metrics, controller.tasks)
        controller.app_starting = not self._started.is_set()
        controller.tasks.supervise("the app's events", self._run)

    async def _run(self) -> None:
        if not self._started.is_set():
            await self._start()
        while self._changes:
            began = clock.now()
            self._tell()
            await asyncio.sleep(max(LOOK_SECONDS, (clock.now() - began) * LOOK_SHARE))

    async def _start(self) -> None:
        controller, state = self._controller, self._controller.state
        seen, deadline = controller.progress(), clock.now() + STALL_SECONDS
        while not (controller.ready and len(state.hosts) >= len(state.inventory.hosts)) and clock.now() < deadline:
            await asyncio.sleep(LOOK_SECONDS)
            if (progress := controller.progress()) != seen:
                seen, deadline = progress, clock.now() + STALL_SECONDS
        self._worker.start()
        self._tell()
        self._started.set()
        if not (await asyncio.wait([asyncio.wrap_future(self._worker.call(None))], timeout=START_SECONDS))[0]:
            log.warning("the app has been starting for %g s; it hears of nothing until on_start returns", START_SECONDS)
        controller.app_starting = False

    def _tell(self, flows: bool = True) -> None:
        for method, changes in self._changes.items():
            if not self._worker.backlogged and (flows or method != "on_flow"):
                for row in changes.since_last(self._controller):
                    self._worker.call(method, json.loads(json.dumps(row)))  # its own copy, as the API would give it

    async def _choose(self, src: Host, dst: Host, proposed: Path) -> Path | None:
        """An app that fails to give a usable answer gets the controller's choice."""
        await self._started.wait()
        if self._catching_up and not self._catching_up.done():
            return proposed
        self._tell(flows=False)  # so that it knows these hosts
        state = self._controller.state
        names = state.label(src.ip), state.label(dst.ip)
        try:
            async with asyncio.timeout(CHOICE_SECONDS):
                answer = await asyncio.wrap_future(self._worker.call("choose_path", *names, list(proposed)))
            return None if answer is False else proposed if answer is None else self._checked(answer, src, dst)
        except TimeoutError:
            self._catching_up = self._worker.call(None)
            problem = f"no answer came in {CHOICE_SECONDS:g} s, so it is not asked again until it has caught up"
        except HitlessError as error:
            problem = str(error)
        if self._worker.may_complain(problem):
            log.error("the app's choose_path for %s>%s: %s; the flow takes %s", *names, problem, ",".join(proposed))
        return proposed

    def _checked(self, answer: object, src: Host, dst: Host) -> Path:
        state, via = self._controller.state, [answer] if isinstance(answer, str) else answer
        if not isinstance(via, Sequence) or not all(isinstance(name, str) for name in via):
            raise InputError(f"it must return a list of switches, None or False, not {type(answer).__name__}")
        path = tuple(map(state.find_switch, via))
        path = path if path[:1] == (src.switch,) else (src.switch, *path)
        path = path if path[-1] == dst.switch else (*path, dst.switch)
        if len(set(path)) < len(path):
            raise InputError(f"{','.join(path)} visits a switch twice")
        for a, b in pairwise(path):
            if not any(map(state.works, state.cables(a, b))):
                raise HitlessError(f"no link is up between {a} and {b}")
        if place := state.drain_on(self._controller.paths.cabled(path)):
            raise HitlessError(f"{'-'.join(place)} is drained")
        return path

    def _send(self, loop: asyncio.AbstractEventLoop, switch: str, port: int, frame: bytes) -> None:
        """Runs in the app's thread."""
        state = self._controller.state
        if port not in state.inventory.switches[state.find_switch(switch)].ports:
            raise unknown(f"port of {switch}", str(port), map(str, state.inventory.switches[switch].ports))
        loop.call_soon_threadsafe(lambda: state.switches[switch].send(port, frame))
