"""Races schedulers on 16 switches with link delays, where up to 240 pairs of hosts send and are all rerouted at once.

Each link is declared to the planner as 10% larger than the old or the new routing needs, so flows must take turns. The
lab does not shape it, so every loss is the update's doing. Those of our schedulers that ignore capacity are told none,
or their plans would be refused. Also: one fast flow moved to a path 50 ms shorter.
"""

import asyncio
import itertools
import random
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple
from unittest import mock

import networkx as nx

from bench.in_process import in_process, recovered
from bench.live import Stopwatch, live_options
from bench.machine import Processors
from bench.report import Report, run
from controller.apps.scheduler import resolve
from controller.cli import trials
from controller.core import Controller
from controller.network.model import Flow as LiveFlow
from controller.network.rules import DROP_REASONS
from controller.network.step import Step
from controller.p4rt.client import Client
from controller.plan.dependencies import find_dependencies
from controller.plan.files import plan_from_json
from controller.plan.model import Flow, Plan, Update, Write
from controller.plan.planner import Scheduler, scheduler_names
from controller.plan.schedulers import SCHEDULERS
from controller.update.intent import Options
from controller.update.report import Job
from controller.update.turn import Result
from topo.errors import HitlessError
from topo.formats import load_topology
from topo.graph import Host, Link, Switch, Topology
from topo.lab import Backend, Network, Stream, Tally
from topo.wiring import wire

MEAN_FRAME_MBITS = (42 + (32 + 1472) / 2) * 8e-6
SLOW, SLOWER_MS = "s6", 200
DURATION, MEDIAN_FLOW = "duration (ms)", "median flow on its new path (ms)"

JobMaker = Callable[[], Awaitable[Job]]


class Outcome(NamedTuple):
    figures: dict[str, float]
    job: Job | None
    moved: dict[str, float]  # by flow, the seconds until its packets arrived by its new path


def torus() -> Topology:
    topology, rng = load_topology("torus:4x4"), random.Random(0)
    topology.links = [replace(link, delay_ms=rng.randint(2, 20)) for link in topology.links]
    return wire(topology)


def reroute_all(topology: Topology, count: int, total_pps: float, headroom: float, seed: int) -> Update:
    """Each flow goes from one of its four shortest paths to another. A few flows are much faster than the rest."""
    rng, graph = random.Random(seed), nx.Graph((link.a, link.b) for link in topology.links)
    pairs = rng.sample(list(itertools.permutations(topology.hosts, 2)), count)
    shares = [min(30, rng.paretovariate(1)) for _ in pairs]
    flows = []
    for (src, dst), share in zip(pairs, shares, strict=True):
        old, new = rng.sample(list(itertools.islice(nx.shortest_simple_paths(graph, src.switch, dst.switch), 4)), 2)
        mbps = total_pps * share / sum(shares) * MEAN_FRAME_MBITS
        flows.append(Flow(f"{src.name}>{dst.name}", tuple(old), tuple(new), mbps, src.name, dst.name))
    loads: dict[tuple[int, str, str], float] = defaultdict(float)
    for flow in flows:
        for routing, path in enumerate((flow.old, flow.new)):
            for a, b in pairwise(path):
                loads[routing, a, b] += flow.mbps
    links = [
        Link(k.a, k.b, headroom * max(loads[r, *hop] for r in (0, 1) for hop in ((k.a, k.b), (k.b, k.a))) or None)
        for k in topology.links
    ]
    return Update(tuple(flows), tuple(links))


async def throttled_so_far(controller: Controller) -> int:
    """The packets that throttles have dropped, by the switches' own counters."""
    switches = [switch for switch in controller.state.switches.values() if isinstance(switch, Client)]
    counts = await asyncio.gather(*(switch.read_drops() for switch in switches))
    if None in counts:
        raise HitlessError("a switch did not tell how many packets it has dropped")
    return sum(own.get(DROP_REASONS.index("throttled"), 0) for own in counts if own)


async def under_traffic(net: Network, controller: Controller, streams: list[Stream], job: JobMaker | None) -> Outcome:
    """Raises HitlessError unless the job is carried out. `lost` leaves out what a throttle dropped."""
    throttled, failures = await throttled_so_far(controller), dict(controller.state.records["failures"])
    traffic, watch = await net.start_traffic(streams), Stopwatch()
    try:
        await asyncio.sleep(0.7)
        processors, cpu = Processors(), time.process_time()
        done = await (job() if job else asyncio.sleep(0.5))
        busy, cpu = processors.busy, time.process_time() - cpu
        await asyncio.sleep(0.3)
    finally:
        seconds, tallies = watch.seconds, await traffic.stop()
    if done and done.state != "done":
        raise HitlessError(f"{done.state}: {done.message}")
    if controller.state.records["failures"] != failures:
        raise HitlessError("a link or a switch seemed to fail meanwhile; is the machine overloaded?")
    throttled, total = await throttled_so_far(controller) - throttled, sum(tallies, Tally())
    figures: dict[str, float] = {}
    if done:
        figures = {DURATION: done.seconds * 1000, "rounds": done.rounds, "steps": done.steps, "held": done.held}
        figures["controller's CPU (ms)"] = cpu * 1000
    figures |= {"processors busy (%)": 100 * busy, "packets a second": total.sent / seconds, "sent": total.sent}
    figures |= {"lost": total.lost - throttled, "throttled": throttled, "reordered": total.reordered}
    return Outcome(figures | {"doubled or changed": total.doubled + total.changed}, done, {})


async def reroute(
    net: Network, controller: Controller, update: Update, scheduler: Scheduler | None, idle: bool = False
) -> Outcome:
    """From the update's old paths. With no scheduler, the flows stay there."""
    at_rest = Update(tuple(replace(flow, new=flow.old) for flow in update.flows))
    for _ in range(3):  # a host's late ARP check may set its flow up first, on another path
        await recovered(net, controller)
        await trials.start_afresh(net, controller)
        placing = await trials.ended(controller, controller.commands.apply(at_rest, Options()))
        if placing.state == "done":
            break
    else:
        raise HitlessError(f"the flows could not be put on their old paths: {placing.message}")
    for flow in update.flows:  # fills the ARP caches, which would otherwise hold packets back
        await net.ping(flow.src or "", flow.dst or "", timeout=0.001)
    await asyncio.sleep(0.3 + 3 * max(map(controller.state.round_trip, controller.state.switches)))
    blind = isinstance(scheduler, str) and "congestion" in SCHEDULERS[scheduler].ignores
    order = replace(update, links=None) if blind else update
    ended: list[tuple[float, LiveFlow, Step]] = []
    turn = controller.turns.turn

    async def apply() -> Job:
        async def timed_turn(flow: LiveFlow, step: Step, *rest: Any) -> Result:
            result = await turn(flow, step, *rest)
            ended.append((watch.seconds, flow, step))
            return result

        assert scheduler
        with mock.patch.object(controller.turns, "turn", timed_turn):
            watch = Stopwatch()
            return await trials.ended(controller, controller.commands.apply(order, Options(scheduler)))

    outcome = await under_traffic(net, controller, [] if idle else streams_of(update), apply if scheduler else None)
    targets = {flow.name: flow.new for flow in update.flows}
    for seconds, live, step in ended:
        name = controller.state.flow_label(live.key)
        if live.after(step).path == targets[name]:
            outcome.moved.setdefault(name, seconds)
    if outcome.moved:
        outcome.figures[MEDIAN_FLOW] = 1000 * statistics.median(outcome.moved.values())
    return outcome


async def reported(report: Report, case: str, series: str, seed: int, trial: Awaitable[Outcome]) -> Outcome | None:
    """A trial that fails does not end the benchmark."""
    try:
        outcome = await trial
    except HitlessError as error:
        report.add_failure(case, series, str(error), seed)
        return None
    report.add_run(case, series, outcome.figures, seed)
    print(f"{case}, seed {seed}: {series}", file=sys.stderr)
    return outcome


def streams_of(update: Update) -> list[Stream]:
    return [Stream(flow.src or "", flow.dst or "", flow.mbps / MEAN_FRAME_MBITS) for flow in update.flows]


async def many_flows(
    report: Report,
    backend: Backend,
    loads: list[tuple[int, float]],
    schedulers: Mapping[str, Scheduler],
    headroom: float,
    runs: int,
    control_delay: float = 0,
    idle: bool = False,
    drains: bool = True,
) -> None:
    """Each load is a number of flows, and their packets a second in all. If `idle`, only the plan has those."""
    topology = torus()
    async with in_process(topology, backend, control_delay=control_delay) as (net, controller):
        for (count, pps), seed in itertools.product(loads, report.seeds(runs)):
            update, first = reroute_all(topology, count, pps, headroom, seed), seed == report.seed
            case, results = f"{count} flows, {pps:g}/s, {control_delay:g} ms to a switch", {}
            for name in ["at rest"] * first + list(schedulers):
                trial = reroute(net, controller, update, schedulers.get(name), idle)
                if outcome := await reported(report, case, name, seed, trial):
                    results[name] = outcome.figures
            for name, figures in results.items() if "fcfu" in results else ():
                if name not in ("at rest", "fcfu"):
                    ratio = figures[DURATION] / results["fcfu"][DURATION]
                    report.add("over fcfu's duration, case by case", case, name, ratio, seed)
            for name in ("drain", "undrain") if first and drains and not idle else ():
                command = _later(controller, getattr(controller.commands, name), ["s6"], Options())
                await reported(report, case, name, seed, under_traffic(net, controller, streams_of(update), command))


async def one_slow_switch(report: Report, backend: Backend, headroom: float, runs: int, control_delay: float) -> None:
    """The flows that do not depend on a switch, when that is as near as the rest and when it is 200 ms further."""
    topology, near = torus(), dict[int, float]()
    for further in 0, SLOWER_MS:
        delays = dict.fromkeys(topology.switches, control_delay) | {SLOW: control_delay + further}
        async with in_process(topology, backend, control_delay=delays) as (net, controller):
            for seed in report.seeds(runs):
                update, case = reroute_all(topology, 240, 600, headroom, seed), f"{SLOW} {further} ms further"
                outcome = await reported(report, case, "auto", seed, reroute(net, controller, update, "auto"))
                if outcome and outcome.job:
                    free = independent(update, plan_from_json(outcome.job.details["plan"]), SLOW)
                    seconds = statistics.mean(outcome.moved[name] for name in free)
                    figures = {"independent flows": len(free), "their mean time (ms)": seconds * 1000}
                    if not further:
                        near[seed] = seconds
                    elif seed in near:
                        figures["their mean time, over that with no slow switch"] = seconds / near[seed]
                    report.add_run(case, "auto", figures, seed)


def independent(update: Update, plan: Plan, switch: str) -> set[str]:
    """The flows that are not on the switch, before, during or after, and wait for none that is."""
    tied = {flow.name for flow in update.flows if switch in flow.old + flow.new}
    tied |= {write.flow for step in plan.steps for write in step if isinstance(write, Write) and write.switch == switch}
    waits = nx.DiGraph((b[0], a[0]) for a, earlier in find_dependencies(update, plan.steps).items() for b in earlier)
    return {flow.name for flow in update.flows}.difference(
        tied, *(nx.descendants(waits, name) for name in tied if name in waits)
    )


async def one_fast_flow(
    report: Report, backend: Backend, schedulers: list[tuple[str, Scheduler | None]], rate: float | None = None
) -> None:
    """One run for each of the `schedulers`. With None, the flow stays at rest."""
    links = [Link("a", "b", delay_ms=25), Link("b", "d", delay_ms=25), Link("a", "c"), Link("c", "d")]
    hosts = [Host("h1", "a", "10.0.0.1"), Host("h2", "d", "10.0.0.2")]
    topology = wire(Topology("diamond", {name: Switch(name) for name in "abcd"}, links, hosts))
    rate = rate or (3000 if backend == "bmv2" else 1000)
    async with in_process(topology, backend) as (net, controller):
        await net.ping("h1", "h2")
        case, streams = f"one flow at {rate:g}/s", [Stream("h1", "h2", rate)]
        for name, scheduler in schedulers:
            await trials.ended(controller, controller.commands.move("h1", "h2", ["b"], Options()))
            move = controller.commands.move
            job = _later(controller, move, "h1", "h2", ["c"], Options(scheduler)) if scheduler else None
            await reported(report, case, name, report.seed, under_traffic(net, controller, streams, job))


def _later(controller: Controller, order: Callable[..., Job], *arguments: object) -> JobMaker:
    return lambda: trials.ended(controller, order(*arguments))


def main() -> None:
    parser = live_options(__doc__)
    parser.add_argument("--flows", type=int, nargs="+", help="how many; 1 is the one fast flow")
    parser.add_argument("--schedulers", nargs="+", metavar="NAME", help="ours, or your own as FILE.py[:FUNCTION]")
    parser.add_argument("--rates", type=float, nargs="+", help="packets a second in all; 600 for many flows")
    parser.add_argument("--headroom", type=float, default=1.1, help="a link's capacity over what it must carry")
    parser.add_argument("--control-delay", type=float, default=0, help="ms each way between controller and switches")
    parser.add_argument("--idle", action="store_true", help="plan many flows for their rates, but send no traffic")
    parser.add_argument("--slow-switch", action="store_true", help="only the experiment with one slow switch")
    args = parser.parse_args()
    counts = args.flows or ([1, 240] if args.quick else [1, 150, 200, 240])
    if not all(1 <= count <= 240 for count in counts):
        parser.error("--flows must be from 1 to 240, the pairs of 16 hosts")
    if args.slow_switch and args.schedulers:
        parser.error("--slow-switch measures only auto, and takes no --schedulers")
    names = args.schedulers or (["auto", "fcfu", "oneshot"] if args.quick else scheduler_names())
    schedulers = {name: resolve(name) for name in names}
    loads = [(count, pps) for count in counts if count != 1 for pps in args.rates or [600]]
    report = Report("updates", args.switch, args.seed)
    if args.slow_switch:
        asyncio.run(one_slow_switch(report, args.switch, args.headroom, args.runs or 10, args.control_delay))
        return report.finish(args.out, args.format)
    for rate in (args.rates or [None]) if 1 in counts else ():
        chosen = list(schedulers.items()) if args.schedulers else [("auto", "auto")]
        turns = [("at rest", None), *chosen] * (args.runs or (3 if args.quick else 20))
        turns += [] if args.schedulers else [("oneshot", "oneshot")] * 3
        asyncio.run(one_fast_flow(report, args.switch, turns, rate))
    if loads:
        runs = args.runs or (1 if args.quick else 3)
        choices = args.headroom, runs, args.control_delay, args.idle, not args.schedulers
        asyncio.run(many_flows(report, args.switch, loads, schedulers, *choices))
    return report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
