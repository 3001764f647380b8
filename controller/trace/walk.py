"""Follows a frame and all its copies from switch to switch. docs/reference/python.md lists the result's keys."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from controller.p4rt import copies
from controller.p4rt.pipeline import Pipeline
from controller.trace import packets, reasons
from controller.trace.packets import Station
from controller.trace.reasons import listed
from controller.trace.surroundings import Fate, Surroundings
from controller.trace.switches import StandIn
from topo.errors import HitlessError
from topo.inventory import CPU_PORT
from topo.softswitch.copy import MOST_INGRESS_PASSES, Visit
from topo.softswitch.steps import Cause, Pass

LONGEST_WAY = 300  # hops; a TTL runs out before that, and so does the longest path of a lab
MOST_HOPS = 5000  # of all copies together
READ_AT_ONCE = 8


@dataclass
class Out:
    """What became of the frame, or of one copy of it, at a hop."""

    fate: Fate
    text: str
    port: int | None = None
    to: str | None = None
    frame: bytes | None = None
    ending: str | None = None  # the sentence for it, if this is as far as it gets
    objection: str | None = None  # of the host that gets it
    why: str | None = None  # it left by this port


@dataclass(eq=False)
class Hop:
    switch: str
    port: int
    frame: bytes
    came_from: str
    after: "Hop | None" = None
    steered: str | None = None  # how the user's P4 sent it here, if that chose the last switch's port
    passes: list[Pass] = field(default_factory=list)
    out: list[Out] = field(default_factory=list)

    def earlier(self) -> Iterator["Hop"]:
        hop = self.after
        while hop:
            yield hop
            hop = hop.after

    @property
    def rounds(self) -> int:
        """How often it has come in here before."""
        return sum((hop.switch, hop.port) == (self.switch, self.port) for hop in self.earlier())


class Network:
    """The copies of the switches, which several walks may share."""

    def __init__(self, surroundings: Surroundings, stack: contextlib.AsyncExitStack) -> None:
        self.surroundings, self._stack = surroundings, stack
        self.switches: dict[str, StandIn] = {}
        self.unreadable: dict[str, str] = {}  # with the cause
        self._turns = asyncio.Semaphore(READ_AT_ONCE)

    async def read(self, names: set[str]) -> None:
        async def read_one(name: str) -> None:
            try:
                async with self._turns:
                    self.switches[name] = await StandIn.read(name, self.surroundings, self._stack)
            except HitlessError as error:
                self.unreadable[name] = str(error)

        await asyncio.gather(*map(read_one, sorted(names - self.switches.keys() - self.unreadable.keys())))


class Walk:
    def __init__(self, network: Network, src: Station, frame: bytes) -> None:
        assert src.place
        self._network, self._around, self._sent = network, network.surroundings, frame
        self.hops = [Hop(*src.place, frame, src.name)]
        self._doubts: dict[Cause, list[str]] = defaultdict(list)  # with the switches
        self._notes: list[str] = []

    async def run(self) -> None:
        done = 0
        while wave := self.hops[done:]:
            await self._network.read({hop.switch for hop in wave})
            for hop in wave:
                await self._visit(hop)
            done += len(wave)

    @property
    def notes(self) -> list[str]:
        switches = (self._network.switches.get(name) for name in dict.fromkeys(hop.switch for hop in self.hops))
        theirs = [note for switch in switches if switch for note in switch.notes]
        doubts = [reasons.doubt(names, cause) for cause, names in self._doubts.items()]
        return list(dict.fromkeys([*self._notes, *theirs, *doubts]))

    async def _visit(self, hop: Hop) -> None:
        if (switch := self._network.switches.get(hop.switch)) is None:
            cause = self._network.unreadable[hop.switch]
            hop.out.append(Out("lost", cause, ending=f"The trace ends at {hop.switch}, which cannot be read: {cause}"))
            return
        visit = await switch.visit(hop.port, hop.frame)
        hop.passes = [done for done in visit.passes if not self._around.is_incidental(done)]
        self._note_doubts(switch, visit)
        if visit.endless:
            del hop.passes[4:]
            text = f"still inside after {MOST_INGRESS_PASSES} passes"
            hop.out.append(Out("loop", text, ending=f"Loops in {hop.switch}: it is {text}"))
            return
        for done in hop.passes:
            if done.frame is not None:
                await self._leave(hop, switch, done, done.frame)
            else:
                self._stay(hop, switch, done)
        if visit.halted:
            hop.out.append(Out("dropped", "the switch stops", ending=f"Stops {hop.switch} altogether: {visit.halted}"))

    def _note_doubts(self, switch: StandIn, visit: Visit) -> None:
        for step in (step for done in visit.passes for step in done.steps):
            if remark := self._around.remark(step):
                self._notes.append(remark)
            for cause in sorted(step.doubts):
                known = cause.kind == "register" and (cause.name, cause.cell) in switch.known
                known |= cause.kind in reasons.SET_BY_THRIFT and not switch.connection.device.thrift
                if not known and self._around.matters(step, cause):
                    self._doubts[cause._replace(cell=0)].append(switch.name)

    def _stay(self, hop: Hop, switch: StandIn, done: Pass) -> None:
        """Notes the end of a frame, or of a copy, that this pass has lost."""
        is_own, state, whys = self._around.is_own, switch.copy.state, []
        if done.session is not None and not state.clone_sessions.get(done.session):
            self._notes.append(f"{hop.switch} clones it to session {done.session}, which has no ports.")
        if done.fate == "dropped":
            # Hitless's program makes more copies than it needs, and takes a bypass by a clone.
            if not (done.egress and not reasons.counted_drop(done) and not reasons.why_routed(done, is_own)):
                whys.append(reasons.why_dropped(done, is_own, hop.came_from, hop.steered))
        elif done.fate == "group" and not state.groups.get(done.target):
            whys += [f"multicast group {done.target} has no ports", reasons.why_routed(done, is_own) or ""]
        elif done.fate != "again" and not done.egress and done.priority >= switch.copy.priorities:
            whys.append(f"it has priority {done.priority}, for which the switch has no queue (see --priority-queues)")
        if whys:
            where = f" on its way out of port {done.port}" if done.egress else ""
            ending = f"Dropped at {hop.switch}{where}: {'; '.join(filter(None, whys))}"
            hop.out.append(Out("dropped", f"dropped{where}", done.port if done.egress else None, ending=ending))

    async def _leave(self, hop: Hop, switch: StandIn, done: Pass, frame: bytes) -> None:
        port, around = done.port, self._around
        if done.session is not None:
            self._stay(hop, switch, done)
        if port == switch.connection.device.cpu_port:
            return await self._to_controller(hop, switch, frame)
        at, by_port = (hop.switch, port), f"out of port {port}"
        ingress = next(each for each in reversed(hop.passes[: hop.passes.index(done)]) if not each.egress)
        why = reasons.why_routed(ingress, around.is_own)
        if link := around.link_at(at):
            (there, its_port), loss = link
            hop.out.append(out := Out("forwarded", f"{by_port} to {there}", port, there, frame))
            if 0 < loss < 100:
                self._notes.append(f"The link from {hop.switch} to {there} loses about {loss:.2g}% of its frames.")
            if loss < 100:
                self._go_on(out, Hop(there, its_port, frame, hop.switch, hop, why))
            else:
                out.fate, out.text = "lost", f"{by_port}, into a link that is down"
                out.ending = f"Lost on the link from {hop.switch} to {there}, which is down"
        elif hosts := around.stations_at(at):
            for host in [each for each in hosts if each.mac == int.from_bytes(frame[:6])] or hosts:
                objection = packets.objection(host, frame, self._sent)
                hop.out.append(
                    Out("delivered", f"{by_port} to {host.name}", port, host.name, frame, None, objection, why)
                )
        else:
            has_port = port in switch.connection.device.ports
            what = "where no host or link is known" if has_port else "which the switch does not have"
            why = why or (reasons.why_unrouted(ingress, around.is_own) if port == 0 else None)
            ending = f"Lost at port {port} of {hop.switch}, {what}" + (f": {why}" if why else "")
            hop.out.append(Out("lost", f"{by_port}, {what}", port, None, frame, ending))
        return None

    async def _to_controller(self, hop: Hop, switch: StandIn, frame: bytes) -> None:
        trip = self._around.trip(hop.switch, switch.copy, frame)
        text = f"to the controller, which {trip.text}"
        hop.out.append(out := Out(trip.fate, text, switch.connection.device.cpu_port, "controller", frame))
        self._notes += trip.notes
        if trip.sends is None:
            out.ending = None if trip.routine else f"Sent by {hop.switch} {text}"
            return
        name = trip.sends[0]
        await self._network.read({name, *(at for at, _ in trip.entries)})
        pipeline, switches = switch.connection.program, self._network.switches
        assert isinstance(pipeline, Pipeline)
        for (at, key), action in trip.entries.items():
            if at in switches:
                copies.add_entry(switches[at].copy, pipeline, key, action)
        self._go_on(
            out, Hop(name, CPU_PORT, copies.packet_out(switch.copy, pipeline, *trip.sends[1:]), "controller", hop)
        )

    def _go_on(self, out: Out, hop: Hop) -> None:
        way = list(hop.earlier())
        same = any((each.switch, each.port, each.frame) == (hop.switch, hop.port, hop.frame) for each in way)
        if not (same or len(way) >= LONGEST_WAY or len(self.hops) >= MOST_HOPS):
            self.hops.append(hop)
            return
        out.fate = "loop"
        out.ending = f"Loops {_circle(hop)} " + ("for ever" if same else f"and is still there after {len(way)} hops")

    def report(self) -> list[dict[str, Any]]:
        places = {hop: place for place, hop in enumerate(self.hops)}
        return [
            {
                "switch": hop.switch,
                "port": hop.port,
                "from": hop.came_from,
                "after": places[hop.after] if hop.after else None,
                "repeat": hop.rounds > 0,
                "steps": list(self._steps(hop)),
                "out": [
                    {"fate": o.fate, "port": o.port, "to": o.to, "frame": o.frame and o.frame.hex(), "text": o.text}
                    for o in hop.out
                ],
            }
            for hop in self.hops
        ]

    def _steps(self, hop: Hop) -> Iterator[dict[str, Any]]:
        """A pass gets a heading only where there is more than one way in and one way out."""
        shown = [done for done in hop.passes if not all(map(self._around.is_own, done.steps))]
        plain = len(hop.passes) <= 2
        for done in hop.passes:
            yield {"kind": "pass", "text": done.title, "source": None, "own": plain or done not in shown}
            for step in done.steps if hop.rounds < 2 else ():
                text = f"  {step.text}" if step.table else step.text
                yield {"kind": step.kind, "text": text, "source": step.source, "own": self._around.is_own(step)}


def _circle(hop: Hop) -> str:
    names = []
    for each in hop.earlier():
        names.append(each.switch)
        if (each.switch, each.port) == (hop.switch, hop.port):
            break
    return f"through {listed(reversed(names))}"
