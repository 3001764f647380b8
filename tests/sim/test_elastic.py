"""Measured rates, TCP, and the queues that a hold must outlast and must not overflow."""

import asyncio
import struct
from collections import Counter
from dataclasses import replace

import pytest

from controller import timing
from controller.api import reports
from controller.cli.trials import ended
from controller.network.usage import RateEstimator, Reading
from controller.update.intent import Options
from tests.live.support import FAST, SLOW, connect, diamond, flowing, move, network, path_of
from tests.sim.lab import Lab, simulated, virtual
from topo.formats import load_topology


def tcp(net, src, dst, mbps):
    """Segments that no host answers, at a steady rate."""
    src, dst = (next(host for host in net.topology.hosts if host.name == name) for name in (src, dst))
    macs = bytes.fromhex((dst.mac + src.mac).replace(":", ""))
    addresses = bytes(int(part) for host in (src, dst) for part in host.ip.split("."))
    frame = macs + b"\x08\x00" + struct.pack("!BBHHHBBH", 0x45, 0, 1236, 0, 0, 64, 6, 0) + addresses + bytes(1216)
    return net.flood(src.name, [frame], mbps * 100)


def two_paths(first, second, hosts="ad", delay=None):
    return network([("a-b", first, delay), ("b-d", first, None), ("a-c", second, None), ("c-d", second, None)], hosts)


def throttles(job):
    return [write for step in job.details["plan"]["steps"] for write in step if "limit_mbps" in write]


def test_a_rate_is_certain_only_as_far_as_the_moments_of_its_readings_are():
    estimator = RateEstimator(born=0, now=10)
    for asked, answered, seconds in (10, 10, 0), (11, 11, 1), (11.2, 11.5, 1.5):  # the last was read late
        estimator.add(Reading(asked, answered, 1 + int(1000 * seconds), int(125e3 * seconds), int(125e3 * seconds)))
    assert estimator.usage.mbps > 1.1 and 0.9 < estimator.usage.certain_mbps <= 1


@virtual
async def test_tcp_goes_ahead_and_is_told_what_it_will_get():
    async with simulated(two_paths(1, 0.6)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with tcp(net, "h1", "h2", 1.05):
            await asyncio.sleep(1.5)
            flow = reports.flows(controller)[0]
            assert flow["mbps"] == flow["tcp_mbps"] == 1
            job = await ended(controller, controller.commands.drain(["b"], Options()))
        assert (job.state, job.message) == ("done", "TCP will slow down: h1>h2 from about 1 to 0.6 Mb/s")
        assert "in-order" in job.guarantees and "congestion-free" not in job.guarantees


@virtual
async def test_two_saturating_tcp_flows_swap_with_no_throttle():
    async with simulated(two_paths(0.5, 0.5, "adad")) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        await move(controller, "h3", "h4", FAST)
        async with tcp(net, "h1", "h2", 0.5), tcp(net, "h3", "h4", 0.5):
            await asyncio.sleep(1.5)
            jobs = [await move(controller, "h1", "h2", FAST), await move(controller, "h3", "h4", SLOW)]
        assert [(job.state, throttles(job)) for job in jobs] == [("done", [])] * 2
        assert "h1>h2 from about 0.5 to 0.25" in jobs[0].message and "h3>h4 from about 0.5 to 0.25" in jobs[0].message


@virtual
async def test_udp_that_just_fits_is_never_refused_for_the_noise_in_its_rate():
    async with simulated(two_paths(2, 0.4)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with flowing(net, [("h1", "h2", 49.5, (958, 958))], settle=0.05):
            for number in range(24):
                job = await move(controller, "h1", "h2", (FAST, SLOW)[number % 2])
                assert (job.state, throttles(job)) == ("done", []), job.message
                await asyncio.sleep(0.037 * (number % 7))


@virtual
async def test_another_controllers_flow_is_measured_before_it_is_moved():
    topology = two_paths(2, 0.4)
    topology.switches = {n: replace(s, domain="west" if n == "a" else "east") for n, s in topology.switches.items()}
    async with Lab(topology) as lab:
        east = lab.machines["east"].controller
        await move(east, "h1", "h2", SLOW)
        await asyncio.sleep(1.5)
        async with flowing(lab.net, [("h1", "h2", 150, (958, 958))], settle=0.3):
            assert "--allow-congestion" in (await move(east, "h1", "h2", FAST)).message


@virtual
async def test_a_hold_outlasts_a_full_queue_on_the_old_path():
    """The queue's 16 places would take 3.9 s to empty if all had full frames, but heartbeats and probes take some."""
    pps = 10
    async with simulated(two_paths(0.05, None)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with flowing(net, [("h1", "h2", pps, (1472, 1472))], settle=4) as tallies:
            job = await move(controller, "h1", "h2", FAST)
        assert (job.state, job.message, tallies[0].reordered) == ("done", "", 0)
        assert job.held / pps > timing.HOLD_MARGIN + 2 * timing.CONTROL  # the timeout of a hold that met no queue


@pytest.mark.parametrize("narrow", ["the next link", "the host's link"])
@virtual
async def test_a_release_does_not_overflow_the_queue_ahead(narrow):
    topology = network(
        [("a-b", None, 600), "b-d", "a-c", "c-d", ("d-e", 1 if narrow == "the next link" else None, None)], "ae"
    )
    topology.hosts[1] = replace(topology.hosts[1], mbps=None if narrow == "the next link" else 1)
    async with simulated(topology) as (net, controller):
        await move(controller, "h1", "h2", "abde")
        await connect(net, controller, ("h1", "h2"))
        async with flowing(net, [("h1", "h2", 200, (258, 258))], settle=1.5) as tallies:
            job = await move(controller, "h1", "h2", "acde")
        assert job.held > 100 and (job.message, tallies[0].harmed) == ("", 0)  # the queue holds 31


@virtual
async def test_fast_tcp_is_not_refused_for_what_a_hold_might_have_to_park():
    async with simulated(diamond(900)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with tcp(net, "h1", "h2", 12):
            await asyncio.sleep(0.4)
            assert (await move(controller, "h1", "h2", FAST, dry_run=True)).state == "planned"


@virtual
async def test_rebalancing_parts_two_tcp_flows_and_then_leaves_them_alone():
    async with simulated(two_paths(0.5, 0.5, "adadad")) as (net, controller):
        pairs = [("h1", "h2"), ("h3", "h4"), ("h5", "h6")]
        for pair in pairs:
            await move(controller, *pair, SLOW)
        moved = []
        # As TCP would share the links, with one flow or another having a bad moment.
        for rates in (0.17, 0.17, 0.16), (0.25, 0.25, 0.45), (0.4, 0.1, 0.2), (0.1, 0.4, 0.42), (0.25, 0.2, 0.3):
            order = sorted(
                pairs, key=lambda pair: -[path_of(controller, *p) for p in pairs].count(path_of(controller, *pair))
            )
            async with tcp(net, *order[0], rates[0]), tcp(net, *order[1], rates[1]), tcp(net, *order[2], rates[2]):
                await asyncio.sleep(2.2)
                moved.append((await ended(controller, controller.rebalancer.submit(Options()))).flows)
        assert moved[0] in (1, 2) and moved[1:] == [0] * 4


@virtual
async def test_new_flows_spread_over_equal_paths():
    async with simulated(load_topology("fattree:4")) as (net, controller):
        graph = controller.paths.graph
        edges = [host for host in net.topology.hosts if len(graph[host.switch]) == 2]
        for index, src in enumerate(edges):
            for dst in edges[:index]:
                assert await net.ping(src.name, dst.name) is not None
        await asyncio.sleep(0.1)
        cores = Counter(flow["path"][2] for flow in reports.flows(controller) if len(flow["path"]) == 5)
        assert len(cores) == 4 and cores.total() == 48 and max(cores.values()) <= 14
