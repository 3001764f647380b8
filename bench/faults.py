"""How long a failed link interrupts traffic, and what an ARP storm costs other hosts. Default settings throughout."""

import asyncio
import itertools

from bench.live import crowded, live_options, metrics, processes
from bench.report import Report, run
from controller.network.frames import ip_number
from topo.graph import Host
from topo.lab import Backend, Stream, open_network

STORM_RATE = 2000


async def link_failures(report: Report, spec: str, backend: Backend, runs: int) -> None:
    topology = crowded(spec, 1)
    src, dst = topology.hosts[0].name, topology.hosts[len(topology.hosts) * 11 // 20].name
    async with open_network(topology, backend) as net, processes(net) as (child,):
        await net.ping(src, dst)
        for index in range(runs):
            for series in ("no failure", "link down"):
                traffic = await net.start_traffic([Stream(src, dst, 200)])
                await asyncio.sleep(0.3 + 0.037 * index)  # so that failures fall at different points between beats
                path = next(flow["path"] for flow in await child.get("/v1/flows") if flow["src"] == src)
                hop = path[len(path) // 2 - 1 :][:2]
                await net.set_link(hop[0], hop[1], up=series == "no failure")
                await asyncio.sleep(1.5)
                (tally,) = await traffic.stop()
                await net.set_link(hop[0], hop[1], up=True)
                report.add("longest gap (ms)", spec, series, tally.longest_gap * 1000)
            await child.ready()


def requests(host: Host) -> list[bytes]:
    mac = bytes.fromhex((host.mac or "").replace(":", ""))
    start = b"\xff" * 6 + mac + bytes.fromhex("0806000108000604 0001") + mac + ip_number(host.ip).to_bytes(4) + bytes(6)
    return [start + (ip_number("10.0.100.0") + n).to_bytes(4) for n in range(20_000)]


async def arp_storm(report: Report, backend: Backend, seconds: float) -> None:
    topology = crowded("torus:4x4", 1)
    stormer, *others = topology.hosts
    pairs = itertools.combinations([host.name for host in others], 2)
    async with open_network(topology, backend) as net, processes(net) as (child,):

        async def first_pings(series: str, pause: float) -> None:
            for src, dst in itertools.islice(pairs, 40):
                await asyncio.sleep(pause)
                report.add("first ping (ms)", "torus:4x4", series, 1000 * (await net.ping(src, dst) or float("inf")))

        async def memory(series: str) -> None:
            resident = (await metrics(child))["process_resident_memory_bytes"]
            report.add("controller memory (MB)", "torus:4x4", series, resident / 1e6)

        await first_pings("quiet", 0.05)
        await memory("quiet")
        async with net.flood(stormer.name, requests(stormer), STORM_RATE):
            await first_pings("in a storm", seconds / 80)
            await memory("half-way through a storm")
            await asyncio.sleep(seconds / 2)
            await memory("at its end")


def main() -> None:
    args = live_options(__doc__).parse_args()
    report = Report("faults", args.switch)
    spec, runs = ("torus:4x4", 2) if args.quick else ("torus:10x10", 8)
    asyncio.run(link_failures(report, spec, args.switch, args.runs or runs))
    asyncio.run(arp_storm(report, args.switch, 6 if args.quick else 40))
    report.finish(args.out)


if __name__ == "__main__":
    run(main)
