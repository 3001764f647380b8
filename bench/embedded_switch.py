"""What the embedded switch costs: CPU time for each packet and hop, and time and memory to start many switches."""

import asyncio
import resource
import struct
import time
from collections.abc import Callable

from bench.report import Report, options, run
from controller.network import frames
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.session import Session
from controller.p4rt.switch import Action, Key
from topo.inventory import Device
from topo.lab.processes import allow_open_files
from topo.softswitch import SoftSwitch

HOPS = 6
PACKETS_A_SECOND = 1000
SRC, DST = 0x0A000001, 0x0A000002
PACKET = b"\x45" + bytes(11) + struct.pack("!II", SRC, DST) + bytes(1480)
FRAME = frames.labelled(bytes(12) + b"\x08\x00" + PACKET, (SRC, DST), labels=True)
RULES: dict[Key, Action] = {("ports", (1,)): ("link", ()), ("routes", (SRC, DST, 0)): ("forward", (2, 0))}


class Connected:
    """A switch with a client of its own, which holds a stream open and has pushed the pipeline and two rules."""

    def __init__(self, device_id: int, transmit: Callable[[int, bytes], None]) -> None:
        self.switch = SoftSwitch(device_id, transmit)

    async def start(self, pipeline: Pipeline) -> None:
        device = Device("", await self.switch.start(), self.switch.device_id, (1, 2))
        self._session = session = Session(device, None, pipeline, 1)
        await session.arbitrate()
        await session.push_pipeline()
        await session.write(session.batch([(key, action, False) for key, action in RULES.items()]))

    async def stop(self) -> None:
        await self._session.__aexit__()
        await self.switch.stop()


async def measure_forwarding(report: Report, pipeline: Pipeline, runs: int) -> None:
    """A paced flow, so that each packet pays for its own turns of the event loop."""
    delivered: asyncio.Queue[bytes] = asyncio.Queue()
    line = [Connected(1, lambda _, frame: delivered.put_nowait(frame))]
    while len(line) < HOPS:
        line.insert(0, Connected(len(line) + 1, _wire_to(line[0].switch)))
    await asyncio.gather(*(each.start(pipeline) for each in line))
    for _ in range(runs):
        began, began_cpu = time.monotonic(), time.process_time()
        for number in range(PACKETS_A_SECOND):
            await asyncio.sleep(began + number / PACKETS_A_SECOND - time.monotonic())
            line[0].switch.receive(1, FRAME)
        for _ in range(PACKETS_A_SECOND):
            await asyncio.wait_for(delivered.get(), 10)
        cpu = time.process_time() - began_cpu
        report.add("CPU µs a packet and hop", f"{HOPS} hops", "embedded", cpu / PACKETS_A_SECOND / HOPS * 1e6)
        report.add(f"% of a core at {PACKETS_A_SECOND} packets/s", f"{HOPS} hops", "embedded", 100 * cpu)
    await asyncio.gather(*(each.stop() for each in line))


def _wire_to(switch: SoftSwitch) -> Callable[[int, bytes], None]:
    return lambda _, frame: switch.receive(1, frame)


async def measure_start(report: Report, pipeline: Pipeline, count: int) -> None:
    """The clients run in this process too, and are counted."""
    switches = [Connected(device_id, lambda port, frame: None) for device_id in range(1, count + 1)]
    began, began_cpu = time.monotonic(), time.process_time()
    for first in range(0, count, 50):
        await asyncio.gather(*(each.start(pipeline) for each in switches[first : first + 50]))
    report.add("seconds to start", count, "wall", time.monotonic() - began)
    report.add("seconds to start", count, "CPU", time.process_time() - began_cpu)
    report.add("peak memory, MB", count, "process", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    await asyncio.gather(*(each.stop() for each in switches))


def main() -> None:
    arguments = options(__doc__).parse_args()
    switches = 200 if arguments.quick else 2000
    allow_open_files(1024 + 4 * switches)  # each has three sockets
    report, pipeline = Report("embedded_switch", "embedded", arguments.seed), Pipeline()

    async def measure() -> None:
        await measure_forwarding(report, pipeline, 2 if arguments.quick else 5)
        await measure_start(report, pipeline, switches)

    asyncio.run(measure())
    report.finish(arguments.out, arguments.format)


if __name__ == "__main__":
    run(main)
