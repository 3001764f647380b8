"""Waypoints in a running network, judged by the way that each packet took."""

import asyncio
import contextlib
import random
from itertools import combinations

import pytest

from controller.api import reports
from controller.cli.trials import ended
from controller.network.frames import ip_number
from controller.plan.model import Flow, Update
from controller.settings import MODES
from controller.update.intent import Options
from tests.live.support import move, network, path_of
from tests.sim.lab import Lab, until, virtual
from tests.sim.rpc import Fate
from tests.sim.traffic import Stream, Traffic
from tests.sim.worlds import World
from topo.errors import InputError

STREAM = Stream("h1", "h2", 0.05)
# The shortest way from a to e has no w. There are two ways from a to w, and two on from there.
FIREWALLED = network(["a-e", "a-b", "b-w", ("a-c", None, 5), "c-w", "w-e", ("w-d", None, 5), "d-e"], "ae")


def mesh(rng):
    return network([(f"{a}-{b}", None, rng.choice([None, 2, 10])) for a, b in combinations("abcdewz", 2)], "az")


def tangled(rng):
    return [("a", *rng.sample("bcdew", 5), "z") for _ in range(2)]


@contextlib.asynccontextmanager
async def watched(lab):
    """The list is filled with the packets that were sent during the block."""
    traffic, packets = Traffic(lab, World("", lab.topology, [], {}), lab.random, lambda _: None), []

    async def send():
        while True:
            packets.append(traffic.send(STREAM))
            await asyncio.sleep(0.01)

    sending = asyncio.create_task(send())
    await asyncio.sleep(0.1)
    yield packets
    await asyncio.sleep(0.1)
    sending.cancel()
    await asyncio.sleep(0.5)


def skipping(packets):
    return [str(packet) for packet in packets if packet.arrivals and "w" not in packet.path]


async def keep_through_w(controller):
    job = await ended(controller, controller.commands.move("h1", "h2", None, Options(), keep=True, through=["w"]))
    assert job.state == "done" and path_of(controller, "h1", "h2") == tuple("abwe")
    await asyncio.sleep(1.1)
    return job


@pytest.mark.parametrize("waypoints", ["w", ""])
@virtual
async def test_no_packet_of_a_tangled_update_skips_a_waypoint_unless_it_is_not_named(waypoints):
    rng, skipped = random.Random(1), []
    async with Lab(mesh(rng), control_delay=10) as lab:
        for old, new in (tangled(rng) for _ in range(12)):
            await move(lab.controller, "h1", "h2", old)
            async with watched(lab) as packets:
                update = Update((Flow("f", old, new, waypoints=tuple(waypoints)),))
                job = await ended(lab.controller, lab.controller.commands.apply(update, Options()))
            assert job.state == "done" and ("waypoints" in job.guarantees) == bool(waypoints)
            arrivals = [packet.arrivals[0].time for packet in packets]
            assert arrivals == sorted(arrivals)
            skipped += skipping(packets)
    assert bool(skipped) != bool(waypoints), skipped


@virtual
async def test_a_rollback_skips_no_waypoint():
    rng, states = random.Random(2), set()
    async with Lab(mesh(rng)) as lab:
        for write in range(12):
            old, new = tangled(rng)
            await move(lab.controller, "h1", "h2", old)
            fates = iter([Fate()] * write + [Fate(lands=False, fails=True)] * 2)
            async with watched(lab) as packets:
                lab.control.fate = lambda address, fates=fates: next(fates, Fate())
                job = await ended(lab.controller, lab.controller.commands.move("h1", "h2", new, Options(), through="w"))
                lab.control.fate = lambda address: Fate()
            states.add(job.state)
            assert skipping(packets) == []
            assert await until(lambda: lab.ready, 5)
    assert "failed" in states


@virtual
async def test_a_flow_that_did_not_pass_its_waypoint_is_promised_it_only_once_it_has_moved():
    async with Lab(FIREWALLED) as lab:
        await move(lab.controller, "h1", "h2", "ae")
        job = await keep_through_w(lab.controller)
        assert "waypoints" not in job.guarantees
        assert job.message == "until it has moved, h1>h2 does not pass the waypoint w"
        assert reports.flows(lab.controller)[0]["waypoints"] == ("w",)


@virtual
async def test_a_drain_goes_through_the_waypoint_or_is_refused():
    async with Lab(FIREWALLED) as lab:
        controller = lab.controller
        await keep_through_w(controller)
        async with watched(lab) as packets:
            job = await ended(controller, controller.commands.drain(["b"], Options()))
            assert "waypoints" in job.guarantees and path_of(controller, "h1", "h2") == tuple("acwe")
            for place in "w", "we":
                job = await ended(controller, controller.commands.drain(list(place), Options()))
                if place == "w":
                    assert job.state == "refused" and "h1>h2 is kept through w" in job.message
            assert path_of(controller, "h1", "h2") == tuple("acwde")
        assert all(packet.arrivals for packet in packets) and skipping(packets) == []


@virtual
async def test_a_repair_goes_through_the_waypoint_or_leaves_the_flow_cut(caplog):
    async with Lab(FIREWALLED) as lab:
        controller = lab.controller
        await keep_through_w(controller)
        async with watched(lab) as packets:
            await lab.net.set_link("b", "w", up=False)
            assert await until(lambda: path_of(controller, "h1", "h2") == tuple("acwe"), 3)
            await lab.net.stop_switch("w")
            await asyncio.sleep(3)
            assert [row["state"] for row in reports.flows(controller) if row["kept"]] == ["cut"]
            assert caplog.text.count("h1>h2 is not repaired: no path through w") == 1
            await lab.net.start_switch("w")
            await lab.net.set_link("b", "w", up=True)
            assert await until(lambda: path_of(controller, "h1", "h2") == tuple("abwe"), 15)
        assert packets[-1].arrivals and skipping(packets) == []


@pytest.mark.parametrize("mode", MODES)
@virtual
async def test_a_kept_flow_whose_host_comes_back_is_set_up_through_its_waypoint(mode):
    async with Lab(FIREWALLED, setup=mode) as lab:
        await keep_through_w(lab.controller)
        lab.controller.state.save_host(ip_number("10.0.0.2"), None)
        assert await until(lambda: not lab.controller.state.flows, 1)
        async with watched(lab) as packets:
            await asyncio.sleep(0.5)
        assert packets[-1].arrivals and skipping(packets) == []


@virtual
async def test_a_path_through_waypoints_is_found_where_the_shortest_first_leg_blocks_the_second():
    async with Lab(network(["a-b", "b-w", "b-e", "a-c", "c-d", "d-w", "e-x"], "ae")) as lab:
        controller, operations = lab.controller, lab.controller.commands
        await ended(controller, operations.move("h1", "h2", None, Options(), through=["a", "w", "e"]))
        assert path_of(controller, "h1", "h2") == tuple("acdwbe")
        for through in "x", "wd", "ew":
            job = await ended(controller, operations.move("h1", "h2", None, Options(), through=through))
            assert job.state == "refused" and "no path was found from a through" in job.message
        for via, through, message in [("b", "w", "does not pass"), (None, "ww", "twice"), (None, "", "needs")]:
            with pytest.raises(InputError, match=message):
                operations.move("h1", "h2", via, Options(), through=through)
