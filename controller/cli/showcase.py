"""What the demo measures, and how it says so."""

import asyncio
import statistics
import time
from itertools import pairwise
from typing import Any

from controller.cli import trials
from controller.cli.labs import describe
from controller.cli.output import counted, print_table, say
from controller.cli.progress import Progress
from controller.cli.service import tune_process
from controller.core import Controller
from controller.plan.model import Path
from controller.update.intent import Options
from topo.errors import HitlessError
from topo.graph import Host, Topology
from topo.lab import Backend, Network, Stream, open_network

PINGS = 5
LONG_PATH = 100  # switches; beyond it, one ping hop by hop takes long enough
RATE = 1000
HOPS_A_SECOND = 7000  # a long path gets fewer packets, so that the switches keep up
TRAFFIC_SECONDS = 0.5  # before and after the move


async def perform(topology: Topology, backend: Backend) -> dict[str, Any]:
    if len(topology.hosts) < 2:
        raise HitlessError("the demo needs two hosts")
    src, dst = topology.hosts[0], topology.hosts[-1]
    size = f"{counted(len(topology.switches), 'switch')}, {counted(len(topology.links), 'link')}"
    say(f"{topology.name}: {size}; {describe(backend)}")
    tune_process(len(topology.switches))
    progress, started = Progress(), time.monotonic()
    async with (
        open_network(topology, backend, progress=progress.switches) as net,
        trials.controlled(net, progress=progress) as controller,
    ):
        report: dict[str, Any] = {"topology": topology.name, "switch": backend, "src": src.name, "dst": dst.name}
        report["ready_seconds"] = time.monotonic() - started
        say(f"ready after {report['ready_seconds']:.1f} s")
        fast = controller.paths.shortest(src.switch, dst.switch)
        if fast is None:
            raise HitlessError(f"no path leads from {src.name} to {dst.name}")
        report["switches_on_path"], report["first_ping_ms"] = len(fast), {}
        for mode in ("relay", "hop-by-hop"):
            count = 1 if mode != "relay" and len(fast) > LONG_PATH else PINGS
            pings = [await trials.first_ping(net, controller, src.name, dst.name, mode, True) for _ in range(count)]
            report["first_ping_ms"][mode] = statistics.median(result.ping for result in pings) * 1000
        controller.setup.restart("relay")
        slow = _detour(controller, fast)
        report["moves"] = [
            await _move(net, controller, src, dst, slow, fast, how) for how in ("oneshot", "auto") if slow
        ]
    return report


def _detour(controller: Controller, fast: Path) -> Path | None:
    """The slowest of the best paths that avoid one link of `fast`."""

    def avoiding(hop: tuple[str, str]) -> Path | None:
        return controller.paths.shortest(fast[0], fast[-1], lambda a, b, weight: None if (a, b) == hop else weight)

    detours = map(avoiding, list(pairwise(fast))[:: 1 + len(fast) // 64])
    return max(filter(None, detours), key=lambda path: (controller.state.delay(path), len(path)), default=None)


async def _move(
    net: Network, controller: Controller, src: Host, dst: Host, slow: Path, fast: Path, scheduler: str
) -> dict[str, Any]:
    await trials.ended(controller, controller.commands.move(src.name, dst.name, slow, Options()))
    traffic = await net.start_traffic([Stream(src.name, dst.name, min(RATE, HOPS_A_SECOND / len(slow)))])
    await asyncio.sleep(TRAFFIC_SECONDS)
    job = await trials.ended(controller, controller.commands.move(src.name, dst.name, fast, Options(scheduler)))
    await asyncio.sleep(TRAFFIC_SECONDS)
    (tally,) = await traffic.stop()
    if job.state != "done":
        raise HitlessError(job.message)
    delays = {"old_delay_ms": controller.state.delay(slow) * 1000, "new_delay_ms": controller.state.delay(fast) * 1000}
    counts = {"sent": tally.sent, "lost": tally.lost, "reordered": tally.reordered, "held": job.held}
    return {"scheduler": scheduler, **counts, "ms": job.seconds * 1000, **delays}


def print_report(report: dict[str, Any]) -> None:
    pings = report["first_ping_ms"]
    print(f"\nFirst ping from {report['src']} to {report['dst']}, across {report['switches_on_path']} switches")
    print_table(["setup", "ms"], [("hop by hop", pings["hop-by-hop"]), ("Hitless", pings["relay"])])
    if not report["moves"]:
        print("\nThere is no second path to move their traffic to; try `hitless demo zoo:Abilene`.")
        return
    print(
        "\nMoving their traffic from a path of {old_delay_ms:.0f} ms to one of {new_delay_ms:.0f} ms".format(
            **report["moves"][0]
        )
    )
    columns = ["sent", "lost", "reordered", "held", "ms"]
    names = {"oneshot": "all at once", "auto": "Hitless"}
    print_table(["update", *columns], [[names[move["scheduler"]], *map(move.get, columns)] for move in report["moves"]])
