"""Draws what goes wrong, and makes it happen."""

import asyncio
import logging
import math
from dataclasses import dataclass

from tests.sim import places
from tests.sim.loop import later, now
from tests.sim.rpc import Fate

log = logging.getLogger("simulation")

WRITES = {  # what becomes of a write, given the fault's seconds
    "late write": lambda seconds: Fate(before=seconds),
    "late answer": lambda seconds: Fate(after=seconds),
    "failed write": lambda seconds: Fate(lands=False, fails=True),
    "failed answer": lambda seconds: Fate(fails=True),
    "lost write": lambda seconds: Fate(lands=False, after=math.inf),
    "lost answer": lambda seconds: Fate(after=math.inf),
}
LINKS = {"link": 3, "one way": 1, "stall": 2}  # a link that stalls loses nothing, so its failover is a false alarm
WEIGHTS = dict.fromkeys(WRITES, 1) | LINKS | {"crash": 6, "full store": 3, "restart": 2, "hang": 1, "freeze": 2}
WEIGHTS |= {"stop": 1, "new flow": 2}  # SIGTERM, and a first ping: no faults, but as untimely
SHARED_WEIGHTS = {"absent store": 2, "cut off": 1}  # with several controllers
SECONDS = (0.03, 0.1, 0.3, 0.8, 2.0, 4.0)
DEPOSED_SECONDS = (4.0, 5.0)  # long enough for a controller's lease to run out, and a peer to take over
FAILOVER_SECONDS = 0.5  # for so long streams are fast when a link fails, since a switch is clocked by their packets
PING_SECONDS = 2.5
TIMEOUT_SECONDS = 3.0  # until a lost write is given up
WARNING_SECONDS = 0.06  # streams speed up so long before a fault ends


@dataclass
class Fault:
    """It begins `turns` awaits of the controller after the command's write number `write`; 0 is before the command."""

    kind: str
    target: object = None  # two switches or hosts, a switch or a controller; for a write, None is any switch
    seconds: float = 0.0  # a link that fails for `math.inf` stays dead until it is healed
    write: int = 0
    turns: int = 0
    start: float = math.inf
    end: float = math.inf
    answered: bool = False  # whether the ping of a new flow was

    def swallows(self, hop):
        """Whether this failure of a link loses a frame that sets out on this hop."""
        ends = hop.ends if self.kind == "one way" else places.link(*hop.ends)
        return self.target == ends and self.start <= hop.time <= self.end

    def __str__(self):
        target = "-".join(self.target) if isinstance(self.target, tuple) else self.target
        return f"{self.kind}{f' of {target}' if target else ''} for {self.seconds} s"


def draw(random, world, machines, paths, kinds=None):
    """Links and switches are mostly those on `paths`. The first of `machines` takes the command."""
    weights = WEIGHTS | (SHARED_WEIGHTS if len(machines) > 1 else {})
    kinds = kinds or random.choices(list(weights), list(weights.values()), k=random.choice([1, 1, 1, 1, 2, 2, 3]))
    faults = {}
    for kind in kinds:
        path = random.choice([*paths, random.choice(list(world.graph.edges))])
        at, target = random.randrange(len(path) - 1), None
        if kind in LINKS:
            target = world.frail(tuple(sorted(path[at : at + 2])))
        elif kind in ("restart", "hang"):
            target = random.choice(path)
        elif kind in ("crash", "stop", "freeze", "cut off"):
            target = random.choice([machines[0], *machines])
        elif kind == "new flow":
            target = tuple(host.name for host in random.sample(world.topology.hosts, 2))
        write = max(kind in WRITES, int(random.expovariate(1 / 4)))
        seconds = TIMEOUT_SECONDS if kind.startswith("lost") else random.choice(SECONDS)
        if kind in ("freeze", "cut off") and len(machines) > 1 and random.random() < 0.5:
            seconds = random.choice(DEPOSED_SECONDS)
        fault = Fault(kind, target, seconds, write, int(random.expovariate(1 / 12)))
        faults[kind if target is None else target] = fault  # one thing breaks in one way at a time
    return list(faults.values())


class Saboteur:
    def __init__(self, lab, traffic):
        self._lab = lab
        self._traffic = traffic
        self._names = {device.address: name for name, device in lab.inventory.switches.items()}
        self._armed, self._running = [], []
        self._writes = 0
        self._stalled = {}  # by wire: where it leads, and the frames that wait
        lab.control.fate = self._fate

    def arm(self, faults, process):
        """`process` is the one whose awaits are counted."""
        self._armed, self._process, self._writes = list(faults), process, 0
        self._count()

    async def mended(self):
        """No more faults begin. Returns when those that did are over."""
        self._armed = []
        while self._running:
            await self._running.pop()

    def _fate(self, address):
        self._writes += 1
        self._count()
        for fault in self._armed:
            if fault.kind in WRITES and fault.write <= self._writes and fault.target in (None, self._names[address]):
                fault.target = self._names[address]
                self.begin(fault)
                return WRITES[fault.kind](fault.seconds)
        return Fate()

    def _count(self):
        for fault in self._armed:
            if fault.kind not in WRITES and fault.write == self._writes:
                self._process.after_turns(fault.turns, lambda fault=fault: fault in self._armed and self.begin(fault))

    def begin(self, fault):
        self._armed = [other for other in self._armed if other is not fault]
        log.info("begins: %s", fault)
        fault.start = now()
        self._traffic.hurry()
        if fault.kind in ("link", "one way"):
            self._traffic.hurry(FAILOVER_SECONDS)
        if fault.kind == "crash":
            self._lab.machines[fault.target].crash()  # at this very await
        self._running.append(asyncio.create_task(self._last(fault)))

    async def _last(self, fault):
        await self._set(fault, True)
        if fault.seconds < math.inf:
            if fault.kind != "new flow":
                later(fault.seconds - WARNING_SECONDS, self._traffic.hurry)
                await asyncio.sleep(fault.seconds)
            await self.end(fault)

    async def end(self, fault):
        await self._set(fault, False)
        log.info("ends: %s", fault)
        fault.end = now()

    def _wires(self, ends):
        """From the first of these ends, and from the second."""
        return self._traffic.wires[ends], self._traffic.wires[ends[::-1]]

    def _stall(self, ends, stalled):
        for wire in self._wires(ends):
            if stalled:
                self._stalled[wire] = wire.deliver, (frames := [])
                wire.deliver = frames.append
            else:
                wire.deliver, frames = self._stalled.pop(wire)
                for frame in frames:
                    wire.deliver(frame)

    async def _set(self, fault, broken):
        lab, net, target = self._lab, self._lab.net, fault.target
        match fault.kind:
            case "link" | "one way":
                for wire in self._wires(target)[: 2 if fault.kind == "link" else 1]:
                    wire.up = not broken
            case "stall":
                self._stall(target, broken)
            case "restart":
                await (net.stop_switch if broken else net.start_switch)(target)
            case "hang":
                await (net.pause_switch if broken else net.resume_switch)(target)
            case "full store":
                lab.store.full = broken
            case "absent store":
                (lab.store.stop if broken else lab.store.start)()
            case "new flow" if broken:
                fault.answered = await net.ping(*target, timeout=PING_SECONDS) is not None
            case "stop" if broken:
                await lab.machines[target].stop()
            case "crash" | "stop" if not broken:
                lab.machines[target].start()
            case "freeze":
                process = lab.machines[target].process
                (process.freeze if broken else process.thaw)()
            case "cut off":
                (lab.store.cut_off.add if broken else lab.store.cut_off.discard)(target)
