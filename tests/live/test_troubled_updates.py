"""The connection to a switch breaks in the middle of an update. tests/sim/ has the faults that need no real switch."""

import asyncio

import grpc

from tests.live.support import FAST, SLOW, assert_clean, diamond, flowing, lab, move, path_of
from tests.overload import assert_unharmed

STREAM = ("h1", "h2", 300)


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
        assert (job.state, path_of(controller, "h1", "h2")) == ("failed", FAST)
        assert_unharmed(*tallies)
        await assert_clean(net, controller)


async def test_a_break_in_control_at_the_join_loses_nothing_parked(switch):
    async with lab(diamond(50), switch) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        turn, join = controller.turns.markers.turn, controller.state.switches["d"]

        async def break_first(*arguments):
            controller.turns.markers.turn = turn
            join._break(join._broken, RuntimeError("a blip"))
            await asyncio.sleep(0.01)
            return await turn(*arguments)

        async with flowing(net, [STREAM]) as tallies:
            controller.turns.markers.turn = break_first
            job = await move(controller, "h1", "h2", FAST)
        assert job.state == "done"
        assert_unharmed(*tallies)
