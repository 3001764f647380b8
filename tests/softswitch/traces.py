"""What real BMv2 did in each scenario: seeded packets and requests, for build/fabric.json and the programs in tour/.

A trace belongs to one build and one scenario. After a change to either, record again, which needs no root:

    python -m tests.softswitch.traces [fabric|tour|extras]

After a change to tour/NAME.p4, first compile it in that folder:

    p4c-bm2-ss NAME.p4 -o NAME.json --p4runtime-files NAME.p4info.txtpb
"""

import asyncio
import gzip
import hashlib
import inspect
import json
import subprocess
import sys

from tests.softswitch import extras_scenarios, fabric_scenarios, protocol_scenarios, tour_scenarios
from tests.softswitch.client import connected
from tests.softswitch.programs import HERE, program
from tests.softswitch.rigs import BMV2, Bmv2

FORMAT = 1
RECORD = "with simple_switch_grpc on PATH, run: python -m tests.softswitch.traces"

SCENARIOS = {
    f"{name}-{function.__name__}": (name, function)
    for name, module in [
        ("tour", tour_scenarios),
        ("tour", protocol_scenarios),
        ("extras", extras_scenarios),
        ("fabric", fabric_scenarios),
    ]
    for function in vars(module).values()
    if inspect.iscoroutinefunction(function) and not function.__name__.startswith("_")
}


def play(scenario, rig_type):
    """The scenario's (step, outcome) pairs on one kind of switch."""
    name, function = SCENARIOS[scenario]

    async def run():
        async with connected(rig_type, program(name)) as client:
            await asyncio.wait_for(function(client), 120)
            return client.steps

    return asyncio.run(run())


def inputs_of(steps):
    return hashlib.sha256("\n".join(step for step, _ in steps).encode()).hexdigest()[:16]


def _path(scenario):
    return HERE / "traces" / f"{scenario}.json.gz"


def load(scenario):
    assert _path(scenario).exists(), f"{scenario} was never recorded; {RECORD}"
    trace = json.loads(gzip.decompress(_path(scenario).read_bytes()))
    assert trace["format"] == FORMAT, f"the trace of {scenario} has another format; {RECORD}"
    return trace


def record(prefix=""):
    """Records the scenarios whose names start with `prefix`."""
    if BMV2 is None:
        sys.exit("simple_switch_grpc is not on PATH")
    version = subprocess.run([BMV2, "--version"], capture_output=True, text=True).stdout.strip()
    for scenario, (name, _) in SCENARIOS.items():
        if not scenario.startswith(prefix):
            continue
        steps = play(scenario, Bmv2)
        trace = {"format": FORMAT, "bmv2": version, "build": program(name).fingerprint, "inputs": inputs_of(steps)}
        trace["outcomes"] = [outcome for _, outcome in steps]
        _path(scenario).write_bytes(gzip.compress(json.dumps(trace).encode(), mtime=0))
        print(f"{scenario}: {len(steps)} steps")


if __name__ == "__main__":
    record(*sys.argv[1:2])
