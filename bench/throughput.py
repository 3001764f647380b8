"""Sustained flow setups a second, beside bare writes of the same rules. A setup is both directions of one pair."""

import asyncio
import statistics
import time

from bench.bare import BareWrites
from bench.in_process import in_process
from bench.live import Stopwatch, crowded, first_packets, live_options
from bench.report import Report, run
from controller.cli import trials
from controller.settings import Settings
from topo.lab import Backend

IN_FLIGHT = 64  # BMv2's queue to the controller holds no more first packets


async def measure(report: Report, spec: str, hosts_a_switch: int, backend: Backend, runs: int) -> None:
    topology = crowded(spec, hosts_a_switch)
    settings = Settings(audit_interval=3600)  # it would remove the bare rules
    async with in_process(topology, backend, settings) as (net, controller):
        times: list[float] = []
        controller.installer.on_installed.append(lambda start, end: times.append(end - start))
        for _ in range(runs):
            times.clear()
            sent, watch = 0, Stopwatch()
            for index, host in enumerate(topology.hosts):
                frames = first_packets(host, topology.hosts[index + 1 :])
                for start in range(0, len(frames), IN_FLIGHT // 2):
                    sent += len(burst := frames[start : start + IN_FLIGHT // 2])
                    await _until_at_least(times, sent - IN_FLIGHT)
                    await net.send(host.name, *burst)
            await _until_at_least(times, sent)
            report.add("setups a second", spec, "controller", sent / watch.seconds)
            report.add("setup time (ms)", spec, "median", statistics.median(times) * 1000)
            report.add("setup time (ms)", spec, "99th percentile", statistics.quantiles(times, n=100)[-1] * 1000)

            flows = controller.state.flows
            bare = BareWrites(controller, [(flow, flows[b, a]) for (a, b), flow in flows.items() if a < b])
            await trials.start_afresh(net, controller)
            await controller.state.store.flush()
            watch = Stopwatch()
            await bare.install(IN_FLIGHT)
            report.add("setups a second", spec, "bare writes", sent / watch.seconds)
            await bare.remove()


async def _until_at_least(times: list[float], count: int) -> None:
    deadline = time.monotonic() + 20
    while len(times) < count:
        if time.monotonic() > deadline:
            raise RuntimeError(f"{count - len(times)} first packets led to no path")
        await asyncio.sleep(0.002)


def main() -> None:
    parser = live_options(__doc__)
    parser.add_argument("topologies", nargs="*", default=["torus:4x4"])
    args = parser.parse_args()
    report = Report("throughput", args.switch, args.seed)
    for spec in args.topologies:
        runs = args.runs or (3 if args.quick else 5)
        asyncio.run(measure(report, spec, 2 if args.quick else 5, args.switch, runs))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
