"""What no seed draws: full tables, too few holds, and hosts that move, each in the middle of something else."""

import asyncio
from itertools import product

import pytest

from controller.api import reports
from controller.cli.trials import ended
from controller.plan.model import Flow, Update
from controller.update.intent import Options
from tests.live.support import FAST, SLOW, connect, diamond, flowing, move, network, path_of
from tests.live.test_faults import small_pipeline
from tests.sim.lab import Lab, simulated, until, virtual


@virtual
async def test_a_repair_goes_round_a_home_whose_table_has_filled(tmp_path, monkeypatch):
    monkeypatch.setattr("tests.sim.lab.pipeline", lambda _: small_pipeline(tmp_path))
    links = ["a-c", "c-d", "a-b", "b-d", ("a-x", None, 20), "x-d", "c-e", "c-f"]
    async with simulated(network(links, "adefef")) as (net, controller):
        await move(controller, "h1", "h2", FAST)
        await net.set_link("c", "d", up=False)
        assert await until(lambda: path_of(controller, "h1", "h2") == SLOW, 5)
        await connect(net, controller, ("h3", "h4"), ("h5", "h6"))  # these fill c
        await net.set_link("c", "d", up=True)
        await asyncio.sleep(20)
        assert path_of(controller, "h1", "h2") == SLOW
        await net.set_link("a", "b", up=False)
        assert await until(lambda: path_of(controller, "h1", "h2") == ("a", "x", "d"), 3)


@pytest.mark.parametrize("seconds", [0.1, 0.3, 0.5, 0.7])
@virtual
async def test_a_link_fails_while_flows_wait_for_holds(seconds):
    links = [("a-b", None, 200), "b-d", "a-c", "c-d", "b-e", "e-d"]
    async with simulated(network(links, "a" * 12 + "d" * 12)) as (net, controller):
        pairs = list(product(range(1, 13), range(13, 25)))
        flows = (Flow(f"{a}-{b}", SLOW, FAST, 0, f"h{a}", f"h{b}") for a, b in pairs)
        job = controller.commands.apply(Update(tuple(flows)), Options())
        await asyncio.sleep(seconds)
        await net.set_link("b", "d", up=False)
        assert (await ended(controller, job)).state == "done"
        assert {path_of(controller, f"h{a}", f"h{b}") for a, b in pairs} == {FAST}
        async with flowing(net, [("h12", "h24", 50)]) as tallies:
            pass
        assert tallies[0].harmed == 0


@virtual
async def test_a_host_that_moves_under_an_update_is_named_and_leaves_no_home_behind():
    async with Lab(diamond(900, hosts="adb")) as lab:
        await move(lab.controller, "h1", "h2", SLOW)
        async with flowing(lab.net, [("h1", "h2", 100), ("h2", "h1", 100), ("h3", "h1", 100)], 2):
            moving = asyncio.create_task(move(lab.controller, "h1", "h2", FAST))
            await asyncio.sleep(0.1)
            await lab.net.swap_hosts("h2", "h3")
            job = await moving
            await asyncio.sleep(3)
        assert "a host of h1>h2 moved or went meanwhile" in job.message and "in-order" not in job.guarantees
        (row,) = (row for row in reports.flows(lab.controller) if (row["src"], row["dst"]) == ("h1", "h2"))
        assert (row["path"][-1], row["home"]) == ("b", None)
