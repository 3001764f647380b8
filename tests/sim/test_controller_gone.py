"""The controller dies at some await of a move, and stays away until the traffic has ended."""

import asyncio
import itertools

import pytest

from controller.update.intent import Options
from tests.live import numbered
from tests.live.numbered import unharmed
from tests.live.support import FAST, SLOW, flowing, move, move_class, network, path_of, release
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


@pytest.mark.parametrize("verb", ["move", "release"])
@virtual
async def test_nor_is_a_class_harmed_whose_traffic_is_shared_with_flows_on_three_paths(verb, full, monkeypatch):
    """The traffic stops while the controller is away, so a packet that was left parked counts as lost."""
    both = numbered.KINDS["voice"].copy()
    both.payload.dport = 7000
    monkeypatch.setitem(numbered.KINDS, "voice udp 7000", both)
    middle = ("a", "m", "d", "e")
    links = [("a-b", None, 50), "b-d", "a-c", "c-d", ("a-m", None, 25), "m-d", "d-e"]
    async with Lab(network(links, "ae"), control_delay=20, failover=None, heartbeat_interval=5) as lab:
        machine, own = lab.machines[""], NEW if verb == "move" else OLD
        await move(lab.controller, "h1", "h2", OLD if verb == "move" else NEW)
        await move_class(lab.controller, "dscp:46", middle)
        await move_class(lab.controller, "vlan:10", OLD if verb == "move" else NEW)

        async def attempt(turns):
            controller, process = lab.controller, machine.process
            await (release(controller, "udp:7000") if verb == "move" else move_class(controller, "udp:7000", own))
            async with unharmed(lab.net, "h1", "h2", ["udp 7000", "vlan udp 7000", "voice udp 7000"], 150, 0.1):
                process.after_turns(turns, machine.crash)
                if verb == "move":
                    job = process.call(controller.commands.move, "h1", "h2", own, Options(), False, (), "udp:7000")
                else:
                    job = process.call(controller.commands.release, "h1", "h2", Options(), "udp:7000")
                assert await until(lambda: job.over or process.frozen, 10)
            assert await until(lambda: process.frozen, 60)
            machine.start()
            assert await until(lambda: lab.ready and not lab.controller.engine.interrupted, 30)
            await asyncio.sleep(0.5)
            assert not any(flow.match and flow.match.shared for flow in lab.controller.state.flows.values())
            return job

        tries = 0
        while not (job := await attempt(tries * (3 if full else 97))).over:
            tries += 1
    assert tries > 4 and job.state == "done" and job.held and "in-order" in job.guarantees
