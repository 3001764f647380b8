"""One controller process and a large network of embedded switches: time until ready, memory, and CPU at rest."""

import asyncio
import resource
from pathlib import Path

from bench.live import Stopwatch, metrics, processes
from bench.report import Report, options, run
from topo.formats import load_topology
from topo.lab import open_network
from topo.wiring import wire


async def measure(report: Report, spec: str, rest_seconds: float) -> None:
    topology, case, watch = wire(load_topology(spec), "ends"), Path(spec).stem, Stopwatch()
    async with open_network(topology, "memory") as net, processes(net) as (child,):
        report.add("ready (s)", case, "switches and controller", watch.seconds)
        if await net.ping("h1", "h2", 30) is None:
            raise RuntimeError(f"no answer across {spec}")
        await asyncio.sleep(3)
        for _ in range(3):
            before, watch = await metrics(child), Stopwatch()
            await asyncio.sleep(rest_seconds)
            after = await metrics(child)
            cpu = after["process_cpu_seconds_total"] - before["process_cpu_seconds_total"]
            report.add("at rest (cores)", case, "controller", cpu / watch.seconds)
        report.add("memory (MB)", case, "controller", after["process_resident_memory_bytes"] / 1e6)
        report.add("memory (MB)", case, "switches, peak", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("topologies", nargs="*", help="names or files, smallest first")
    args = parser.parse_args()
    report = Report("scale", "memory", args.seed)
    default = ["linear:200"] if args.quick else ["linear:20", "linear:100", "torus:16x16", "tree:9", "linear:2000"]
    for spec in args.topologies or default:
        asyncio.run(measure(report, spec, 1 if args.quick else 5))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
