"""The controller dies at some await of a move, and stays away until the traffic has ended."""

import asyncio
import itertools

import pytest

from controller.update.intent import Options
from tests.live.support import FAST, SLOW, flowing, move, move_class, network, path_of
from tests.sim.lab import Lab, until, virtual
from tests.sim.worlds import HOOKED

OLD, NEW = (*SLOW, "e"), (*FAST, "e")


def diamond(mbps=None):
    return network([("a-b", None, 50), "b-d", "a-c", "c-d", ("d-e", mbps, None)], "ae")


async def kill_at_each_await(lab, stream, seconds, stride):
    """Yields the tally of each try."""
    machine = lab.machines[""]
    for turns in itertools.count(0, stride):
        await move(lab.controller, "h1", "h2", OLD)
        commands, process = lab.controller.commands, machine.process
        async with flowing(lab.net, [("h1", "h2", *stream)], settle=0.3) as tallies:
            process.after_turns(turns, machine.crash)
            job = process.call(commands.move, "h1", "h2", NEW, Options())
            await asyncio.sleep(seconds)
        yield tallies[0]
        assert await until(lambda: machine.process.frozen, 60)
        machine.start()
        assert await until(lambda: lab.ready and not lab.controller.engine.interrupted, 30)
        if job.over:
            assert job.state == "done" and job.held and path_of(lab.controller, "h1", "h2") == NEW
            return


@pytest.mark.parametrize("program", [None, HOOKED], ids=["ours", "with hooks"])
@virtual
async def test_no_packet_is_harmed_or_waits_for_the_controller(program, full):
    async with Lab(diamond(), control_delay=100, program=program, failover=None, heartbeat_interval=5) as lab:
        tallies = [tally async for tally in kill_at_each_await(lab, (100,), 0.7, 1 if full else 17)]
    assert len(tallies) > 5 and not any(tally.harmed for tally in tallies)
    assert max(tally.longest_gap for tally in tallies) < 0.03


@virtual
async def test_the_flows_own_packets_carry_on_a_paced_release_without_overflowing_the_link(full):
    """The flow takes 0.6 of the last link, and the old path is so long that its hold parks three queues' worth."""
    topology = network([("a-b", None, 1000), "b-d", "a-c", "c-d", ("d-e", 1, None)], "ae")
    async with Lab(topology, failover=None, heartbeat_interval=5) as lab:
        tallies = [tally async for tally in kill_at_each_await(lab, (50, (1472, 1472)), 4, 1 if full else 41)]
    assert len(tallies) > 3 and not any(tally.harmed for tally in tallies)


@virtual
async def test_traffic_between_overlapping_classes_pauses_until_its_hold_opens_by_itself_and_keeps_its_order():
    """A write passes it on, and the controller dies before the marker that should follow."""
    async with Lab(diamond(), failover=None) as lab:
        machine, controller = lab.machines[""], lab.controller
        await move(controller, "h1", "h2", OLD)
        await move_class(controller, "dscp:0", OLD)
        await move_class(controller, "udp", NEW)

        async def die(*_):
            machine.crash()
            await asyncio.sleep(0)

        controller.turns.markers.follow = die
        async with flowing(lab.net, [("h1", "h2", 50)], settle=1.2) as tallies:
            machine.process.call(controller.commands.release, "h1", "h2", Options(), "dscp:0")
            await asyncio.sleep(1)
    assert tallies[0].harmed == 0 and 1 < tallies[0].longest_gap < 1.5
