"""What the benchmarks on running networks share."""

import argparse
import asyncio
import contextlib
import struct
import tempfile
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families

from bench.report import at_least, options
from controller.cli.launch import Child, running
from controller.network.frames import ip_number
from topo.formats import load_topology
from topo.formats.inventory import write_inventory
from topo.graph import Host, Topology
from topo.lab import BACKENDS, Network, best_backend
from topo.lab.etcd import private_etcd
from topo.wiring import wire


def live_options(description: str | None) -> argparse.ArgumentParser:
    parser = options(description)
    parser.add_argument("--switch", choices=BACKENDS, default=best_backend())
    parser.add_argument(
        "--runs", type=at_least(1), help="how often each case is run; seeded cases get a new seed each time"
    )
    return parser


def crowded(spec: str, hosts_a_switch: int) -> Topology:
    topology = load_topology(spec)
    places = [switch for _ in range(hosts_a_switch) for switch in topology.switches]
    topology.hosts = [Host(f"h{n}", at, f"10.0.{n >> 8}.{n & 255}") for n, at in enumerate(places, 1)]
    return wire(topology)


def first_packets(src: Host, targets: Iterable[Host]) -> list[bytes]:
    """Of a protocol that no host answers."""
    ethernet = bytes.fromhex("020000000099" + (src.mac or "").replace(":", "") + "0800")
    header = struct.pack("!BBHHHBBHI", 0x45, 0, 46, 0, 0, 64, 253, 0, ip_number(src.ip))
    return [ethernet + header + ip_number(dst.ip).to_bytes(4) + bytes(26) for dst in targets]


@contextlib.asynccontextmanager
async def processes(
    net: Network, domains: Sequence[str] = (), options: Sequence[str] = ()
) -> AsyncIterator[list[Child]]:
    """Controllers as users run them, ready: one for each domain on etcd, or else one with its state file."""
    async with contextlib.AsyncExitStack() as stack:
        inventory = Path(stack.enter_context(tempfile.TemporaryDirectory()), "inventory.json")
        write_inventory(net.inventory, inventory)
        children = [Child(inventory, options)]
        if domains:
            etcd = await stack.enter_async_context(private_etcd())
            children = [
                Child(inventory, ["--etcd", etcd.urls[0], "--domain", name, *options], name) for name in domains
            ]
        await stack.enter_async_context(running(children))
        for child in children:
            await child.ready()
        yield children


async def metrics(child: Child) -> dict[str, float]:
    """Those without labels."""

    def fetch() -> str:
        with build_opener(ProxyHandler({})).open(f"http://{child.api.address}/metrics") as response:
            return str(response.read().decode())

    families = text_string_to_metric_families(await asyncio.to_thread(fetch))
    return {sample.name: sample.value for family in families for sample in family.samples if not sample.labels}


class Stopwatch:
    def __init__(self) -> None:
        self._start = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start
