"""A plan that the caller's own scheduler has made, in a running network."""

import asyncio
from dataclasses import replace

import pytest

from controller.cli.trials import ended
from controller.plan.files import update_from_json
from controller.plan.model import Limit, Plan, Write
from controller.plan.planner import make_plan
from controller.update.intent import Options
from tests.live.support import FAST, SLOW, diamond, flowing, move, move_class, network, path_of
from tests.plan.test_own import example
from tests.sim.lab import Lab, until, virtual
from topo.errors import HitlessError

ASK = Options(own_plan=True)
HEAVY = 90, (958, 958)  # 0.72 Mb/s


async def ask(controller, job):
    """The job that asked, and the manual's plan for it."""
    assert (await ended(controller, job)).state == "planned", job.message
    return job, replace(make_plan(update_from_json(job.details["update"]), example())[0], scheduler="mine")


async def answer(controller, asked, plan, dry_run=False):
    return await ended(controller, controller.engine.answer(asked, plan, dry_run))


@virtual
async def test_it_runs_once_with_the_verifiers_guarantees_and_harms_no_packet():
    async with Lab(diamond()) as lab:
        controller = lab.controller
        await move(controller, "h1", "h2", SLOW)
        async with flowing(lab.net, [("h1", "h2", 200)]) as tallies:
            asked, plan = await ask(controller, controller.commands.drain(["b"], ASK))
            assert (await answer(controller, asked, plan, dry_run=True)).state == "planned"
            assert path_of(controller, "h1", "h2") == SLOW and not controller.state.drains
            job = await answer(controller, asked, replace(plan, guarantees=("waypoints",)))
        assert (job.state, job.scheduler, job.what) == ("done", "mine", "drain b") and job.held
        assert "in-order" in job.guarantees and "waypoints" not in job.guarantees
        assert path_of(controller, "h1", "h2") == FAST and not tallies[0].harmed
        with pytest.raises(HitlessError, match="waits for no plan"):
            await answer(controller, asked, plan)


@virtual
async def test_it_moves_a_class_that_overlaps_another_and_from_cable_to_cable():
    async with Lab(network(["a-b", "b-d", "b-d", "a-c", "c-d"], "ad")) as lab:
        controller, commands = lab.controller, lab.controller.commands
        await move(controller, "h1", "h2", SLOW)
        await move_class(controller, "dscp:46", FAST)
        further = f"b:{next(link.a_port for link in controller.state.all_links() if link.further)}"
        orders = [
            lambda: commands.move("h1", "h2", [further], ASK, match="udp:7000"),
            lambda: commands.release("h1", "h2", ASK, "udp:7000"),
            lambda: commands.move("h1", "h2", [further], ASK),
        ]
        async with flowing(lab.net, [("h1", "h2", 100)]) as tallies:
            for order in orders:
                job = await answer(controller, *await ask(controller, order()))
                assert (job.state, job.scheduler, job.message) == ("done", "mine", "") and job.rounds
        assert controller.state.exits(path_of(controller, "h1", "h2")) == [further] and not tallies[0].harmed
        assert controller.history.timeline(job)["flows"][0]["turns"][-1]["cables"] == [further]


@pytest.mark.parametrize("name", ["mine", "oneshot"])
@virtual
async def test_an_unsafe_plan_is_refused_whatever_it_calls_itself(name):
    async with Lab(diamond()) as lab:
        controller = lab.controller
        await move(controller, "h1", "h2", FAST)
        await ended(controller, controller.commands.drain(["c"], Options()))
        asked, plan = await ask(controller, controller.commands.undrain(["c"], ASK))
        job = await answer(controller, asked, Plan(name, [[write for step in plan.steps for write in step]], 1, ()))
        assert job.state == "refused" and "is not safe" in job.message and "stale" not in job.message
        assert path_of(controller, "h1", "h2") == SLOW and controller.state.drains


@pytest.mark.parametrize("change", ["h1>h2", "a link", "the traffic"])
@virtual
async def test_a_stale_plan_is_refused(change):
    links = [(ends, 1, None) for ends in ("a-b", "b-d", "a-c", "c-d", "a-e", "e-d")]
    async with Lab(network(links, "adad"), shaped=False) as lab:
        controller, other = lab.controller, tuple("aed")
        await move(controller, "h1", "h2", SLOW)
        await move(controller, "h3", "h4", other)
        async with flowing(lab.net, [("h1", "h2", *HEAVY)], settle=3):
            asked, plan = await ask(controller, controller.commands.move("h1", "h2", FAST, ASK))
            there = make_plan(update_from_json(asked.details["update"]), by_way_of_e)[0]
            assert (await answer(controller, asked, there, dry_run=True)).state == "planned"
            if change == "h1>h2":
                await move(controller, "h1", "h2", other)
            elif change == "a link":
                await lab.net.set_link("a", "e", up=False)
            async with flowing(lab.net, [("h3", "h4", *HEAVY)] if change == "the traffic" else [], settle=3):
                before, job = path_of(controller, "h1", "h2"), await answer(controller, asked, there)
        assert job.state == "refused" and f"is stale, since {change}" in job.message
        assert path_of(controller, "h1", "h2") == before and plan.steps


def by_way_of_e(update):
    for old, new in "be", "ec":
        yield from ([Write("h1>h2", at, to)] for at, to in ((new, "d"), ("a", new), (old, None)))


@virtual
async def test_what_is_safe_only_on_paper_is_refused():
    async with Lab(network(["a-b", "b-d", "a-c", "c-d", "a-e", "e-d", "e-d", "e-f"], "adfa")) as lab:
        controller, state = lab.controller, lab.controller.state
        await move(controller, "h1", "h2", SLOW)
        await move(controller, "h3", "h4", tuple("fea"))
        async with flowing(lab.net, [("h3", "h4", 50)], settle=2):
            await lab.net.set_link("e", "f", up=False)
            assert await until(lambda: not state.working("e", "f"), 5)
            cable = str(next(link for link in state.all_links() if link.further).cable("e"))
            for words, step in {
                "does not move": [Limit("h3>h4", None)],
                "is down": [Write("h1>h2", "e", "f")],
                "against the cable's direction": [Write("h1>h2", "d", cable)],
                "through a twice": [Write("h1>h2", "b", "a", 0, 1), Write("h1>h2", "a", "c", 1, 0)],
            }.items():
                asked, plan = await ask(controller, controller.commands.move("h1", "h2", FAST, ASK))
                job = await answer(controller, asked, replace(plan, steps=[step, *plan.steps]))
                assert job.state == "refused" and words in job.message


@pytest.mark.parametrize("trouble", ["crash", "link"])
@virtual
async def test_auto_finishes_one_that_is_interrupted(trouble):
    async with Lab(network([("a-b", None, 200), "b-d", "a-c", "c-d", "a-e", "e-d"], "ad")) as lab:
        controller, machine = lab.controller, lab.machines[""]
        await move(controller, "h1", "h2", SLOW)
        asked, _ = await ask(controller, controller.commands.move("h1", "h2", FAST, ASK))
        id = machine.process.call(controller.engine.answer, asked, Plan("mine", [*by_way_of_e(None)], 2, ()), False).id
        await asyncio.sleep(0.1)
        if trouble == "crash":
            machine.crash()
            machine.start()
        else:
            await lab.net.set_link("a", "e", up=False)
        await asyncio.sleep(10)
        job = await lab.controller.history.get(id)
        assert (job.state, job.scheduler) == ("done", "mine") and "auto planned the rest" in job.message
        assert path_of(lab.controller, "h1", "h2") == FAST
