"""First ping and time until the path is installed, in every mode, beside the limits that the switches set.

The controller runs in this process. `installed` runs from the first IP packet's packet-in to the last write's answer.
With `--fresh`, each sample is `ping` itself in a new `hitless lab`.
"""

import asyncio
import logging
import re
import subprocess
import sys
from pathlib import Path

from bench.bare import BareWrites
from bench.in_process import in_process
from bench.live import Stopwatch, live_options
from bench.report import Report, run
from controller.cli import trials
from controller.settings import MODES
from topo.errors import HitlessError
from topo.formats import load_topology
from topo.hops import farthest_pair, neighbours
from topo.lab import Backend
from topo.wiring import wire

QUICK = ["linear:10", "linear:36"]
FULL = ["linear:10", "linear:100", "linear:300", "ring:100", "ring:300", "tree:7", "torus:16x16"]


def ping_in_a_fresh_lab(spec: str, backend: Backend, mode: str, controller_at: str | None) -> float:
    """In milliseconds."""
    src, dst = (host.name for host in wire(load_topology(spec), "ends").hosts[:2])
    command = [sys.executable, "-m", "hitless", "lab", spec, "--hosts", "ends", "--switch", backend, "--setup", mode]
    command += ["--controller-at", controller_at] if controller_at else []
    script = f"sh sleep 1\n{src} ping -n -c 1 -W 60 {dst}\n"
    lab = subprocess.run(command, input=script, capture_output=True, text=True, check=False)
    if not (reply := re.search(r"time=([\d.]+) ms", lab.stdout)):
        raise HitlessError(f"{src} got no answer from {dst} in mode {mode}:\n{lab.stdout}{lab.stderr}")
    return float(reply[1])


async def measure(
    report: Report, spec: str, hosts: str, backend: Backend, modes: list[str], runs: int, at_switch: str | None = None
) -> None:
    """`at_switch` is the controller's place."""
    topology = wire(load_topology(spec), "ends" if hosts == "ends" else "all")
    case = f"{Path(spec).stem} {hosts}"
    at = {host.switch: host.name for host in topology.hosts}
    src, dst = (at[switch] for switch in farthest_pair(neighbours(topology))[:2])
    async with in_process(topology, backend, controller_at=at_switch) as (net, controller):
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
    parser.add_argument("--controller-at", metavar="SWITCH", help="as for `hitless lab`")
    parser.add_argument("--fresh", action="store_true", help="time `ping` itself, in a new lab for each sample")
    args = parser.parse_args()
    logging.getLogger("controller.core").setLevel(logging.ERROR)  # it meets the bare rules
    report = Report("setup", args.switch, args.seed)
    runs = args.runs or (3 if args.quick else 5)
    for spec in args.topologies or (QUICK if args.quick else FULL):
        if args.fresh:
            for mode in args.modes * runs:
                milliseconds = ping_in_a_fresh_lab(spec, args.switch, mode, args.controller_at)
                report.add("ping in a fresh lab (ms)", Path(spec).stem, mode, milliseconds)
            continue
        for hosts in args.hosts or (["ends"] if args.quick else ["ends", "all"]):
            asyncio.run(measure(report, spec, hosts, args.switch, args.modes, runs, args.controller_at))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
