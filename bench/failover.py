"""What a failed link costs a flow: with no controller, and through repair and return."""

import asyncio
import random
import time
from collections.abc import Sequence
from itertools import pairwise

from bench.live import Stopwatch, crowded, live_options, processes
from bench.report import Report, run
from controller.cli.launch import Child
from topo.errors import HitlessError
from topo.lab import Backend, Network, Stream, Tally, open_network

FLOWS = 40
WAYS = ("both ways", "one way")
Route = tuple[str, str, list[str]]  # two hosts, and the path between them


async def protected_flows(net: Network, child: Child, count: int) -> list[Route]:
    """Sets up flows between hosts that are far apart, and waits for their links' bypasses."""
    hosts = [host.name for host in net.topology.hosts]
    for index in range(0, len(hosts), max(1, 2 * len(hosts) // count)):
        await net.ping(hosts[index], hosts[(index + len(hosts) * 11 // 20) % len(hosts)], timeout=10)
    watch = Stopwatch()
    while watch.seconds < 30:
        routes = [(flow["src"], flow["dst"], flow["path"]) for flow in await child.get("/v1/flows")]
        protected = {frozenset((link["a"], link["b"])) for link in await child.get("/v1/links") if link["bypass"]}
        if all(frozenset(hop) in protected for _, _, path in routes for hop in pairwise(path)):
            await asyncio.sleep(0.3)
            return routes
        await asyncio.sleep(0.3)
    raise HitlessError("some links get no bypass")


def middle(path: list[str]) -> tuple[str, str]:
    return path[len(path) // 2 - 1], path[len(path) // 2]


def add(report: Report, spec: str, series: str, tally: Tally) -> None:
    report.add("packets lost", spec, series, tally.lost)
    report.add("share of trials that lost at most 50", spec, series, tally.lost <= 50)
    report.add("longest gap (ms)", spec, series, tally.longest_gap * 1000)
    report.add("reordered, doubled or changed", spec, series, tally.harmed - tally.lost)


async def with_no_controller(
    report: Report, net: Network, spec: str, options: Sequence[str], runs: int, rate: float
) -> None:
    """A link that has failed over stays so, and each new controller is good for the flows that avoid those."""
    ways, chance = list(WAYS) * runs, random.Random(report.seed)
    while ways:
        async with processes(net, options=options) as (child,):
            routes = await protected_flows(net, child, FLOWS)
            child.process.kill()
            used: set[tuple[str, str]] = set()
            for src, dst, path in routes:
                if ways and used.isdisjoint(pairwise(path)):
                    way, hop = ways.pop(), middle(path)
                    used.add(hop)
                    set_link = net.set_link if way == "both ways" else net.set_direction
                    traffic = await net.start_traffic([Stream(src, dst, rate)])
                    await asyncio.sleep(chance.uniform(0.1, 0.15))
                    await set_link(*hop, up=False)
                    await asyncio.sleep(0.4)
                    add(report, spec, f"no controller, {way}", (await traffic.stop())[0])
                    await set_link(*hop, up=True)


async def through_repair(
    report: Report, net: Network, spec: str, options: Sequence[str], runs: int, rate: float
) -> None:
    """The traffic runs from before the failure until the flow is back on its path."""
    chance = random.Random(report.seed)
    async with processes(net, options=options) as (child,):

        async def ended(kind: str, since: float) -> float:
            """When the first such update did."""
            while time.time() < since + 60:
                await asyncio.sleep(0.4)
                for job in await child.get("/v1/updates"):
                    if (job["kind"], job["state"]) == (kind, "done") and job["submitted"] > since:
                        return float(job["submitted"] + job["seconds"])
            raise HitlessError(f"there was no {kind} within a minute")

        for way in WAYS * runs:
            src, dst, path = chance.choice(await protected_flows(net, child, 8))
            set_link = net.set_link if way == "both ways" else net.set_direction
            traffic = await net.start_traffic([Stream(src, dst, rate)])
            await asyncio.sleep(0.3)
            failed = time.time()
            await set_link(*middle(path), up=False)
            report.add("until the repair has ended (ms)", spec, way, (await ended("repair", failed) - failed) * 1000)
            await set_link(*middle(path), up=True)
            await ended("return", failed)
            add(report, spec, f"repair and return, {way}", (await traffic.stop())[0])


async def measure(
    report: Report, spec: str, backend: Backend, options: Sequence[str], runs: tuple[int, int], rate: float
) -> None:
    async with open_network(crowded(spec, 1), backend) as net:
        await with_no_controller(report, net, spec, options, runs[0], rate)
        if runs[1]:
            await through_repair(report, net, spec, options, runs[1], rate)


def main() -> None:
    parser = live_options(__doc__)
    parser.add_argument("topologies", nargs="*")
    parser.add_argument("--repairs", type=int, help="samples of each figure with a controller")
    parser.add_argument("--failover", help="as for `hitless run`")
    parser.add_argument("--rate", type=float, default=1000, help="packets a second")
    args = parser.parse_args()
    report, options = Report("failover", args.switch, args.seed), ["--failover", args.failover] if args.failover else []
    runs, repairs = (2, 1) if args.quick else (20, 4)
    counts = args.runs or runs, repairs if args.repairs is None else args.repairs
    for spec in args.topologies or (["ring:8"] if args.quick else ["ring:8", "torus:10x10"]):
        asyncio.run(measure(report, spec, args.switch, options, counts, args.rate))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
