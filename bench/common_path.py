"""TCP across five switches: under Hitless's program, and under one of a single table. Needs p4c."""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

from bench.live import live_options, processes
from bench.report import Report, run
from bench.tcp import goodput
from controller.entries import foreign
from controller.entries.deployment import prepare
from topo.graph import Host, Link, Switch, Topology
from topo.lab import Backend, Network, open_network
from topo.lab.cables import ports_of
from topo.wiring import wire

ONE_TABLE = Path(__file__).with_name("one_table.p4")
SWITCHES = 5
SETTLE_SECONDS = 0.5


def five_in_a_row(closed: bool) -> Topology:
    """If it is `closed`, a longer row leads back, so that each link has a bypass and is watched."""
    row = [f"s{n}" for n in range(1, SWITCHES + 1)]
    ring = [*row, *(f"r{n}" for n in range(1, SWITCHES)), row[0]] if closed else row
    links = [Link(ring[n], ring[n + 1]) for n in range(len(ring) - 1)]
    hosts = [Host("h1", row[0], "10.0.0.1"), Host("h2", row[-1], "10.0.0.2")]
    return wire(Topology("row", {name: Switch(name) for name in ring}, links, hosts))


@contextlib.asynccontextmanager
async def with_one_table(backend: Backend) -> AsyncIterator[Network]:
    topology = five_in_a_row(closed=False)
    with tempfile.TemporaryDirectory() as folder:
        entries = []
        for name, (one, other) in ports_of(topology).items():
            file = Path(folder, f"{name}.txt")
            file.write_text(f"table_add line forward {one} => {other}\ntable_add line forward {other} => {one}\n")
            entries.append(f"{name}={file}")
        deployment = prepare(topology.switches, ONE_TABLE, entries)
    async with open_network(topology, backend) as net:
        await foreign.load(net.inventory, deployment)
        yield net


@contextlib.asynccontextmanager
async def with_hitless(backend: Backend, closed: bool, *options: str) -> AsyncIterator[Network]:
    async with open_network(five_in_a_row(closed), backend) as net, processes(net, options=options):
        await net.ping("h1", "h2")
        yield net


async def measure(report: Report, backend: Backend, pipelines: list[str], runs: int, seconds: float) -> None:
    """All the networks stand side by side, and take turns."""
    async with contextlib.AsyncExitStack() as stack:
        labs = {"one table": with_one_table(backend)}
        labs |= {"Hitless": with_hitless(backend, False), "Hitless, with bypasses": with_hitless(backend, True)}
        labs |= {path: with_hitless(backend, True, "--pipeline", path) for path in pipelines}
        nets = {name: await stack.enter_async_context(lab) for name, lab in labs.items()}
        for _ in range(runs):
            rates = {}
            for name, net in nets.items():
                async with net.transfers([("h1", "h2")]) as transfers:
                    await asyncio.sleep(SETTLE_SECONDS)
                    rates[name] = await goodput(transfers, asyncio.sleep(seconds))
            for name, rate in rates.items():
                report.add("goodput (Mb/s)", "five switches", name, rate)
                report.add("of the goodput with one table", "five switches", name, rate / rates["one table"])


def main() -> None:
    parser = live_options(__doc__)
    parser.add_argument("pipelines", nargs="*", help="further builds to compare, as for --pipeline")
    args = parser.parse_args()
    report = Report("common_path", args.switch, args.seed)
    asyncio.run(measure(report, args.switch, args.pipelines, args.runs or (2 if args.quick else 10), 1.5))
    report.finish(args.out, args.format)


if __name__ == "__main__":
    run(main)
