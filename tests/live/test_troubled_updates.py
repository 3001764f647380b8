"""Something goes wrong in the middle of an update."""

import asyncio

import grpc
import pytest

from controller.cli.trials import ended
from controller.plan.model import Flow, Update
from controller.update.planning import Options
from tests.live.support import FAST, SLOW, assert_clean, connect, diamond, flowing, lab, move, network, path_of, until

STREAM = ("h1", "h2", 300)


def fail_once(softswitch):
    async def fail(request):
        softswitch.before_write = None
        raise RuntimeError

    softswitch.before_write = fail


@pytest.mark.parametrize("victim", ["a", "c", "d"])
async def test_a_failed_write_leads_back_without_losing_a_packet(victim):
    async with lab(diamond(20), "memory") as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with flowing(net, [STREAM]) as tallies:
            fail_once(net.switches[victim])
            job = await move(controller, "h1", "h2", FAST)
            await assert_clean(net, controller)
        assert job.state == "failed" and job.message.startswith(f"{victim}: ") and "where they were" in job.message
        assert (path_of(controller, "h1", "h2"), tallies[0].harmed) == (SLOW, 0)


async def test_a_flip_that_lands_but_is_not_answered_harms_nothing(switch):
    async with lab(diamond(40), switch) as (net, controller):
        await move(controller, "h1", "h2", FAST)
        session = controller.state.switches["a"].session
        write = session.write

        async def land_and_fail(batch):
            await write(batch)
            raise grpc.aio.AioRpcError(grpc.StatusCode.DEADLINE_EXCEEDED, grpc.aio.Metadata(), grpc.aio.Metadata())

        async with flowing(net, [STREAM]) as tallies:
            session.write = land_and_fail
            job = await move(controller, "h1", "h2", SLOW)
        assert (job.state, path_of(controller, "h1", "h2"), tallies[0].harmed) == ("failed", FAST, 0)
        await assert_clean(net, controller)


async def test_a_failed_oneshot_leaves_no_flow_cut():
    async with lab(diamond(5), "memory") as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        fail_once(net.switches["c"])
        controller.state.returns = lambda switch: asyncio.sleep(0, False)  # as if it stayed away for long
        assert (await move(controller, "h1", "h2", FAST, "oneshot")).state == "failed"
        await until(lambda: net.ping("h1", "h2", timeout=0.2))
        await connect(net, controller, ("h1", "h2"))
        assert path_of(controller, "h1", "h2") in (SLOW, FAST)


async def test_a_break_in_control_at_the_join_loses_nothing_parked(switch):
    async with lab(diamond(50), switch) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        flush, join = controller.markers.flush, controller.state.switches["d"]

        async def break_first(*arguments):
            controller.markers.flush = flush
            join._break(join._broken, RuntimeError("a blip"))
            await asyncio.sleep(0.01)
            return await flush(*arguments)

        async with flowing(net, [STREAM]) as tallies:
            controller.markers.flush = break_first
            job = await move(controller, "h1", "h2", FAST)
        assert (job.state, tallies[0].harmed) == ("done", 0)


async def test_a_slow_switch_does_not_outlast_other_flows_holds():
    topology = network([("a-b", None, 20), "b-d", "a-c", "c-d", "d-w", "w-x", "x-z", "w-y", "y-z"], "adwz")
    update = Update((Flow("f", SLOW, FAST), Flow("g", tuple("wxz"), tuple("wyz"))))
    async with lab(topology, "memory") as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        await move(controller, "h3", "h4", "wxz")
        net.switches["w"].before_write = lambda request: asyncio.sleep(1.4)
        async with flowing(net, [STREAM]) as tallies:
            job = await ended(controller, controller.operations.apply(update, Options()))
        assert (job.state, tallies[0].harmed) == ("done", 0)


async def test_a_move_onto_a_link_that_fails_or_has_failed_says_so():
    async with lab(diamond(5), "memory") as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        net.switches["c"].before_write = lambda request: until(lambda: not controller.state.working("c", "d"))
        job = controller.operations.move("h1", "h2", FAST, Options())
        await net.set_link("c", "d", up=False)
        await ended(controller, job)
        assert (job.state, path_of(controller, "h1", "h2")) == ("failed", SLOW) and "h1>h2 cannot take" in job.message
        job = await move(controller, "h2", "h1", FAST[::-1])
        assert (job.state, path_of(controller, "h2", "h1")) == ("refused", None)
