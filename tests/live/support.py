"""Networks to test on, and questions to ask of them."""

import asyncio
import contextlib
import gzip
import shutil
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from controller.api import reports
from controller.cli import trials
from controller.cli.launch import Child, running
from controller.network import rules
from controller.network.frames import ip_number
from controller.p4rt.pipeline import FOR_FAILOVER, FOR_MULTICAST, Pipeline
from controller.p4rt.session import Session
from controller.settings import Settings
from controller.update.intent import Options
from tests.sim.lab import pipeline
from topo.formats import load_topology
from topo.formats.inventory import write_inventory
from topo.graph import Host, Link, Switch, Topology
from topo.lab import Stream, open_network
from topo.wiring import wire

SLOW, FAST = ("a", "b", "d"), ("a", "c", "d")


def network(links, hosts):
    """`links` like "a-b" or ("a-b", mbps, delay_ms); `hosts` names the switch of h1, h2, ..."""
    links = [(link, None, None) if isinstance(link, str) else link for link in links]
    links = [Link(*ends.split("-"), mbps, delay) for ends, mbps, delay in links]
    switches = {name: Switch(name) for link in links for name in (link.a, link.b)}
    return Topology("test", switches, links, [Host(f"h{n}", at, f"10.0.0.{n}") for n, at in enumerate(hosts, 1)])


def diamond(gap_ms=50, mbps=None, hosts="ad"):
    return network([("a-b", mbps, gap_ms or None), *((ends, mbps, None) for ends in ("b-d", "a-c", "c-d"))], hosts)


def released_pipeline(folder, version="0.1.0", name="fabric"):
    """A build that came with an earlier release."""
    build = Path(__file__).parents[1] / "released" / "build" / version
    (folder / f"{name}.json").write_bytes(gzip.decompress((build / f"{name}.json.gz").read_bytes()))
    shutil.copy(build / f"{name}.p4info.txtpb", folder)
    return Pipeline(folder / f"{name}.json")


def wired(topology):
    return wire(load_topology(topology) if isinstance(topology, str) else topology)


@contextlib.asynccontextmanager
async def lab(topology, backend, **settings):
    """A ready network, with its controller in this process. Periodic read-back, which hides leftovers, is off."""
    settings.setdefault("audit_interval", 600)
    async with (
        open_network(wired(topology), backend) as net,
        trials.controlled(net, Settings(**settings)) as controller,
    ):
        yield net, controller


@contextlib.asynccontextmanager
async def lab_with_process(topology, backend, folder, *options):
    """A ready network, with `hitless run` as a process."""
    async with open_network(wired(topology), backend) as net:
        write_inventory(net.inventory, folder / "inventory.json")
        child = Child(folder / "inventory.json", options)
        async with running([child]):
            await child.ready()
            await until(lambda: child.get("/v1/hosts"), lambda hosts: len(hosts) == len(net.topology.hosts))
            yield net, child
        assert "Traceback" not in child.log.read_text()


async def until(ask, holds=bool, seconds=20):
    """The first answer of `ask`, a plain or async function, that `holds`."""
    deadline = time.monotonic() + seconds
    while True:
        answer = ask()
        answer = await answer if asyncio.iscoroutine(answer) else answer
        if holds(answer):
            return answer
        assert time.monotonic() < deadline, f"still {answer!r}"
        await asyncio.sleep(0.02)


def host(net, name):
    return next(host for host in net.topology.hosts if host.name == name)


def key(src, dst):
    return ip_number(f"10.0.0.{src[1:]}"), ip_number(f"10.0.0.{dst[1:]}")


def path_of(controller, src, dst):
    flow = controller.state.flows.get(key(src, dst))
    return flow and flow.path


async def move(controller, src, dst, path, scheduler="auto", **options):
    return await trials.ended(controller, controller.commands.move(src, dst, path, Options(scheduler, **options)))


async def move_class(controller, match, path, keep=False, **options):
    """Of what h1 sends to h2."""
    job = controller.commands.move("h1", "h2", path, Options(**options), keep, match=match)
    return await trials.ended(controller, job)


async def release(controller, match):
    return await trials.ended(controller, controller.commands.release("h1", "h2", Options(), match))


async def connect(net, controller, *pairs):
    for pair in pairs:
        assert await net.ping(*pair, timeout=5) is not None
    await until(lambda: not controller.installer.running)


@contextlib.asynccontextmanager
async def flowing(net, streams, settle=0.2):
    """Traffic for the length of the block. The list is filled with a tally for each stream afterwards."""
    tallies = []
    traffic = await net.start_traffic([Stream(*stream) for stream in streams])
    await asyncio.sleep(settle)
    yield tallies
    await asyncio.sleep(settle)
    tallies += await traffic.stop()


async def declare(controller, switch, entries, owner="a test"):
    """Has these written, in place of whatever else is wanted under their keys and of the owner's earlier ones."""
    changed = controller.state.wanted.declare(owner, {(switch, key): action for key, action in entries.items()})
    await controller.state.switches[switch].landed([*entries, *changed[switch]])


async def throttle(controller, flow, mbps):
    """In the switch alone, since the engine would lift a throttle that the flow itself had."""
    state, entry = controller.state, rules.source_key(flow)
    action = rules.of_flow(state, state, replace(flow, limit_mbps=mbps), state.forks)[flow.src.switch, entry]
    await declare(controller, flow.src.switch, {entry: action})


async def tamper(client, changes):
    """Writes behind the reconciler's back."""
    updates = [(key, action, key in client.reconciler.installed) for key, action in changes.items()]
    assert await client.session.write(client.session.batch(updates)) is None


async def tables(net):
    """The entries of each switch, read as a second client."""
    found = {}
    for name, device in net.inventory.switches.items():
        async with Session(device, None, pipeline(), 1) as session:
            found[name] = await session.read_entries()
    return found


async def stray_entries(net, flows):
    """How the switches differ from plain rules along the paths of `flows`, which are rows of /v1/flows.

    Worked out from the lab's own wiring, so that it shares nothing with the controller's idea of its rules.
    """
    ports = {(link.a, link.b): link.a_port for link in net.topology.links}
    ports |= {(link.b, link.a): link.b_port for link in net.topology.links}
    address = {host.name: ip_number(host.ip) for host in net.topology.hosts}
    expected = set()
    for flow in flows:
        ends, path = (address[flow["src"]], address[flow["dst"]]), flow["path"]
        expected |= {(a, "routes", (*ends, 0), ("forward", (ports[a, b], 0))) for a, b in pairwise(path)}
        expected |= {(path[0], "sources", ends, ("admit", ())), (path[-1], "deliveries", ends[1:], None)}
    actual = {
        (name, table, match[:2] if table == "sources" else match, None if table == "deliveries" else action)
        for name, entries in (await tables(net)).items()
        for (table, match), action in entries.items()
        if table in ("routes", "sources", "deliveries", "holds")
    }
    return actual ^ expected


async def assert_clean(net, controller):
    """Waits until the switches have all that the flows need, and no more. A flow may be on its way home meanwhile."""

    def in_background(k):
        """Old trees and bypasses stay for a while, so their entries may be changing."""
        return k[0] in FOR_MULTICAST + FOR_FAILOVER or controller.multicast.owns(k) or controller.failover.owns(k)

    async def differences():
        found = await stray_entries(net, reports.flows(controller))
        for name, entries in (await tables(net)).items():
            wanted = controller.state.wanted.at[name].entries.items()
            expected = {(name, k, action) for k, action in wanted if "meter" not in k[0] and not in_background(k)}
            found |= expected ^ {(name, k, action) for k, action in entries.items() if not in_background(k)}
        return found

    await until(differences, lambda found: not found)


def spy_on_packet_ins(controller):
    seen, handle = [], controller.dispatch.on_packet
    controller.dispatch.on_packet = lambda *event: (seen.append(event), handle(*event))
    return seen


def count(controller, metric, **labels):
    return controller.metrics.registry.get_sample_value(f"hitless_{metric}_total", labels) or 0


async def drops(controller, name):
    await controller.stats.read_drops(controller.state.switches[name])
    return controller.stats.drops[name]
