"""Finds what is wrong with installed flows: a broken or drained path, a half-done update, a host that has left.

It also finds the flows that can return to their homes.
"""

import logging
from collections.abc import Container, Iterable
from typing import NamedTuple

from controller import clock
from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.plan.model import Path
from controller.setup.install import Installer
from controller.setup.paths import Paths
from controller.update.homes import Home, home_of, is_kept, set_home
from controller.update.intent import Intent, Options
from controller.update.routes import detours, fitting

log = logging.getLogger(__name__)

STEADY_SECONDS = 3.0  # a flow's home must have worked for so long before the flow returns
BACKOFF_SECONDS = (0.5, 8.0)  # after a flow's first failed repair, and at most


class Survey(NamedTuple):
    stale: list[FlowKey]  # a host of theirs has moved, changed or gone, or their rules lead nowhere
    misplaced: list[FlowKey]  # on a path that is broken or drained, or throttled for lack of room there
    untidy: list[FlowKey]  # with rules that their path does not need
    homeward: list[FlowKey]  # away from a home that works again

    @property
    def damage(self) -> bool:
        return bool(self.stale or self.misplaced or self.untidy)


class Repair:
    """Looks only at the state's `suspects`. A flow stays among them until it is found to be in order."""

    def __init__(self, state: NetworkState, paths: Paths, stats: FlowStats, installer: Installer) -> None:
        self._state = state
        self._paths = paths
        self._stats = stats
        self._installer = installer
        self._backoff: dict[FlowKey, tuple[int, float, float]] = {}  # the state's version, the pause, and its end
        self._home_since: dict[FlowKey, float] = {}  # since when it has worked
        self._stranded: dict[FlowKey, int] = {}  # with no path through its waypoints, at this version of the state

    def survey(self, moving: Container[FlowKey] = ()) -> Survey:
        """What can be done now. Flows that an update is `moving` are its own business, unless their paths break."""
        state, found = self._state, Survey([], [], [], [])
        self._forget_removed_flows()
        for key in sorted(state.suspects):
            flow = state.flows[key]
            # A failed `oneshot` can leave a flow with rules that lead nowhere.
            stale = not state.is_current(flow) or flow.path[-1] != flow.dst.switch
            broken, drained = not state.intact(flow.path), state.drain_on(flow.path)
            home = home_of(state, key)
            home_is_steady = home is not None and self._is_steady(key, home.path)
            if not (stale or broken or drained) and flow.settled:
                self._stranded.pop(key, None)
                if home is None or (home.kept and home.path == flow.path):
                    state.clear_suspect(key)
                    self._backoff.pop(key, None)
                    self._home_since.pop(key, None)
                elif home_is_steady and key not in moving and not self._backing_off(key):
                    found.homeward.append(key)
            elif flow.step or key in self._installer.running or (self._backing_off(key) and not stale):
                continue
            elif stale:
                found.stale.append(key)
            elif broken or (key not in moving and (drained or flow.limit_mbps is not None)):
                if self._can_reroute(flow):
                    found.misplaced.append(key)
            # A write to a switch that stopped answering may yet land, so rules are tidied only where all answer.
            elif key not in moving and state.ready(flow.path):
                found.untidy.append(key)
        return found

    def _forget_removed_flows(self) -> None:
        for notes in self._backoff, self._home_since, self._stranded:
            for key in [key for key in notes if key not in self._state.flows]:
                del notes[key]

    def _is_steady(self, key: FlowKey, home: Path) -> bool:
        if not self._state.feasible({key: home}):
            self._home_since.pop(key, None)
            return False
        return clock.now() - self._home_since.setdefault(key, clock.now()) >= STEADY_SECONDS

    def _can_reroute(self, flow: Flow) -> bool:
        first, last, switches = flow.src.switch, flow.dst.switch, self._state.switches
        return (
            switches[first].state == switches[last].state == "up"
            and all(switches[switch].state != "connecting" for switch in flow.path)
            and self._paths.connected(first, last)
            and self._can_pass_waypoints(flow)
        )

    def _can_pass_waypoints(self, flow: Flow) -> bool:
        """A flow that cannot is left cut off, since its user would rather lose packets than have them skip one."""
        state, key = self._state, flow.key
        if not (waypoints := state.waypoints(key)):
            return True
        if self._stranded.get(key) != state.version:
            if self._paths.through(flow.src.switch, waypoints, flow.dst.switch):
                return True
            if key not in self._stranded:
                why = f"no path through {', '.join(waypoints)} was found"
                log.warning("%s is not repaired: %s", state.flow_label(key), why)
            self._stranded[key] = state.version
        return False

    def reroute(self, keys: Iterable[FlowKey]) -> Intent:
        state = self._state
        paths = detours(state, self._paths, self._stats, [key for key in keys if key in state.flows])
        targets = {key: path for key, path in paths.items() if state.ready(path)}
        for key in targets:
            flow = state.flows[key]
            if not (state.intact(flow.path) or home_of(state, key)):
                set_home(state, key, Home(flow.path, kept=False))
        return _intent(targets)

    def return_home(self, keys: Iterable[FlowKey]) -> Intent:
        """These flows work where they are, so they go only where there is room, and with every guarantee."""
        state = self._state
        homes = {key: home.path for key in keys if (home := home_of(state, key))}
        return Intent(fitting(state, self._stats, state.feasible(homes)))

    def forget_homes(self, keys: Iterable[FlowKey]) -> None:
        """Of those flows that are back or gone, unless they are kept."""
        for key in keys:
            flow, home = self._state.flows.get(key), home_of(self._state, key)
            if home and not home.kept and (flow is None or flow.path == home.path):
                set_home(self._state, key, None)

    def idle(self, seconds: float) -> list[FlowKey]:
        return [key for key in self._stats.idle(seconds) if not is_kept(self._state, key)]

    async def remove(self, keys: list[FlowKey]) -> None:
        await self._installer.remove(keys)
        self.forget_homes(keys)

    def tidy(self, keys: Iterable[FlowKey]) -> Intent:
        return _intent({key: flow.path for key in keys if (flow := self._state.flows.get(key))})

    def back_off(self, keys: Iterable[FlowKey]) -> None:
        """Those that are still suspect are tried again ever later, or as soon as the network changes."""
        for key in keys:
            pause = min(2 * self._backoff[key][1], BACKOFF_SECONDS[1]) if key in self._backoff else BACKOFF_SECONDS[0]
            self._backoff[key] = self._state.version, pause, clock.now() + pause

    def _backing_off(self, key: FlowKey) -> bool:
        version, _, until = self._backoff.get(key, (-1, 0.0, 0.0))
        return version == self._state.version and clock.now() < until


def _intent(targets: dict[FlowKey, Path]) -> Intent:
    """A repair would rather congest a link than leave a flow cut."""
    return Intent(targets, Options(allow_congestion=True), best_effort=True)
