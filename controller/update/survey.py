"""Finds the flows that are out of place, and says when to look again at those for which nothing could be done."""

import logging
import math
from collections.abc import Container, Iterable
from typing import NamedTuple

from controller import clock, timing
from controller.network.cables import switches_of
from controller.network.model import Flow, FlowKey
from controller.network.state import GOAL, NetworkState
from controller.setup.paths import Paths
from controller.update.placement import has_path, home_of, must_leave

log = logging.getLogger(__name__)


class Findings(NamedTuple):
    stale: list[
        FlowKey
    ]  # a host of theirs has moved, changed or gone, their rules lead nowhere, or no packet is theirs
    misplaced: list[FlowKey]  # that must leave their paths, and can
    untidy: list[FlowKey]  # with rules that their path does not need
    homeward: list[FlowKey]  # away from a home that works again

    @property
    def damage(self) -> bool:
        return bool(self.stale or self.misplaced or self.untidy)


class Survey:
    """Looks only at the state's `suspects`. A flow stays among them while there is something to do for it."""

    def __init__(self, state: NetworkState, paths: Paths, installing: Container[FlowKey]) -> None:
        self._state = state
        self._paths = paths
        self._installing = installing
        self._waiting: set[FlowKey] = set()  # for the network to change, or until `due`
        self.due = math.inf
        self._version, self._updating = state.version, False
        self._pause = timing.BACK_OFF[0]
        self._stranded: set[FlowKey] = set()  # with no path through their waypoints, so that each is logged once

    def look(self, moving: Container[FlowKey] = ()) -> Findings:
        """What can be done now. Flows that an update is `moving` are its own business, unless their paths break."""
        state, found = self._state, Findings([], [], [], [])
        updating = bool(state.record(GOAL))  # its end may make room, or lift waypoints
        if (self._version, self._updating) != (state.version, updating) or clock.now() >= self.due:
            self._pause = self._pause if self._version == state.version else timing.BACK_OFF[0]
            state.suspects.update(self._waiting & state.flows.keys())
            self._stranded &= self._waiting
            self._waiting, self.due, self._version, self._updating = set(), math.inf, state.version, updating
        for key in sorted(state.suspects):
            flow = state.flows[key]
            if flow.step or key in self._installing:
                continue
            if self._is_stale(flow, key in moving):
                found.stale.append(key)
            elif key in moving and state.intact(flow.path):
                continue
            elif must_leave(state, self._paths, flow):
                self._note(found.misplaced, key, self._can_move(flow))
            elif not flow.settled:
                # A write to a switch that stopped answering may yet land, so rules are tidied only where all answer.
                self._note(found.untidy, key, state.ready(flow.path))
            elif flow.path != state.wish(key).path:
                self._note(found.homeward, key, self._home_is_steady(key))
            else:
                state.suspects.discard(key)
        return found

    def put_off(self, keys: Iterable[FlowKey]) -> None:
        """These could not be mended. They are tried again ever later, or as soon as the network changes."""
        if keys := self._state.suspects.intersection(keys):
            self._state.suspects -= keys
            self._waiting |= keys
            self.due = min(self.due, clock.now() + self._pause)
            self._pause = min(2 * self._pause, timing.BACK_OFF[1])

    def _note(self, findings: list[FlowKey], key: FlowKey, possible: bool) -> None:
        if possible:
            findings.append(key)
        else:
            self._state.suspects.discard(key)
            self._waiting.add(key)

    def _is_stale(self, flow: Flow, moving: bool) -> bool:
        state = self._state
        if not state.is_current(flow) or flow.path[-1] != flow.dst.switch:  # the latter after a failed `oneshot`
            return True
        if flow.admitted or moving:
            return False
        if flow.match:  # until its first switch is up, that may still turn packets into it
            return state.switches[flow.src.switch].state == "up"
        return state.switches[min(flow.src, flow.dst).switch].local  # whose controller was installing it, and died

    def _can_move(self, flow: Flow) -> bool:
        state, key = self._state, flow.key
        if any(state.switches[at].state == "connecting" for at in switches_of(flow.path)):
            return False
        if not state.switches[flow.src.switch].state == state.switches[flow.dst.switch].state == "up":
            return False
        if has_path(state, self._paths, flow):
            return True
        if key not in self._stranded and (waypoints := state.waypoints(key)):
            self._stranded.add(key)
            log.warning("%s is not repaired: no path through %s was found", state.flow_label(key), ", ".join(waypoints))
        return False

    def _home_is_steady(self, key: FlowKey) -> bool:
        if not self._state.feasible({key: (home := home_of(self._state, self._paths, key))}):
            return False
        if (steady := self._state.working_since(home) + timing.STEADY) > clock.now():
            self.due = min(self.due, steady)
        return steady <= clock.now()
