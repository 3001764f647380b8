"""The first ping over IPv6 beside that over IPv4, by turns, as Linux's `ping` times it. It needs Linux hosts."""

import asyncio
import os
import re
import tempfile
from pathlib import Path

from bench.in_process import in_process
from bench.live import live_options
from bench.report import Report, run
from controller.cli import trials
from topo.errors import HitlessError
from topo.formats import load_topology
from topo.lab import Backend
from topo.wiring import wire

SCRIPT = """
h1 ip neigh flush all
h2 ip neigh flush all
h1 sleep 0.2; ping -nc1 -W5 {address} > {output}
"""


async def measure(report: Report, spec: str, backend: Backend, runs: int, folder: Path) -> None:
    script, output = folder / "script", folder / "output"
    async with in_process(wire(load_topology(spec), "ends"), backend, ipv6=True) as (net, controller):
        target = net.inventory.hosts[1]
        for _ in range(runs):
            for version, address in (("IPv4", target.ip), ("IPv6", target.ipv6)):
                await trials.start_afresh(net, controller)
                script.write_text(SCRIPT.format(address=address, output=output))
                await net.prompt(os.environ, script)
                if not (found := re.search(r"time=([\d.]+) ms", output.read_text())):
                    raise HitlessError(f"{address} does not answer")
                report.add("first ping, hosts known (ms)", spec, version, float(found[1]))


def main() -> None:
    parser = live_options(__doc__)
    parser.add_argument("topologies", nargs="*", default=["linear:10"])
    args = parser.parse_args()
    report = Report("ipv6", args.switch, args.seed)
    with tempfile.TemporaryDirectory() as folder:
        for spec in args.topologies:
            asyncio.run(measure(report, spec, args.switch, args.runs or (5 if args.quick else 25), Path(folder)))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
