"""Plays commands and faults in a world, and has each episode judged."""

import asyncio
import hashlib
import logging
import math
from dataclasses import asdict, replace

from controller.api import reports
from tests.sim import casts, commands, fabric, faults, gaps, judge, wishes
from tests.sim.episode import Episode, Listing, Order, Timeline
from tests.sim.fencing import Fencing
from tests.sim.lab import Lab, until
from tests.sim.loop import now
from tests.sim.traffic import Cast, Traffic
from topo.errors import HitlessError

log = logging.getLogger("simulation")

LEAD_SECONDS = 0.06  # of fast traffic before a command, to fill the old paths
FLIGHT_SECONDS = 0.4  # the longest way through a network, with a bypass
LINGER_SECONDS = 1.2  # after a fault, for what the controller may do unasked
RETURN_SECONDS = 4.5  # for flows that a failure displaced to go back, if they can
BYPASSED_SECONDS = 2.5  # for which flows that have to stay on a bypass are watched there
STRANDED_SECONDS = 7.0  # for a link that has healed to be taken back, if flows had to stay on its bypass
FLAP_SECONDS = 0.5  # that a link stays out after its first failure, and twice as long after each further one
TREE_SECONDS = 4.0  # for multicast to reach everybody again after a fault
TIMEOUT_SECONDS = 60.0


class Violation(AssertionError):
    pass


class Scenario(logging.Handler):
    """An async context manager, inside which the world's streams are set up and `play` may be called."""

    def __init__(self, world, ignored=()):
        """Complaints whose first word is `ignored` do not count."""
        super().__init__()
        self.world, self._ignored = world, ignored
        self.lab = Lab(world.topology, shaped=False, control_delay=world.control_delay or None, program=world.program)
        self.trace = hashlib.sha256()  # of every frame and every write, with its time
        self.traffic = Traffic(self.lab, world, self.lab.random, self.trace.update)
        self.paths, self.listing, self.wishes = {}, None, {}  # as they were at the last rest
        self._tree_since = math.inf
        self._failures = []  # of links, in all episodes
        self._limits = {host.name: Timeline(None) for host in world.topology.hosts}
        self._holds = {name: Timeline(False) for name in world.topology.switches}
        self._writes = {name: [] for name in world.topology.switches}
        self._repairs = {}
        self._alarms = []  # complaints that need no episode

    async def __aenter__(self):
        log.info("%s", self.world)
        logging.getLogger().addHandler(self)
        lab = await self.lab.__aenter__()
        self._names = {device.address: name for name, device in lab.inventory.switches.items()}
        lab.control.on_call = self._on_call
        self.saboteur = faults.Saboteur(lab, self.traffic)
        if not self.world.alone:
            Fencing(lab, self._alarms.append)
        for cast in self.world.casts:
            for host in cast.receivers if cast.joined else ():
                self.traffic.join(host)
        if self.world.paths:
            await lab.controller.history.get(
                commands.Command("apply").submit(lab.controller, self.world.paths).id, None
            )
        first = await self.traffic.paths(self.world.streams, 2)
        self._insist(f"lost: the first packet of {stream}" for stream, path in first.items() if not path)
        await self._rest(1 + 4 * self.world.round_trip)
        await self._await_tree()
        self.wishes = {key: wishes.listed(row) for key, row in self.listing.flows.items()}
        self.traffic.start([*self.world.streams, *self.world.casts])
        await asyncio.sleep(LINGER_SECONDS if self.world.limited else 0)  # until rates are measured
        return self

    async def __aexit__(self, *_):
        logging.getLogger().removeHandler(self)
        self.traffic.stop()
        await self.lab.__aexit__()

    def emit(self, record):
        if record.exc_info:
            self._alarms.append(f"traceback: {logging.Formatter().format(record)}")

    @property
    def outages(self):
        """The failures of links that still last."""
        return [fault for fault in self._failures if fault.end == math.inf]

    async def fail(self, link):
        """Lets a link fail until it is healed, once it has had time to get a bypass."""
        await asyncio.sleep(self._rested + gaps.arming_seconds(self.world) - now())
        episode = await self.play_at_once([], [faults.Fault("link", link, math.inf)])
        if any(row.state != "installed" for row in self.listing.flows.values()):
            await asyncio.sleep(BYPASSED_SECONDS)
            await self.play_at_once([])
        return episode

    async def heal(self, links):
        return await self.play_at_once([], healed=[fault for fault in self.outages if fault.target in links])

    async def play(self, command, planned=(), machine=None):
        """Gives the command, lets the faults come and go, waits for rest, and raises the judge's first complaint."""
        return await self.play_at_once([(command, machine or next(iter(self.lab.machines)))], planned)

    async def play_at_once(self, given, planned=(), healed=()):
        """`given` pairs each command with a machine's name. Faults count the awaits of the first."""
        orders, machines = [Order(command) for command, _ in given], [self.lab.machines[name] for _, name in given]
        before = self.paths, self.listing, self.wishes, self._rested, self.outages
        episode = Episode(self.world, orders, *before, self._limits, self._writes, self._holds)
        first, leader = self._judged, next(iter(machines or self.lab.machines.values()))
        going_on = {(job["id"], job["submitted"]) for job in self._jobs() if job["state"] in ("queued", "running")}
        known = self._repairs.keys() - going_on
        self.traffic.hurry()
        await asyncio.sleep(LEAD_SECONDS)
        episode.asked, episode.tree_since = now(), self._tree_since
        self.saboteur.arm(planned, leader.process)
        for fault in planned if not given else ():
            self.saboteur.begin(fault)
        for fault in healed:
            await self.saboteur.end(fault)
        watching = asyncio.create_task(self._watch(episode, leader) if planned and given else asyncio.sleep(0))
        answers = [self._ask(machine, order) for machine, order in zip(machines, orders, strict=True)]
        identities = await asyncio.gather(*answers)
        await asyncio.sleep(0.01)
        await self.saboteur.mended()

        episode.faults = [fault for fault in planned if fault.start < now()]
        self._failures += [fault for fault in episode.faults if fault.kind in faults.LINKS]
        if not episode.only():
            await self._settle(TIMEOUT_SECONDS)
            await asyncio.sleep(LINGER_SECONDS + 8 * self.world.round_trip)
        watching.cancel()

        def out_of_place():
            for order, identity in zip(orders, identities, strict=True):
                order.record = next((job for job in self._jobs() if (job["id"], job["submitted"]) == identity), None)
            episode.repairs = {key: repair for key, repair in self._repairs.items() if key not in known}
            episode.listed_after = self._list(self.lab.controller)
            episode.wishes_after, untrue = wishes.follow(episode)
            return self._counted([*wishes.misplaced(episode), *self._misjudged(episode.listed_after), *untrue])

        await until(lambda: self._alarmed or (self._ready and not out_of_place()), self._time_to_return(episode), 0.2)
        await self._rest(TIMEOUT_SECONDS if episode.faults or episode.outages or episode.repairs else 0.5)
        misplaced = out_of_place()
        self.listing, self.wishes, episode.after = episode.listed_after, episode.wishes_after, self.paths
        for packet in self.traffic.packets[first : self._judged]:
            (episode.casts if isinstance(packet.stream, Cast) else episode.packets).append(packet)
        for report in episode.reports:
            log.info("report: %s, %s; %s", report["state"], report["guarantees"], report["message"])
        self._insist(judge.complaints(episode))
        self._insist(misplaced)
        if not (episode.only() and casts.has_one_tree(self.world, episode.closed)) or episode.outages:
            await self._await_tree()
        return episode

    def _time_to_return(self, episode):
        """How long flows may take to get where they belong, after the last command or fault."""
        healed = [fault.target for fault in episode.during(*faults.LINKS) if fault.end < math.inf]
        flaps = max((sum(fault.target == link for fault in self._failures) for link in healed), default=0)
        return RETURN_SECONDS + 8 * self.world.round_trip + (STRANDED_SECONDS + FLAP_SECONDS * 2**flaps) * bool(healed)

    def _misjudged(self, listing):
        dead = {fault.target for fault in self.outages}
        if listing.down != dead:
            yield f"stuck: {sorted(listing.down)} are listed as down, and {sorted(dead)} are"

    async def _watch(self, episode, machine):
        """Notes what the controller lists as down."""
        while True:
            for place in self._list(machine.controller, flows=False).down if machine.controller else ():
                episode.called_down.setdefault(place, now())
            await asyncio.sleep(0.05)

    async def _await_tree(self):
        """Waits until frames to a group reach everybody. Those that are sent meanwhile may be lost."""
        closed = self.listing.drains | {fault.target for fault in self.outages}
        if not (self.world.casts and casts.has_one_tree(self.world, closed)):
            return
        deadline = now() + TREE_SECONDS + 8 * self.world.round_trip
        while now() < deadline and not self._alarmed:
            self._tree_since = now()
            if await self.traffic.reaches_all(self.world.casts, FLIGHT_SECONDS):
                return
        self._insist(["lost: frames to a group or to all do not reach everybody, though the network is at rest"])

    async def _ask(self, machine, order):
        """Notes the answer, and returns what tells its job from all others."""
        log.info("%s: %s", machine.name or "the user", order.command)
        if not (controller := machine.controller):
            return None
        process = machine.process
        try:
            job = process.call(order.command.submit, controller, self._update_file())
        except HitlessError as error:
            order.answer = {"state": "refused", "message": str(error), "guarantees": []}
            return None

        async def note_answer():
            order.answer = asdict(await controller.history.get(job.id, wait=None))
            order.answered, order.listing = now(), self._list(controller)

        waiting = process.call(asyncio.create_task, note_answer())
        if not await until(lambda: waiting.done() or machine.controller is not controller, TIMEOUT_SECONDS):
            self._insist([f"stuck: the job is still {job.state}"])
        if waiting.done():
            waiting.result()
        else:
            waiting.cancel()
        return job.id, job.submitted

    def _update_file(self):
        flows = self.listing.flows
        rates = self.world.rates(flows)
        return {replace(s, mbps=rates[s.flow]): flows[s.flow].path for s in self.world.streams if not s.match}

    def _list(self, controller, flows=True):
        rows = reports.flows(controller) if flows else ()
        return Listing.of(rows, reports.switches(controller), reports.links(controller), self.world.cables)

    async def _rest(self, seconds):
        """Waits for rest, and sees that packets take the listed paths. It looks again if they change meanwhile."""
        jobs, deadline = None, now() + TIMEOUT_SECONDS
        while (jobs, self.listing) != (self._jobs(), self._list(self.lab.controller)) and now() < deadline:
            await self._settle(seconds if jobs is None else TIMEOUT_SECONDS)
            jobs, self._rested, self.listing = self._jobs(), now(), self._list(self.lab.controller)
            self._judged = len(self.traffic.packets)  # these are ahead of the probes, and have arrived when those have
            self.paths = await self.traffic.paths(self.world.streams, FLIGHT_SECONDS)
            if self.world.casts:
                await asyncio.sleep(self._rested + casts.FLIGHT_SECONDS - now())
        for machine in self.lab.machines.values():
            flows = self._list(machine.controller).flows
            self._insist(judge.mislisted(self.paths, flows))

    async def _settle(self, seconds):
        await until(lambda: self._alarmed or not any(self._unrest()), seconds, pause=0.1)
        self._insist(self._unrest())

    @property
    def _ready(self):
        """A controller never calls a network ready that lacks a link, so then its switches must do."""
        if not self.outages:
            return self.lab.ready
        controllers = [machine.controller for machine in self.lab.machines.values()]
        return all(each and all(row["state"] == "up" for row in reports.switches(each)) for each in controllers)

    def _unrest(self):
        if not self._ready:
            health = [each.controller and reports.health(each.controller) for each in self.lab.machines.values()]
            yield f"stuck: the network is not ready: {health}"
            return
        for job in self._jobs():
            if job["state"] in ("queued", "running"):
                yield f"stuck: job {job['id']} is still {job['state']}"
        resting = ("installed", "cut", "bypassed") if self.outages else ("installed",)
        tables = {name: fabric.read(switch) for name, switch in self.lab.net.switches.items()}
        for machine in self.lab.machines.values():
            flows = reports.flows(machine.controller)
            yield from (f"stuck: {flow}" for flow in flows if flow["state"] not in resting)
            yield from judge.leftovers(self.lab.rig, flows, tables)

    def _jobs(self):
        """What all controllers list. A repair is noted, since one that a crash interrupts may never be listed again."""
        controllers = [machine.controller for machine in self.lab.machines.values() if machine.controller]
        jobs = [job for controller in controllers for job in controller.history.all()]
        for job in jobs:
            if job["kind"] in ("repair", "return"):
                key = job["id"], job["submitted"]
                self._repairs[key] = self._repairs.get(key, (now(),))[0], job
        return jobs

    def _on_call(self, address, method, request):
        if method not in ("Write", "SetForwardingPipelineConfig"):
            return
        name = self._names[address]
        tables = fabric.read(self.lab.net.switches.get(name))
        log.debug(
            "%s now has routes to ports %s, %d holds, limits %s", name, dict(tables.routes), tables.holds, tables.limits
        )
        self.trace.update(f"{now()!r} {name}".encode() + request.SerializeToString() * (method == "Write"))
        self._writes[name].append(now())
        self._holds[name].set(now(), tables.holds > 0)
        for host in self.lab.topology.hosts:
            if host.switch == name:
                self._limits[host.name].set(now(), tables.limits.get(host.port))
        self.traffic.hurry()
        self._jobs()

    @property
    def _alarmed(self):
        return self.traffic.storm or self._counted(self._alarms)

    def _counted(self, complaints):
        return [each for each in complaints if each.partition(":")[0] not in self._ignored]

    def _insist(self, complaints):
        if self.traffic.storm:
            raise Violation(f"loop: {self.traffic.storm}")
        for complaint in self._counted([*self._alarms, *complaints]):
            raise Violation(complaint)
