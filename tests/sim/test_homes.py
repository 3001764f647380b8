"""Flows that a user keeps on a path, and flows that a failure has displaced."""

import asyncio

import pytest

from controller import timing
from controller.api import reports
from controller.cli.trials import ended
from controller.plan.model import Flow, Update
from controller.update.intent import Options
from tests.live.support import FAST, SLOW, connect, diamond, flowing, move, network, path_of
from tests.sim.lab import Lab, simulated, until, virtual


async def keep(controller, src, dst, path):
    assert (await ended(controller, controller.commands.move(src, dst, path, Options(), keep=True))).state == "done"


@virtual
async def test_a_kept_path_outlives_idleness_and_a_restart_until_it_is_released():
    async with Lab(diamond(5), idle_timeout=2) as lab:
        await keep(lab.controller, "h1", "h2", SLOW)
        await move(lab.controller, "h2", "h1", SLOW[::-1])
        lab.machines[""].crash()
        lab.machines[""].start()
        await asyncio.sleep(6)
        controller = lab.controller
        assert [(row["path"], row["kept"]) for row in reports.flows(controller)] == [(SLOW, True)]
        jobs = [await ended(controller, controller.commands.release("h1", "h2", Options())) for _ in range(2)]
        assert [(job.state, job.message) for job in jobs] == [("done", ""), ("refused", "h1>h2 is not kept")]
        assert await until(lambda: not controller.state.flows, 4) and not controller.state.wishes


@virtual
async def test_flows_return_unharmed_once_a_failed_link_has_been_steady():
    async with simulated(diamond(30)) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        await net.set_link("c", "d", up=False)
        assert await until(lambda: path_of(controller, "h2", "h1") == SLOW[::-1] and not controller.engine.queued, 2)
        await asyncio.sleep(0.5)
        async with flowing(net, [("h1", "h2", 100), ("h2", "h1", 100)]) as tallies:
            await net.set_link("c", "d", up=True)
            assert await until(lambda: controller.ready, 2)
            await asyncio.sleep(2.5)
            assert path_of(controller, "h1", "h2") == SLOW
            assert await until(lambda: path_of(controller, "h1", "h2") == FAST, 2)
        job = controller.history.all()[-1]
        assert (job["kind"], job["state"], job["flows"], sum(tallies).harmed) == ("return", "done", 2, 0)
        assert {row["home"] for row in reports.flows(controller)} == {None} and job["held"]


@virtual
async def test_a_kept_flow_gives_way_to_a_drain_but_not_to_rebalancing():
    async with simulated(diamond(5, mbps=0.2, hosts="adad")) as (net, controller):
        await keep(controller, "h1", "h2", SLOW)
        await keep(controller, "h3", "h4", SLOW)
        async with flowing(net, [("h1", "h2", 20, (958, 958)), ("h3", "h4", 10, (958, 958))], settle=1.5):
            assert (await ended(controller, controller.rebalancer.submit(Options()))).flows == 0
            assert "no longer kept: h3>h4" in (await move(controller, "h3", "h4", SLOW)).message
            await ended(controller, controller.rebalancer.submit(Options()))
        assert (path_of(controller, "h1", "h2"), path_of(controller, "h3", "h4")) == (SLOW, FAST)
        await asyncio.sleep(2.5)
        await ended(controller, controller.commands.drain(["b"], Options()))
        await asyncio.sleep(6)
        assert path_of(controller, "h1", "h2") == FAST
        await ended(controller, controller.commands.undrain(["b"], Options()))
        assert path_of(controller, "h1", "h2") == SLOW


@virtual
async def test_a_flow_returns_only_when_there_is_room():
    async with simulated(diamond(5, mbps=0.2, hosts="adad")) as (net, controller):
        await move(controller, "h1", "h2", FAST)
        await net.set_link("c", "d", up=False)
        assert await until(lambda: path_of(controller, "h1", "h2") == SLOW, 2)
        await net.set_link("c", "d", up=True)
        assert await until(lambda: controller.ready, 2)
        await move(controller, "h3", "h4", FAST)
        async with flowing(net, [("h1", "h2", 18, (958, 958))]):
            async with flowing(net, [("h3", "h4", 18, (958, 958))]):
                await asyncio.sleep(6)
                assert path_of(controller, "h1", "h2") == SLOW
            assert await until(lambda: path_of(controller, "h1", "h2") == FAST, 12)
        assert {job["state"] for job in controller.history.all()} == {"done"}


async def lose_link_as_the_next_intent_is_stored(net, state, a, b):
    """The link fails now, and the controller learns of it at that moment."""

    def lose(key, record):
        del state.on_record["update"]
        state.save_link(state.neighbours[a][b]._replace(up=False))

    state.on_record["update"] = lose
    await net.set_link(a, b, up=False)


@virtual
async def test_a_repair_in_the_middle_of_a_move_does_not_undo_it_later():
    async with simulated(diamond(5)) as (net, controller):
        await move(controller, "h1", "h2", FAST)
        await lose_link_as_the_next_intent_is_stored(net, controller.state, "c", "d")
        assert (await move(controller, "h1", "h2", SLOW)).state == "done"
        assert "repair" in [job["kind"] for job in controller.history.all()]
        await net.set_link("c", "d", up=True)
        await asyncio.sleep(8)
        assert controller.ready and path_of(controller, "h1", "h2") == SLOW


@pytest.mark.parametrize("rolled_back", [False, True])
@virtual
async def test_a_move_that_failed_is_not_made_later_by_a_return(rolled_back):
    """The new path breaks when the flow is on it: in the move, or as a full disk has the move rolled back."""
    async with Lab(diamond(200)) as lab:
        net, controller = lab.net, lab.controller
        await move(controller, "h1", "h2", SLOW)
        moving = asyncio.create_task(move(controller, "h1", "h2", FAST, "two-phase"))
        await asyncio.sleep(0.1)  # the flow has turned, and its marker is on the way
        if rolled_back:
            lab.store.full = True
            await lose_link_as_the_next_intent_is_stored(net, controller.state, "c", "d")
        else:
            await net.set_link("c", "d", up=False)
            controller.state.save_link(controller.state.neighbours["c"]["d"]._replace(up=False))
        job = await moving
        assert job.state == "failed" and ("where they were" if rolled_back else "cannot take") in job.message
        lab.store.full = False
        await net.set_link("c", "d", up=True)
        await asyncio.sleep(8)
        assert controller.ready and path_of(controller, "h1", "h2") == SLOW


@virtual
async def test_a_move_that_fails_after_a_repair_and_a_crash_is_not_made_later_by_a_return():
    async with Lab(diamond(200)) as lab:
        net, controller, machine = lab.net, lab.controller, lab.machines[""]
        await move(controller, "h1", "h2", SLOW)
        job = machine.process.call(controller.commands.move, "h1", "h2", FAST, Options("two-phase"))
        await asyncio.sleep(0.1)  # the flow has turned, and its marker is on the way
        await net.set_link("c", "d", up=False)
        assert await until(lambda: any(job["kind"] == "repair" for job in controller.history.all()), 5, pause=0.0001)
        machine.crash()
        machine.start()
        await asyncio.sleep(3)
        assert (await lab.controller.history.get(job.id)).state == "failed"
        await net.set_link("c", "d", up=True)
        await asyncio.sleep(8)
        assert lab.ready and path_of(lab.controller, "h1", "h2") == SLOW


@virtual
async def test_a_flow_that_cannot_take_its_new_path_does_not_hold_up_the_others():
    """Changes elsewhere in the network are no reason to plan anew."""
    async with simulated(network(["a-b", "b-d", "a-c", "c-d", "b-c"], "adad")) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        await move(controller, "h3", "h4", SLOW)
        update = Update((Flow("f", SLOW, FAST, 1, "h1", "h2"), Flow("g", SLOW, tuple("acbd"), 1, "h3", "h4")))
        await lose_link_as_the_next_intent_is_stored(net, controller.state, "c", "d")
        job = controller.commands.apply(update, Options())
        while not job.over:
            controller.state.changed("b")
            await asyncio.sleep(0.001)
        assert job.message == "a link or switch failed, so h1>h2 cannot take the new path"
        assert path_of(controller, "h3", "h4") == tuple("acbd")


@virtual
async def test_an_update_whose_room_a_failure_took_names_that_first():
    links = [(ends, 10, None) for ends in ("a-b", "b-d", "a-c", "c-d", "a-e", "e-d")]
    async with simulated(network(links, "adad")) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        await move(controller, "h3", "h4", FAST)
        update = Update((Flow("f", SLOW, FAST, 7, "h1", "h2"), Flow("g", FAST, tuple("aed"), 7, "h3", "h4")))
        await lose_link_as_the_next_intent_is_stored(net, controller.state, "e", "d")
        job = await ended(controller, controller.commands.apply(update, Options()))
        assert job.message.startswith("the network changed during the update: the new paths do not fit")


@virtual
async def test_nothing_is_remembered_of_a_flow_that_expires_before_it_can_return():
    async with simulated(diamond(5), idle_timeout=4) as (net, controller):
        await move(controller, "h1", "h2", FAST)
        await net.set_link("c", "d", up=False)
        assert await until(lambda: path_of(controller, "h1", "h2") == SLOW, 2)
        await asyncio.sleep(1.5)
        await net.set_link("c", "d", up=True)
        assert await until(lambda: not controller.state.flows, 6) and controller.history.all()[-1]["kind"] == "repair"
        await asyncio.sleep(timing.STEADY)
        assert not controller.state.wishes and not controller.engine.survey._waiting


@virtual
async def test_a_failed_keep_says_that_the_flow_will_follow():
    async with simulated(diamond(5)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        await lose_link_as_the_next_intent_is_stored(net, controller.state, "c", "d")
        job = await ended(controller, controller.commands.move("h1", "h2", FAST, Options(), keep=True))
        assert job.state == "failed" and job.message.endswith("it is kept there, and moves once that path works")
        await net.set_link("c", "d", up=True)
        assert await until(lambda: path_of(controller, "h1", "h2") == FAST, 8)


@virtual
async def test_a_controller_that_is_stopped_lets_a_return_end():
    async with Lab(diamond(30)) as lab:
        net, controller = lab.net, lab.controller
        await move(controller, "h1", "h2", FAST)
        await net.set_link("c", "d", up=False)
        assert await until(lambda: path_of(controller, "h1", "h2") == SLOW, 2)
        await net.set_link("c", "d", up=True)
        assert await until(lambda: controller.history.all()[-1]["kind"] == "return", 8, pause=0.002)
        await controller.__aexit__()
        assert controller.history.all()[-1]["state"] == "done" and path_of(controller, "h1", "h2") == FAST
