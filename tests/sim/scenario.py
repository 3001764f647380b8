"""Plays commands and faults in a world, and has each episode judged."""

import asyncio
import hashlib
import logging
import random
from dataclasses import asdict

from controller.api import reports
from tests.sim import commands, fabric, faults, judge, loop, worlds
from tests.sim.episode import Episode, Order, Timeline
from tests.sim.lab import Lab, until
from tests.sim.loop import now
from tests.sim.traffic import Traffic
from topo.errors import HitlessError

log = logging.getLogger("simulation")

LEAD_SECONDS = 0.06  # of fast traffic before a command, to fill the old paths
FLIGHT_SECONDS = 0.25  # the longest way through a network
LINGER_SECONDS = 1.2  # after a fault, for what the controller may do unasked
RETURN_SECONDS = 4.5  # for flows that a failure displaced to go back, if they can
PATIENCE_SECONDS = 60.0


class Violation(AssertionError):
    pass


class Scenario(logging.Handler):
    """An async context manager, inside which the world's streams are set up and `play` may be called."""

    def __init__(self, world):
        super().__init__()
        self.world = world
        self.lab = Lab(world.topology, shaped=False, control_delay=world.control_delay or None)
        self.trace = hashlib.sha256()  # of every frame and every write, with its time
        self.traffic = Traffic(self.lab, self.lab.random, self.trace.update)
        self.paths, self.drains, self.split, self.kept = {}, set(), [], {}
        self._limits = {host.name: Timeline(None) for host in world.topology.hosts}
        self._holds = {name: Timeline(False) for name in world.topology.switches}
        self._writes = {name: [] for name in world.topology.switches}
        self._repairs = {}
        self._tracebacks = []

    async def __aenter__(self):
        log.info("%s", self.world)
        logging.getLogger().addHandler(self)
        lab = await self.lab.__aenter__()
        self._names = {device.address: name for name, device in lab.inventory.switches.items()}
        lab.control.on_call = self._on_call
        self.saboteur = faults.Saboteur(lab, self.traffic)
        if self.world.paths:
            await lab.controller.history.get(
                commands.Command("apply").submit(lab.controller, self.world.paths).id, None
            )
        await self.traffic.paths(self.world.streams, 2)
        await self._rest(1 + 4 * self.world.round_trip)
        self.traffic.start(self.world.streams)
        await asyncio.sleep(LINGER_SECONDS if self.world.topology.links[0].mbps else 0)  # until rates are measured
        return self

    async def __aexit__(self, *_):
        logging.getLogger().removeHandler(self)
        self.traffic.stop()
        await self.lab.__aexit__()

    def emit(self, record):
        if record.exc_info:
            self._tracebacks.append(f"traceback: {logging.Formatter().format(record)}")

    async def play(self, command, planned=(), machine=None):
        """Gives the command, lets the faults come and go, waits for rest, and raises the judge's first complaint."""
        return await self.play_at_once([(command, machine or next(iter(self.lab.machines)))], planned)

    async def play_at_once(self, given, planned=()):
        """`given` pairs each command with a machine's name. Faults count the awaits of the first."""
        orders, machines = [Order(command) for command, _ in given], [self.lab.machines[name] for _, name in given]
        episode = Episode(
            self.world, orders, self.paths, self.drains, self.kept, self._limits, self._writes, self._holds
        )
        first, failovers = self._judged, self._failovers()
        going_on = {(job["id"], job["submitted"]) for job in self._jobs() if job["state"] in ("queued", "running")}
        known = self._repairs.keys() - going_on
        self.traffic.hurry()
        await asyncio.sleep(LEAD_SECONDS)
        episode.asked = now()
        self.saboteur.arm(planned, machines[0].process)
        answers = [self._ask(machine, order) for machine, order in zip(machines, orders, strict=True)]
        identities = await asyncio.gather(*answers)
        await asyncio.sleep(0.01)
        await self.saboteur.mended()

        episode.faults = [fault for fault in planned if fault.start < now()]
        if episode.faults:
            await self._settle(PATIENCE_SECONDS)
            await asyncio.sleep(LINGER_SECONDS + 8 * self.world.round_trip)
        await until(self._all_at_home, RETURN_SECONDS, pause=0.1)
        await self._rest(PATIENCE_SECONDS if episode.faults else 0.5)
        episode.packets, episode.after, episode.drains_after = (
            self.traffic.packets[first : self._judged],
            self.paths,
            self.drains,
        )
        episode.listed_paths = [row["path"] for row in reports.flows(self.lab.controller)]
        episode.kept_after = self.kept
        for order, identity in zip(orders, identities, strict=True):
            order.record = next((job for job in self._jobs() if (job["id"], job["submitted"]) == identity), None)
        episode.failovers = self._failovers() - failovers
        episode.repairs = {key: repair for key, repair in self._repairs.items() if key not in known}
        for report in episode.reports:
            log.info("report: %s, %s; %s", report["state"], report["guarantees"], report["message"])
        self._insist(judge.complaints(episode))
        return episode

    async def _ask(self, machine, order):
        """Notes the answer, and returns what tells its job from all others."""
        log.info("%s: %s", machine.name or "the user", order.command)
        if not (controller := machine.controller):
            return None
        process = machine.process
        try:
            job = process.call(order.command.submit, controller, self.paths)
        except HitlessError as error:
            order.answer = {"state": "refused", "message": str(error), "guarantees": []}
            return None
        waiting = process.call(asyncio.create_task, controller.history.get(job.id, wait=None))
        if not await until(lambda: waiting.done() or machine.controller is not controller, PATIENCE_SECONDS):
            self._insist([f"stuck: the job is still {job.state}"])
        order.answer = asdict(waiting.result()) if waiting.done() else None
        return job.id, job.submitted

    async def _rest(self, seconds):
        """Waits for rest, and sees that packets take the listed paths."""
        await self._settle(seconds)
        self._judged = len(self.traffic.packets)  # these are ahead of the probes, and have arrived when those have
        self.paths = await self.traffic.paths(self.world.streams, FLIGHT_SECONDS)
        for machine in self.lab.machines.values():
            listed = {(row["src"], row["dst"], row["match"]): row["path"] for row in reports.flows(machine.controller)}
            self.split = [each for each in self.paths if each.match and (each.src, each.dst, each.match) in listed]
            for stream, path in self.paths.items():
                said = listed.get((stream.src, stream.dst, stream.match if stream in self.split else None))
                if path is None or path != said:
                    self._insist([f"report: {stream} is listed on {said}, and takes {path}"])
        controller = self.lab.controller
        kept = {(row["src"], row["dst"], row["match"]): row["home"] for row in reports.flows(controller) if row["kept"]}
        self.kept = {each: home for each in self.paths if (home := kept.get((each.src, each.dst, each.match)))}
        self.drains = {(row["name"],) for row in reports.switches(controller) if row["drained"]}
        self.drains |= {tuple(sorted((row["a"], row["b"]))) for row in reports.links(controller) if row["drained"]}

    async def _settle(self, seconds):
        await until(lambda: not any(self._unrest()) or self._tracebacks, seconds, pause=0.1)
        self._insist(self._unrest())

    def _all_at_home(self):
        return all(row["home"] in (None, row["path"]) for row in reports.flows(self.lab.controller))

    def _unrest(self):
        if not self.lab.ready:
            health = [each.controller and reports.health(each.controller) for each in self.lab.machines.values()]
            yield f"stuck: the network is not ready: {health}"
            return
        for job in self._jobs():
            if job["state"] in ("queued", "running"):
                yield f"stuck: job {job['id']} is still {job['state']}"
        tables = {name: fabric.read(switch) for name, switch in self.lab.net.switches.items()}
        for machine in self.lab.machines.values():
            flows = reports.flows(machine.controller)
            yield from (f"stuck: {flow}" for flow in flows if flow["state"] != "installed")
            yield from judge.leftovers(self.lab.rig, flows, tables)

    def _failovers(self):
        return sum(row["failovers"] for row in reports.links(self.lab.controller))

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

    def _insist(self, complaints):
        for complaint in [*self._tracebacks, *complaints]:
            raise Violation(complaint)


def run_seed(seed, kind=None, controllers=None, fault_kinds=None, control_delay=None):
    """Raises a Violation, or returns the digest of all that happened. The other arguments narrow what is drawn."""
    choices = random.Random(seed)

    async def main():
        world = worlds.draw(choices, kind, controllers)
        world.control_delay = worlds.draw_control_delay(random.Random(f"delay {seed}"), world, control_delay)
        async with Scenario(world) as scenario:
            for _ in range(2):
                drawn = commands.draw(choices, world, scenario.paths, scenario.drains, scenario.split, scenario.kept)
                machines = choices.sample(list(scenario.lab.machines), len(scenario.lab.machines))
                paths = [*scenario.paths.values(), *(path for each in drawn for path in each.targets.values())]
                given = list(zip(drawn, [machines[0], choices.choice(machines)], strict=False))
                await scenario.play_at_once(given, faults.draw(choices, world, machines, paths, fault_kinds))
        return scenario.trace.hexdigest()[:16]

    return loop.run(main(), random.Random(f"noise {seed}"))
