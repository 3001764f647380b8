"""Counts failovers where nothing fails: under TCP, overloaded links and moves. Run it beside other work."""

import asyncio
import random

from bench.live import Stopwatch, live_options, processes
from bench.report import Report, run
from controller.cli.launch import Child
from topo.graph import Host, Link, Switch, Topology
from topo.lab import Backend, Network, Stream, open_network
from topo.wiring import wire

MBPS = 4
# One link is delayed, and one is not shaped at all.
LINKS = [Link("a", "b", MBPS, 2), Link("b", "d", MBPS), Link("a", "c", MBPS), Link("c", "d", MBPS), Link("b", "c")]
PATHS = ["abd", "acd", "abcd", "acbd"]
FLOOD = 1.5 * MBPS * 1e6 / 8 / 1400  # packets a second


async def one_round(net: Network, child: Child, choose: random.Random) -> int:
    """A few seconds of one kind of traffic, which is moved meanwhile. Returns how many moves were done."""
    src, dst = choose.sample(["h1", "h2"], 2)
    streams = choose.choice([[], [Stream(src, dst, FLOOD, (1400, 1400))], [Stream(dst, src, FLOOD, (1400, 1400))]])
    traffic, done = await net.start_traffic(streams), 0
    async with net.transfers([(src, dst)] if not streams or choose.random() < 0.5 else []):
        for _ in range(3):
            await asyncio.sleep(choose.uniform(0.5, 1.5))
            via = list(choose.choice(PATHS))[:: 1 if src == "h1" else -1]
            done += (await child.change("move", src=src, dst=dst, via=via, allow_congestion=True))["state"] == "done"
    await traffic.stop()
    await asyncio.sleep(choose.uniform(0, 1))
    return done


async def measure(report: Report, backend: Backend, timeout: str, minutes: float) -> None:
    hosts = [Host("h1", "a", "10.0.0.1"), Host("h2", "d", "10.0.0.2")]
    topology = wire(Topology("kite", {name: Switch(name) for name in "abcd"}, LINKS, hosts))
    async with open_network(topology, backend) as net, processes(net, options=["--failover", timeout]) as (child,):
        watch, choose, moves = Stopwatch(), random.Random(report.seed), 0
        while watch.seconds < minutes * 60:
            moves += await one_round(net, child, choose)
        report.add("moves", timeout, "done", moves)
        for link in await child.get("/v1/links"):
            report.add("has a bypass", timeout, f"{link['a']}-{link['b']}", bool(link["bypass"]))
            report.add("false alarms", timeout, f"{link['a']}-{link['b']}", link["failovers"])
        print(*(line for line in child.log.read_text().splitlines() if " link " in line), sep="\n")


def main() -> None:
    parser = live_options(__doc__)
    parser.add_argument("timeouts", nargs="*", default=["25ms"], help="values of --failover")
    parser.add_argument("--minutes", type=float, default=30, help="for each of them")
    args = parser.parse_args()
    report = Report("false_alarms", args.switch, args.seed)
    for timeout in args.timeouts:
        asyncio.run(measure(report, args.switch, timeout, 0.25 if args.quick else args.minutes))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
