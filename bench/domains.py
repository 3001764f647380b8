"""Flow setups a second, and requests for each controller, with 1, 2 and 4 domains; and the time of a takeover."""

import asyncio
import itertools
from collections.abc import Sequence

from bench.live import Stopwatch, crowded, first_packets, live_options, metrics, processes
from bench.report import Report, run
from controller.cli.launch import Child
from topo.domains import with_domains
from topo.graph import Topology
from topo.lab import Backend, Network, open_network

IN_FLIGHT = 200
SETUPS = "hitless_setup_seconds_count"


async def totals(children: Sequence[Child], *names: str) -> list[float]:
    readings = await asyncio.gather(*map(metrics, children))
    return [sum(reading[name] for reading in readings) for name in names]


async def set_up_all_pairs(report: Report, net: Network, children: Sequence[Child], case: str) -> None:
    names = ["hitless_packet_ins_total", "hitless_peer_requests_total", "process_cpu_seconds_total"]
    before, hosts = await totals(children, *names), net.topology.hosts
    sent, done, watch = 0, 0.0, Stopwatch()
    for index, host in enumerate(hosts):
        frames = first_packets(host, hosts[index + 1 :])
        for start in range(0, len(frames), 32):
            await net.send(host.name, *frames[start : start + 32])
        sent += len(frames)
        while done < sent - (IN_FLIGHT if frames else 0):
            if watch.seconds > 120:
                raise RuntimeError(f"{sent - done:.0f} first packets led to no path")
            await asyncio.sleep(0.05)
            (done,) = await totals(children, SETUPS)
    report.add("setups a second", case, "all controllers", sent / watch.seconds)
    packet_ins, requests, cpu = (new - old for new, old in zip(await totals(children, *names), before, strict=True))
    share = sent * len(children)
    report.add("a controller's share of one setup", case, "packet-ins", packet_ins / share)
    report.add("a controller's share of one setup", case, "requests from peers", requests / share)
    report.add("a controller's share of one setup", case, "CPU (ms)", cpu * 1000 / share)


async def take_over(report: Report, net: Network, children: Sequence[Child], domain: str, case: str) -> None:
    """From kill -9 until two hosts of that domain get a ping through, which takes the controller for ARP."""
    src, dst = [host.name for host in net.topology.hosts if net.topology.switches[host.switch].domain == domain][:2]
    await children[0].stop(grace=0)
    watch = Stopwatch()
    while await net.ping(src, dst, timeout=0.1) is None and watch.seconds < 60:
        await net.forget_neighbours(src)
    report.add("takeover (s)", case, "until a first ping", watch.seconds)


async def measure(report: Report, topology: Topology, count: int, backend: Backend) -> None:
    """A count of 0 is one controller without etcd."""
    topology = with_domains(topology, count or None)
    domains = sorted({switch.domain for switch in topology.switches.values() if switch.domain})
    case = f"{count} on etcd" if count else "1 on SQLite"
    async with open_network(topology, backend) as net, processes(net, domains) as children:
        await asyncio.sleep(0.5)
        await set_up_all_pairs(report, net, children, case)
        if count > 1:
            await take_over(report, net, children, domains[0], case)


def main() -> None:
    parser = live_options(__doc__)
    parser.add_argument("topology", nargs="?", default="torus:4x4")
    args = parser.parse_args()
    report = Report("domains", args.switch, args.seed)
    topology = crowded(args.topology, 2 if args.quick else 4)
    for count, _ in itertools.product((0, 1, 2, 4), range(args.runs or (1 if args.quick else 3))):
        asyncio.run(measure(report, topology, count, args.switch))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
