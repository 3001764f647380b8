"""First ping and time until the path is installed, in every mode, beside the limits that the switches set.

The controller runs in this process. `installed` runs from the first IP packet's packet-in to the last write's answer.
"""

import asyncio
import logging
from pathlib import Path

from bench.bare import BareWrites
from bench.in_process import in_process
from bench.live import Stopwatch, live_options
from bench.report import Report, run
from controller.cli import trials
from controller.settings import MODES
from topo.formats import load_topology
from topo.hops import farthest_pair, neighbours
from topo.lab import Backend
from topo.wiring import wire

QUICK = ["linear:10", "linear:36"]
FULL = ["linear:10", "linear:100", "linear:300", "ring:100", "ring:300", "tree:7", "torus:16x16"]


async def measure(report: Report, spec: str, hosts: str, backend: Backend, modes: list[str], runs: int) -> None:
    topology = wire(load_topology(spec), "ends" if hosts == "ends" else "all")
    case = f"{Path(spec).stem} {hosts}"
    at = {host.switch: host.name for host in topology.hosts}
    src, dst = (at[switch] for switch in farthest_pair(neighbours(topology))[:2])
    async with in_process(topology, backend) as (net, controller):
        for _ in range(runs):
            # Not counted. With it, every sample follows the removal of the same path.
            await trials.first_ping(net, controller, src, dst, "relay", True)
            flows = list(controller.state.flows.values())
            for known in (True, False):
                for mode in modes:
                    result = await trials.first_ping(net, controller, src, dst, mode, known)
                    hosts_are = f"hosts {'known' if known else 'unknown'}"
                    report.add(f"first ping, {hosts_are} (ms)", case, mode, result.ping * 1000)
                    report.add(f"installed, {hosts_are} (ms)", case, mode, result.installed * 1000)
            await asyncio.sleep(0.2)
            if (installed := await net.ping(src, dst, 30)) is not None:
                report.add("limits (ms)", case, "ping on the installed path", installed * 1000)
            await trials.start_afresh(net, controller)
            bare = BareWrites(controller, [flows])
            await asyncio.sleep(0.2)
            if (echo := await controller.prober.echo(flows[0].path[0], 5)) is not None:
                report.add("limits (ms)", case, "packet-out and packet-in", echo * 1000)
            watch = Stopwatch()
            await bare.install()
            report.add("limits (ms)", case, "bare parallel writes", watch.seconds * 1000)
            await bare.remove()


def main() -> None:
    parser = live_options(__doc__)
    parser.add_argument("topologies", nargs="*", help="names or files")
    parser.add_argument("--hosts", nargs="+", choices=["ends", "all"])
    parser.add_argument("--modes", nargs="+", choices=list(MODES), default=list(MODES))
    args = parser.parse_args()
    logging.getLogger("controller.network.audit").setLevel(logging.ERROR)  # it meets the bare rules
    report = Report("setup", args.switch)
    for spec in args.topologies or (QUICK if args.quick else FULL):
        for hosts in args.hosts or (["ends"] if args.quick else ["ends", "all"]):
            asyncio.run(measure(report, spec, hosts, args.switch, args.modes, args.runs or (3 if args.quick else 5)))
    report.finish(args.out)


if __name__ == "__main__":
    run(main)
