"""Installs both directions between two hosts, in parallel and once (ZHPro, algorithm 4)."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace

from controller import clock, timing
from controller.metrics import Metrics
from controller.network.cables import switches_of
from controller.network.model import Flow, FlowKey, Host
from controller.network.state import NetworkState
from controller.p4rt.switch import WriteError
from controller.plan.model import Path
from controller.plan.validate import misses
from controller.setup.paths import Paths
from controller.setup.policy import Policy
from controller.tasks import Tasks

log = logging.getLogger(__name__)

MAX_FLOWS = 200_000
MAX_INSTALLS = 4096
MAX_FLOWS_A_PORT = 4096  # a quarter of a switch's `sources`
ATTEMPTS = 4


def pair(key: FlowKey) -> FlowKey:
    """The same for both directions between two hosts."""
    return min(key), max(key)


class Installer:
    def __init__(self, state: NetworkState, paths: Paths, metrics: Metrics, tasks: Tasks) -> None:
        self._state = state
        self._paths = paths
        self._tasks = tasks
        self._resting: set[FlowKey] = set()  # pairs that have just failed, and are left alone for a while
        # Each is told when an install began and ended.
        self.on_installed: list[Callable[[float, float], None]] = [lambda a, b: metrics.setup_seconds.observe(b - a)]
        self.running: dict[FlowKey, asyncio.Task[object]] = {}
        self.policy: Policy | None = None  # an app's

    def start(self, src: Host, dst: Host, first: Callable[[], Awaitable[None]] | None = None) -> bool:
        """Installs in the background what the two hosts lack, after awaiting `first`."""
        keys = [(src.ip, dst.ip), (dst.ip, src.ip)]
        if not self.may_start(src, dst) or keys[1] in self.running:
            return False
        self._run(keys, lambda: self._install(src, dst, first))
        return True

    def start_one(self, flow: Flow, asked: Callable[[], Awaitable[None]]) -> None:
        """Installs one direction, whose entries are withheld from its switches until they have `asked` for them."""

        async def install() -> bool:
            await asked()
            return not await self.add([replace(flow, withheld=frozenset())])

        self._state.set_up_flow(flow)
        self._run([flow.key], install)

    def may_start(self, src: Host, dst: Host) -> bool:
        state, key = self._state, (src.ip, dst.ip)
        if len(self.running) >= MAX_INSTALLS or len(state.flows) >= MAX_FLOWS:
            return False
        if max(state.entering[host.place] for host in (src, dst)) >= MAX_FLOWS_A_PORT:
            return False
        return pair(key) not in self._resting and key not in self.running

    async def finished(self, keys: Iterable[FlowKey]) -> None:
        if tasks := {self.running[key] for key in keys if key in self.running}:
            await asyncio.wait(tasks)

    def _run(self, keys: list[FlowKey], install: Callable[[], Awaitable[bool]]) -> None:
        started = clock.now()

        async def timed() -> None:
            try:
                if await install():
                    for listener in self.on_installed:
                        listener(started, clock.now())
                else:
                    self._rest(pair(keys[0]))
            finally:
                for key in keys:
                    del self.running[key]

        self.running |= dict.fromkeys(keys, self._tasks.spawn(timed()))

    async def _install(self, src: Host, dst: Host, first: Callable[[], Awaitable[None]] | None) -> bool:
        if first:
            await first()
        for _ in range(ATTEMPTS):
            flows = self._choose(src, dst)
            if self.policy:
                flows = await self.policy.route(flows)
            flows = [found for flow in flows if (found := self.routed(flow))]
            if not flows:
                break
            errors = await self.add(flows)
            if not errors:
                return True
            for error in errors:
                if error.full:
                    self._paths.note_full(error)
                else:
                    log.warning("cannot install %s: %s", self._state.flow_label(flows[0].key), error)
            if not all(error.full for error in errors):
                break
        return False

    def _choose(self, src: Host, dst: Host) -> list[Flow]:
        """The directions that are missing."""
        state = self._state
        if state.hosts.get(src.ip) != src or state.hosts.get(dst.ip) != dst:
            return []
        if (src.ip, dst.ip) in state.flows:
            src, dst = dst, src
            if (src.ip, dst.ip) in state.flows or not state.can_send(src):
                return []
        reverse = state.flows.get((dst.ip, src.ip))
        path = self._paths.for_new_flow(src.switch, dst.switch, reverse.path if reverse else None)
        if path is None:
            return []
        back = [Flow.along(dst, src, path[::-1])] if not reverse and state.can_send(dst) else []
        return [Flow.along(src, dst, path), *back]

    def routed(self, flow: Flow) -> Flow | None:
        """Gives a new flow its cables. A kept one, which is set up anew if a host has moved, gets its waypoints too."""
        path: Path | None = flow.path
        if misses(flow.path, waypoints := self._state.waypoints(flow.key)):
            path = self._paths.through(flow.src.switch, waypoints, flow.dst.switch)
        return Flow.along(flow.src, flow.dst, self._paths.cabled(path)) if path else None

    async def add(self, flows: list[Flow]) -> list[WriteError]:
        """Records new flows and waits for their entries, on all switches in parallel. If that fails, they are removed.

        Under a user's hooks a packet that met an unfinished path would be lost, so the flows are admitted afterwards.
        """
        state, keys = self._state, [flow.key for flow in flows]
        for admitted in (False, True) if state.hooks and flows else (True,):
            for flow in flows:
                state.set_up_flow(flow if admitted else replace(flow, admitted=False))
            switches = {at for flow in flows for at in switches_of(flow.path)}
            errors = self._over_size(switches) or await state.landed(state.keys_of(keys))
            if errors:
                await self.remove(keys)
                return errors
        for key in keys:
            state.set_fresh(key, clock.now() + timing.FRESH)
        return []

    def _over_size(self, switches: set[str]) -> list[WriteError]:
        """The inventory may allow a switch fewer rules than its table holds."""
        state = self._state
        return [
            WriteError(switch, "table routes is full", frozenset(), full=True)
            for switch in switches
            if (size := state.inventory.switches[switch].table_size) is not None and state.routes_at[switch] > size
        ]

    async def remove(self, keys: Iterable[FlowKey]) -> None:
        """A switch that is away or seems to hang is not waited for."""
        state = self._state
        keys = [key for key in keys if key in state.flows]
        gone = state.keys_of(keys)
        for key in keys:
            state.remove_flow(key)
        await state.landed({at: own for at, own in gone.items() if state.switches[at].local and state.responsive(at)})

    def _rest(self, both: FlowKey) -> None:
        self._resting.add(both)
        asyncio.get_running_loop().call_later(timing.INSTALL_REST, self._resting.discard, both)
