"""Counts the instructions that BMv2 spends on a packet at each switch of a line of three. Needs root and valgrind.

Unlike a time, the count does not depend on what else the machine is doing. The controller is stopped first, so that
none of its probes is counted.
"""

import asyncio
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

from bench.live import processes
from bench.report import Report, options, run
from topo.errors import HitlessError
from topo.formats import load_topology
from topo.graph import Host
from topo.lab import Network, Stream, open_network
from topo.lab.backends import BMV2
from topo.wiring import wire

FIREWALL = Path(__file__).parents[1] / "examples/firewall/firewall.p4"
RATE, SECONDS, PAYLOAD = 40, 10, 1000
PLACES = {1: "first switch", 2: "middle", 3: "last switch"}  # by device id

# Stands in for BMv2 on PATH. A switch runs under callgrind, and notes its process id.
WRAPPER = """#!/bin/sh
id=$(echo "$*" | sed -n 's/.*--device-id \\([0-9]*\\).*/\\1/p')
[ -n "$id" ] || exec {bmv2} "$@"
echo $$ > {folder}/pid$id
exec valgrind -q --tool=callgrind --instr-atstart=no --callgrind-out-file={folder}/out$id {bmv2} "$@"
"""


async def tell_callgrind(net: Network, folder: Path, order: str) -> None:
    """From inside the lab, whose process ids are its own."""
    script = folder / "script"
    script.write_text("".join(f"s1 callgrind_control {order} $(cat {folder}/pid{n}) >/dev/null 2>&1\n" for n in PLACES))
    if await net.prompt({}, script):
        raise HitlessError(f"callgrind_control {order} has failed")


async def packets_across(net: Network, seconds: float) -> int:
    traffic = await net.start_traffic([Stream("h1", "h2", RATE, (PAYLOAD, PAYLOAD))])
    await asyncio.sleep(seconds)
    (tally,) = await traffic.stop()
    if tally.lost:
        raise HitlessError(f"{tally.lost} of {tally.sent} packets have not crossed the switches")
    return tally.sent


async def measure(report: Report, pipeline: str, folder: Path) -> None:
    topology = load_topology("linear:3")
    topology.hosts = [Host("h1", "s1", "10.0.0.1"), Host("h2", "s3", "10.0.0.2")]
    async with open_network(wire(topology), "bmv2") as net:
        async with processes(net, options=["--pipeline", pipeline]) as (child,):
            await net.ping("h1", "h2", timeout=30)
            while [flow["state"] for flow in await child.get("/v1/flows")] != ["installed"] * 2:
                await asyncio.sleep(0.5)
        await tell_callgrind(net, folder, "--instr=on")
        await net.ping("h1", "h2", timeout=60)  # valgrind translates the code first
        await packets_across(net, 1)
        await tell_callgrind(net, folder, "--zero")
        packets = await packets_across(net, SECONDS)
        await tell_callgrind(net, folder, "--dump")
    for device, place in PLACES.items():
        lines = (folder / f"out{device}.1").read_text().splitlines()
        total = next(int(line.split()[1]) for line in lines if line.startswith(("totals:", "summary:")))
        report.add("instructions a packet", place, Path(pipeline).stem, total // packets)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("pipelines", nargs="*", default=["builtin", str(FIREWALL)], help="as for --pipeline")
    args = parser.parse_args()
    if missing := [name for name in (BMV2, "valgrind") if not shutil.which(name)]:
        raise HitlessError(f"{missing[0]} is not on PATH")
    report = Report("instructions", "bmv2", args.seed)
    for pipeline in args.pipelines:
        with tempfile.TemporaryDirectory() as name:
            wrapper = Path(name, BMV2)
            wrapper.write_text(WRAPPER.format(bmv2=shutil.which(BMV2), folder=name))
            wrapper.chmod(0o755)
            with mock.patch.dict(os.environ, PATH=f"{name}{os.pathsep}{os.environ['PATH']}"):
                asyncio.run(measure(report, pipeline, Path(name)))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
