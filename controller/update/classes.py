"""Splits a class of traffic off the flow that carries it, and rejoins it, without reordering a packet.

A class is split off on the path that its traffic has already, and rejoins from the path that it will have, so only its
label changes. Where it overlaps a class on another path, what changes path is held until its old path is empty.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace

from controller.network import rules
from controller.network.directory import free_number
from controller.network.match import Fields, Match
from controller.network.model import CLASSES, Flow, FlowKey, Host
from controller.network.state import NetworkState
from controller.p4rt.parallel import write_all
from controller.p4rt.switch import Key, WriteError
from controller.plan.model import Path
from controller.setup.install import Installer
from controller.update.holds import HOLDS, patience
from controller.update.markers import Markers
from controller.update.step import Flush
from topo.errors import HitlessError, InputError

EVERYTHING = [Fields(0)]  # what the flow of a pair of hosts matches


class Classes:
    """The caller of `split` and `rejoin` holds the store's lock, so that no update runs meanwhile."""

    def __init__(self, state: NetworkState, installer: Installer, markers: Markers) -> None:
        self._state = state
        self._installer = installer
        self._markers = markers
        self.undecided: set[Key] = set()  # entries that are being written or removed

    def flow_for(self, src: Host, dst: Host, match: Match, path: Path) -> Flow:
        """The class's flow. If it is not installed, this is the one to `split` off: on the path of its parent, or on
        `path` if it has none."""
        state = self._state
        if not state.labels:
            raise InputError("--match needs the table `classes`, which the build under --pipeline lacks")
        if flow := next((flow for flow in self._siblings(src, dst) if flow.match == match), None):
            return flow
        number = free_number(CLASSES, f"{src.ip} {dst.ip} {match}".encode(), {number for number, _ in state.flows})
        flow = replace(Flow.along(src, dst, path), match=match, number=number)
        parent = self.parent(flow)
        return replace(Flow.along(src, dst, parent.path), match=match, number=number) if parent else flow

    def parent(self, flow: Flow) -> Flow | None:
        """The most specific flow that would carry all of this class: `tcp` for `tcp:80`, or else the pair's."""
        wider = [
            other
            for other in self._below(flow)
            if all(any(theirs.covers(mine) for theirs in _fields(other)) for mine in _fields(flow))
        ]
        return max(wider, key=_priority, default=None)

    async def split(self, flow: Flow) -> bool:
        """Installs the class. False if the order of its packets may not have been kept."""
        await self._installer.finished([(flow.src.ip, flow.dst.ip)])
        elsewhere = [other for other in self._partners(flow) if other.path != flow.path]
        return await self._hand_over(
            flow, elsewhere, [flow] if elsewhere else [], lambda: self._installer.add([flow], self._installer.write)
        )

    async def rejoin(self, key: FlowKey) -> bool:
        """Removes the class, which is best moved to its parent's path first. False as for `split`."""
        state, installer, flow = self._state, self._installer, self._state.flows[key]
        await installer.finished([(flow.src.ip, flow.dst.ip)])
        if self.parent(flow) is None and state.is_current(flow):
            _raise_first(await installer.add([Flow.along(flow.src, flow.dst, flow.path)], installer.write))
        removal = rules.batches()
        removal[flow.src.switch] = dict.fromkeys(rules.class_entries(state, flow))
        elsewhere = [other for other in self._partners(flow) if other.path != flow.path]
        in_order = await self._hand_over(flow, [flow], elsewhere, lambda: write_all(state.switches, removal))
        await installer.remove([key])
        return in_order

    async def _hand_over(
        self, flow: Flow, givers: list[Flow], takers: list[Flow], flip: Callable[[], Awaitable[list[WriteError]]]
    ) -> bool:
        """The `flip` passes traffic from the `givers` to the `takers`. False if its order may not have been kept.

        The takers are held at their last switch from before the flip until a marker has followed each giver.
        """
        state, markers, last = self._state, self._markers, flow.dst.switch
        if len(takers) > HOLDS:
            raise HitlessError(f"{flow.match} overlaps more than {HOLDS} classes on other paths")
        secret = state.random.getrandbits(62) + 1
        flushes = [(giver.key, _along(giver)) for giver in givers if len(giver.path) > 1]
        held = [(taker.key, _along(taker)._replace(hold=(taker.path[-2], 0))) for taker in takers]
        holds = rules.batches()
        for index, (key, flush) in enumerate(held):
            longest = max(patience(state, old) for _, old in flushes)
            holds[last][rules.hold_key(key, *markers.hold_match(flush))] = rules.hold(index, secret + index, longest)
        self.undecided = {*holds.get(last, ()), *rules.class_entries(state, flow)}
        try:
            if not (errors := await write_all(state.switches, holds) or await flip()):
                passed = await asyncio.gather(
                    *(markers.flush(*each, secret + HOLDS + index) for index, each in enumerate(flushes))
                )
            opened = await asyncio.gather(*(markers.open(*each, secret + index) for index, each in enumerate(held)))
            await write_all(state.switches, {switch: dict.fromkeys(entries) for switch, entries in holds.items()})
        finally:
            self.undecided = set()
        _raise_first(errors)
        return all(report and not report.gave_up for report in (*passed, *opened))

    def _siblings(self, src: Host, dst: Host) -> list[Flow]:
        return [flow for flow in self._state.flows_between(src, dst) if (flow.src.ip, flow.dst.ip) == (src.ip, dst.ip)]

    def _below(self, flow: Flow) -> list[Flow]:
        """The flows of the same hosts over which this one wins some kind of frame."""
        return [
            other
            for other in self._siblings(flow.src, flow.dst)
            if other.key != flow.key
            and any(a.priority > b.priority and a.overlaps(b) for a in _fields(flow) for b in _fields(other))
        ]

    def _partners(self, flow: Flow) -> list[Flow]:
        """The flows that would carry some of this class's traffic without it."""
        parent = self.parent(flow)
        return [other for other in self._below(flow) if parent is None or _priority(other) >= _priority(parent)]


def _fields(flow: Flow) -> list[Fields]:
    return flow.match.alternatives if flow.match else EVERYTHING


def _priority(flow: Flow) -> int:
    return _fields(flow)[0].priority


def _along(flow: Flow) -> Flush:
    return Flush((flow.src.switch, 0), flow.path, 0)


def _raise_first(errors: list[WriteError]) -> None:
    if errors:
        raise errors[0]
