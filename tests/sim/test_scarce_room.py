"""What no seed draws: full tables, too few holds, and hosts that move, each in the middle of something else."""

import asyncio
from dataclasses import replace
from itertools import groupby, product

from controller.api import reports
from controller.cli.trials import ended
from controller.network import rules
from controller.plan.model import Flow, Update
from controller.update.intent import Options
from tests.live.support import FAST, SLOW, connect, diamond, flowing, key, move, network, path_of
from tests.live.test_faults import small_pipeline
from tests.sim.lab import Lab, simulated, until, virtual


@virtual
async def test_a_drain_goes_round_a_home_whose_table_has_filled(tmp_path, monkeypatch):
    monkeypatch.setattr("tests.sim.lab.pipeline", lambda _: small_pipeline(tmp_path))
    links = ["a-c", "c-d", "a-b", "b-d", ("a-x", None, 20), "x-d", "c-e", "c-f"]
    async with simulated(network(links, "adefef")) as (net, controller):
        await move(controller, "h1", "h2", FAST)
        await net.set_link("c", "d", up=False)
        assert await until(lambda: path_of(controller, "h1", "h2") == SLOW, 5)
        await connect(net, controller, ("h3", "h4"), ("h5", "h6"))  # these fill c
        await net.set_link("c", "d", up=True)
        await asyncio.sleep(6)
        assert path_of(controller, "h1", "h2") == SLOW
        assert (await ended(controller, controller.commands.drain(["b"], Options()))).state == "done"
        assert path_of(controller, "h1", "h2") == ("a", "x", "d")


@virtual
async def test_a_flow_is_repaired_while_it_waits_for_a_hold():
    """64 flows take all of d's holds for 0.9 s. Meanwhile the first link of the flow that comes after them fails."""
    links = [
        ("a-b", None, 900),
        "b-d",
        "a-c",
        "c-d",
        ("s-m", None, 100),
        ("s-t", None, 150),
        "t-m",
        "m-d",
        "m-n",
        "n-d",
    ]
    async with simulated(network(links, "a" * 8 + "d" * 8 + "s"), failover=None) as (net, controller):
        flows = [Flow(f"{a}-{b}", SLOW, FAST, 0, f"h{a}", f"h{b}") for a, b in product(range(1, 9), range(9, 17))]
        flows.append(Flow("last", tuple("smd"), tuple("smnd"), 0, "h17", "h9"))
        await ended(
            controller, controller.commands.apply(Update(tuple(replace(f, new=f.old) for f in flows)), Options())
        )
        await asyncio.sleep(1.9)
        ports, switch = [], controller.state.switches["s"].reconciler
        route = rules.route_key(key("h17", "h9"), 0)
        job = controller.commands.apply(Update(tuple(flows)), Options())
        await asyncio.sleep(0.1)
        await net.set_link("s", "m", up=False)
        while not job.over:
            ports.append(switch.installed[route][1][0])  # of a fork, the old one
            await asyncio.sleep(0.005)
        assert path_of(controller, "h17", "h9") == tuple("stmd")
        assert len(list(groupby(ports))) <= 2, "it was turned back onto the dead link"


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
