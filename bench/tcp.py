"""The goodput of Linux's TCP: while it is moved once a second, and between the pods of a fat tree."""

import asyncio
import itertools
import statistics
from collections.abc import Awaitable, Sequence
from dataclasses import replace

from bench.in_process import in_process
from bench.live import Stopwatch, live_options
from bench.report import Report, run
from controller.cli import trials
from controller.core import Controller
from controller.update.intent import Options
from topo.errors import HitlessError
from topo.formats import load_topology
from topo.graph import Host, Link, Switch, Topology
from topo.lab import Backend
from topo.lab.network import Transfers
from topo.wiring import wire

SETTLE_SECONDS = 1.0
# Each path's Mb/s, and the delay of the slow and of the quick one.
CASES = {
    "10 Mb/s, 25 and 5 ms": (10, 25, 5),
    "not shaped, 25 and 5 ms": (None, 25, 5),
    "not shaped, no delay": (None, 0, 0),
}


async def goodput(transfers: Transfers, during: Awaitable[object]) -> float:
    """In Mb/s, of all the connections together."""
    before, watch = await transfers.peek(), Stopwatch()
    await during
    after = await transfers.peek()
    if any(transfer.broken for transfer in after):
        raise HitlessError("a TCP connection broke")
    return (sum(each.received for each in after) - sum(each.received for each in before)) * 8e-6 / watch.seconds


async def move(controller: Controller, src: str, dst: str, via: Sequence[str], scheduler: str = "auto") -> None:
    job = await trials.ended(controller, controller.commands.move(src, dst, via, Options(scheduler)))
    if job.state != "done":
        raise HitlessError(f"a move was {job.state}: {job.message}")


async def moving(report: Report, backend: Backend, case: str, algorithm: str, runs: int, seconds: int) -> None:
    """A run is one connection at rest on the slow path, moved by each scheduler, and at rest on the quick path."""
    mbps, slow, quick = CASES[case]
    links = [Link("a", "b", mbps, slow), Link("b", "d", mbps), Link("a", "c", mbps, quick), Link("c", "d", mbps)]
    hosts = [Host("h1", "a", "10.0.0.1"), Host("h2", "d", "10.0.0.2")]
    topology = wire(Topology("diamond", {name: Switch(name) for name in "abcd"}, links, hosts))
    async with in_process(topology, backend) as (net, controller):

        async def follow(paths: str, scheduler: str) -> None:
            for via in paths:
                await asyncio.gather(move(controller, "h1", "h2", via, scheduler), asyncio.sleep(1))

        async def measure(paths: str, scheduler: str = "auto") -> float:
            await move(controller, "h1", "h2", paths[-1])
            await asyncio.sleep(SETTLE_SECONDS)
            return await goodput(
                transfers, follow(paths, scheduler) if len(set(paths)) > 1 else asyncio.sleep(len(paths))
            )

        await move(controller, "h2", "h1", "c")
        for _ in range(runs):
            async with net.transfers([("h1", "h2")], algorithm) as transfers:
                await asyncio.sleep(SETTLE_SECONDS)
                at_rest = [await measure("b" * (seconds // 2))]
                moved = {"auto": await measure("cb" * (seconds // 2))}
                at_rest.append(await measure("c" * (seconds // 2)))
                moved["oneshot"] = await measure("cb" * (seconds // 2), "oneshot")
            report.add("goodput (Mb/s)", f"{case}, {algorithm}", "at rest", rest := statistics.mean(at_rest))
            for scheduler, rate in moved.items():
                report.add("goodput (Mb/s)", f"{case}, {algorithm}", scheduler, rate)
                report.add("of the goodput at rest", f"{case}, {algorithm}", scheduler, rate / rest)


async def between_pods(report: Report, backend: Backend, runs: int, seconds: int) -> None:
    """From each edge switch of one pod to each of another: as the controller lays them, and all through one core."""
    topology = load_topology("fattree:4")
    topology.links = [replace(link, mbps=3) for link in topology.links]
    topology = wire(topology)
    async with in_process(topology, backend) as (net, controller):
        paths = controller.paths
        edges = [host for host in topology.hosts if len(paths.graph[host.switch]) == 2]
        first = [host for host in edges if paths.graph[host.switch].keys() == paths.graph[edges[0].switch].keys()]
        second = [host for host in edges if paths.graph[host.switch].keys() == paths.graph[edges[-1].switch].keys()]
        pairs = list(itertools.product(first, second))
        one_core = (paths.shortest(first[0].switch, second[0].switch) or ())[1:-1]
        for _ in range(runs):
            await trials.start_afresh(net, controller)
            async with net.transfers([(src.name, dst.name) for src, dst in pairs]) as transfers:
                await asyncio.sleep(SETTLE_SECONDS)
                spread = await goodput(transfers, asyncio.sleep(seconds))
                for src, dst in pairs:
                    await move(controller, src.name, dst.name, one_core)
                await asyncio.sleep(SETTLE_SECONDS)
                together = await goodput(transfers, asyncio.sleep(seconds))
            report.add("goodput (Mb/s)", "fattree:4", "no command given", spread)
            report.add("goodput (Mb/s)", "fattree:4", "through one core", together)
            report.add("over the goodput through one core", "fattree:4", "no command given", spread / together)


def main() -> None:
    parser = live_options(__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*CASES, "fattree"], default=[*CASES, "fattree"])
    parser.add_argument("--algorithms", nargs="+", default=["cubic"], help="of congestion control")
    args = parser.parse_args()
    report, runs, seconds = (
        Report("tcp", args.switch, args.seed),
        args.runs or (1 if args.quick else 5),
        2 if args.quick else 6,
    )
    for case, algorithm in itertools.product([case for case in args.cases if case in CASES], args.algorithms):
        asyncio.run(moving(report, args.switch, case, algorithm, runs, seconds))
    if "fattree" in args.cases:
        asyncio.run(between_pods(report, args.switch, runs, seconds // 2))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
