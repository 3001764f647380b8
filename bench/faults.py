"""What a failed link costs without failover, an ARP storm costs other hosts, and a suspended controller costs all."""

import asyncio
import itertools
import shutil
import signal

from bench.live import Stopwatch, crowded, first_packets, live_options, metrics, processes
from bench.report import Report, run
from controller.network.frames import ip_number
from topo.domains import with_domains
from topo.graph import Host
from topo.lab import Backend, Stream, open_network

STORM_RATE = 2000
FLOOD_RATE = 1000


async def link_failures(report: Report, spec: str, backend: Backend, runs: int) -> None:
    topology = crowded(spec, 1)
    src, dst = topology.hosts[0].name, topology.hosts[len(topology.hosts) * 11 // 20].name
    async with open_network(topology, backend) as net, processes(net, options=["--failover", "off"]) as (child,):
        await net.ping(src, dst)
        for index in range(runs):
            for series in ("no failure", "link down"):
                traffic = await net.start_traffic([Stream(src, dst, 200)])
                await asyncio.sleep(0.3 + 0.037 * index)  # so that failures fall at different points between heartbeats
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


async def suspended(report: Report, backend: Backend, seconds: float, with_peer: bool) -> None:
    """A host floods the suspended controller's switch with first packets, beside a flow that is installed."""
    topology, series = crowded("ring:4", 2), "with a peer" if with_peer else "alone"
    topology = with_domains(topology, 2) if with_peer else topology
    src, dst, flooder = topology.hosts[0], topology.hosts[2], topology.hosts[4]
    own = topology.switches[src.switch].domain
    domains = sorted({switch.domain or "" for switch in topology.switches.values()}, key=lambda name: name != own)
    strangers = [Host("", "", f"10.0.100.{n}") for n in range(1, 250)]
    flood = [frame.ljust(1514, b"\0") for frame in first_packets(flooder, strangers)]
    async with open_network(topology, backend) as net, processes(net, domains if with_peer else ()) as children:
        await net.ping(src.name, dst.name)
        await asyncio.sleep(1)
        traffic = await net.start_traffic([Stream(src.name, dst.name, 200)])
        children[0].process.send_signal(signal.SIGSTOP)
        try:
            async with net.flood(flooder.name, flood, FLOOD_RATE):
                watch = Stopwatch()
                while with_peer and watch.seconds < seconds:
                    await asyncio.sleep(0.1)
                    rows = await children[1].get("/v1/switches")
                    if all((row["controller"], row["state"]) == (domains[1], "up") for row in rows):
                        break
                if with_peer:
                    report.add("until the peer has all switches (s)", "ring:4", series, watch.seconds)
                await asyncio.sleep(seconds - watch.seconds)
            (tally,) = await traffic.stop()
        finally:
            children[0].process.send_signal(signal.SIGCONT)
        report.add("packets sent under a suspended controller", "ring:4", series, tally.sent)
        report.add("packets harmed under a suspended controller", "ring:4", series, tally.harmed)


def main() -> None:
    args = live_options(__doc__).parse_args()
    report = Report("faults", args.switch, args.seed)
    spec, runs = ("torus:4x4", 2) if args.quick else ("torus:10x10", 8)
    asyncio.run(link_failures(report, spec, args.switch, args.runs or runs))
    asyncio.run(arp_storm(report, args.switch, 6 if args.quick else 40))
    for with_peer in (False, True) if shutil.which("etcd") else (False,):
        asyncio.run(suspended(report, args.switch, 6 if args.quick else 60, with_peer))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
