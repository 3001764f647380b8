"""Installs both directions between two hosts, in parallel and once (ZHPro, algorithm 4)."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable

from controller import clock
from controller.metrics import Metrics
from controller.network import rules
from controller.network.model import FRESH_SECONDS, Flow, FlowKey, Host
from controller.network.state import NetworkState
from controller.p4rt.parallel import write_all
from controller.p4rt.switch import Key, WriteError
from controller.plan.validate import misses
from controller.setup.paths import Paths
from controller.setup.policy import Policy
from controller.tasks import Tasks
from topo.errors import HitlessError

log = logging.getLogger(__name__)

MAX_FLOWS = 200_000
MAX_INSTALLS = 4096
MAX_FLOWS_A_PORT = 4096  # a quarter of a switch's `sources`
RETRY_SECONDS = 1.0
ATTEMPTS = 4

Writes = Callable[[list[Flow]], Awaitable[list[WriteError]]]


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

    def start(self, src: Host, dst: Host, writes: Writes, first: Callable[[], Awaitable[None]] | None = None) -> bool:
        """Installs in the background what the two hosts lack, by `writes`, after awaiting `first`."""
        keys = [(src.ip, dst.ip), (dst.ip, src.ip)]
        if not self.may_start(src, dst) or keys[1] in self.running:
            return False
        self._run(keys, lambda: self._install(src, dst, writes, first))
        return True

    def start_one(self, flow: Flow, writes: Writes) -> None:
        """Installs one direction, along the path that it has."""

        async def install() -> bool:
            return not await self.add([flow], writes)

        self._run([flow.key], install)

    def may_start(self, src: Host, dst: Host) -> bool:
        state, key = self._state, (src.ip, dst.ip)
        if len(self.running) >= MAX_INSTALLS or len(state.flows) >= MAX_FLOWS:
            return False
        if max(state.entering[host.place] for host in (src, dst)) >= MAX_FLOWS_A_PORT:
            return False
        return pair(key) not in self._resting and key not in self.running

    def undecided(self, key: Key) -> bool:
        """Whether an install that is under way may write this entry."""
        table, match = key
        return table in ("routes", "sources") and match[:2] in self.running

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

    async def _install(self, src: Host, dst: Host, writes: Writes, first: Callable[[], Awaitable[None]] | None) -> bool:
        if first:
            await first()
        for _ in range(ATTEMPTS):
            flows = self._choose(src, dst)
            if self.policy:
                flows = await self.policy.route(flows)
            flows = [found for flow in flows if (found := self.through_waypoints(flow))]
            if not flows:
                break
            errors = await self.add(flows, writes)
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

    def through_waypoints(self, flow: Flow) -> Flow | None:
        """A kept flow is set up anew when one of its hosts has moved, or has come back."""
        if not misses(flow.path, waypoints := self._state.waypoints(flow.key)):
            return flow
        path = self._paths.through(flow.src.switch, waypoints, flow.dst.switch)
        return Flow.along(flow.src, flow.dst, path) if path else None

    async def add(self, flows: list[Flow], writes: Writes) -> list[WriteError]:
        """Records and writes new flows; on failure, neither. But a class stays if its traffic may be in it."""
        for flow in flows:
            if flow.match:  # a restart would turn its traffic into it, so `write` stores it once its routes have landed
                self._state.set_flow_unstored(flow)
            else:
                self._state.save_flow(flow.key, flow)
        errors = self._over_size({switch for flow in flows for switch in flow.path}) or await writes(flows)
        if errors and not any(error.unsure and table == "classes" for error in errors for table, _ in error.keys):
            await self.remove([flow.key for flow in flows])
        for flow in flows:
            self._state.set_fresh(flow.key, clock.now() + FRESH_SECONDS)
        return errors

    def _over_size(self, switches: set[str]) -> list[WriteError]:
        """The inventory may allow a switch fewer rules than its table holds."""
        state = self._state
        return [
            WriteError(switch, "table routes is full", frozenset(), full=True)
            for switch in switches
            if (size := state.inventory.switches[switch].table_size) is not None and state.routes_at[switch] > size
        ]

    async def write(self, flows: list[Flow], yield_every: int | None = None) -> list[WriteError]:
        """All switches in parallel. The first switches come last, so that few packets enter an unfinished path."""
        entries = rules.flow_entries(self._state, flows)
        for switch in {flow.src.switch for flow in flows}:
            entries[switch] = entries.pop(switch)
        errors = await write_all(self._state.switches, entries, yield_every)
        # A class's traffic is running already, so it is turned only into a path that is complete, and stored.
        if not errors and (classes := self._class_entries(flows)):
            for flow in flows:
                self._state.save_flow(flow.key, flow)
            try:
                await self._state.store.flush()
            except HitlessError:
                await self.remove([flow.key for flow in flows])
                raise
            if self._state.store.shared:  # until it was stored, another controller may have taken it for a leftover
                errors = await write_all(self._state.switches, entries)
            errors = errors or await self._turn_into(classes)
        return errors

    async def _turn_into(self, classes: rules.Batches) -> list[WriteError]:
        errors = await write_all(self._state.switches, classes)
        return [error for error in errors if await self._state.make_sure(classes[error.switch], error)]

    def _class_entries(self, flows: list[Flow]) -> rules.Batches:
        entries = rules.batches()
        for flow in flows:
            if flow.match:
                entries[flow.src.switch] |= rules.class_entries(self._state, flow)
        return entries

    async def remove(self, keys: Iterable[FlowKey]) -> None:
        state = self._state
        flows = [state.flows[key] for key in keys if key in state.flows]
        gone = self._class_entries(flows)
        for switch, entries in rules.flow_entries(state, flows).items():
            gone[switch] |= entries
        for flow in flows:
            state.save_flow(flow.key, None)
        if any(flow.match for flow in flows):  # after a crash, its traffic would be turned into what is left of it
            with contextlib.suppress(HitlessError):
                await state.store.flush()
        for switch, entries in gone.items():
            for key in entries:
                entries[key] = rules.shared(state, switch, key)
        # A switch that is away or seems to hang is not waited for. What it misses, read-back puts right.
        doubtful = {switch: gone.pop(switch) for switch in list(gone) if not state.responsive(switch)}
        self._tasks.spawn(write_all(state.switches, doubtful))
        await write_all(state.switches, gone)

    def _rest(self, both: FlowKey) -> None:
        self._resting.add(both)
        asyncio.get_running_loop().call_later(RETRY_SECONDS, self._resting.discard, both)
