"""Several cables between two switches, and links that lose frames."""

import asyncio
from collections import Counter
from dataclasses import replace

import pytest

from controller.api import reports
from controller.api.gauges import Gauges
from controller.cli.trials import ended
from controller.plan.model import Flow, Update
from controller.update.intent import Options
from tests.live.support import connect, flowing, move, network
from tests.sim.lab import Lab, simulated, until, virtual
from topo.errors import InputError
from topo.lab.cables import End
from topo.lab.survey import inventory_of

PAIRS = [("h1", "h3"), ("h2", "h4")]
SIZE = (1000, 1000)  # so that 100 packets a second are 0.83 Mb/s


def doubled(mbps=None, more=()):
    """The cables are at ports 3 and 4 of both switches, and the first is the slower, so a careless move reorders."""
    return network([("a-b", mbps, 30), ("a-b", mbps, 2), *more], "aabb")


def cables(controller):
    return {(row["src"], row["dst"]): row["cables"] for row in reports.flows(controller)}


def cut(lab, port, up=False):
    for switch in "ab":
        lab.rig.wires[End(switch, port)].up = up


def list_no_links(monkeypatch):
    monkeypatch.setattr("tests.sim.lab.inventory_of", lambda *lab: replace(inventory_of(*lab), links=[]))


async def order(controller, verb, *names):
    job = await ended(controller, getattr(controller.commands, verb)(names, Options()))
    assert job.state == "done", job.message
    return job


@virtual
async def test_flows_are_spread_and_each_cable_is_drained_unharmed():
    async with simulated(doubled(1)) as (net, controller):
        await connect(net, controller, *PAIRS)
        spread = {("h1", "h3"): ["a:3"], ("h2", "h4"): ["a:4"], ("h3", "h1"): ["b:3"], ("h4", "h2"): ["b:4"]}
        assert cables(controller) == spread
        assert {row["path"] for row in reports.flows(controller)} == {("a", "b"), ("b", "a")}
        async with flowing(net, [(*pair, 45, SIZE) for pair in spread], settle=2) as tallies:
            for name, other in ("a:3", 4), ("b:4", 3):
                job = await order(controller, "drain", name)
                assert job.flows == 2 and {"in-order", "congestion-free"} <= set(job.guarantees)
                assert Counter(port for (port,) in cables(controller).values()) == {f"a:{other}": 2, f"b:{other}": 2}
                assert [row["a_port"] for row in reports.links(controller) if not row["drained"]] == [other]
                refused = await ended(controller, controller.commands.drain([f"a:{other}"], Options()))
                assert refused.state == "refused" and "would cut off" in refused.message
                await order(controller, "undrain", name)
                assert cables(controller) == spread
        assert sum(tallies).harmed == 0 and sum(job["held"] for job in controller.history.all())


@virtual
async def test_the_plan_minds_the_capacity_of_each_cable():
    async with simulated(doubled(1)) as (net, controller):
        await connect(net, controller, *PAIRS)
        async with flowing(net, [(*pair, 100, SIZE) for pair in PAIRS], settle=3) as tallies:
            assert [round(row["a_to_b_mbps"], 1) for row in reports.links(controller)] == [0.8, 0.8]
            for job in (
                controller.commands.drain(["a:4"], Options()),
                controller.commands.move("h1", "h3", ["a:4"], Options()),
            ):
                assert (await ended(controller, job)).state == "refused" and "--allow-congestion" in job.message
            assert "link a:4->b:4 would carry" in job.message
            assert (await move(controller, "h1", "h3", ["a", "b"])).flows == 0
        assert sum(tallies).harmed == 0


@virtual
async def test_a_rebalance_spreads_the_load_in_both_directions():
    async with simulated(doubled(1)) as (net, controller):
        streams = [*PAIRS, *(pair[::-1] for pair in PAIRS)]
        for src, dst in streams:
            await move(controller, src, dst, ["a:3" if src < dst else "b:3"])
        async with flowing(net, [(*pair, 50, SIZE) for pair in streams], settle=3) as tallies:
            job = await ended(controller, controller.rebalancer.submit(Options()))
        assert (job.state, job.flows, sum(tallies).harmed) == ("done", 2, 0)
        assert sorted(port for (port,) in cables(controller).values()) == ["a:3", "a:4", "b:3", "b:4"]


@pytest.mark.parametrize("port", [3, 4])
@virtual
async def test_a_cable_fails_over_to_the_other_and_its_flows_come_back(port):
    async with Lab(doubled(more=["a-c", "c-b"])) as lab:
        controller = lab.controller
        for (src, dst), own in zip(PAIRS, (3, 4), strict=True):
            await move(controller, src, dst, [f"a:{own}"])
        async with flowing(lab.net, [(*pair, 100, SIZE) for pair in PAIRS], settle=2) as tallies:
            assert [row["bypass_cables"] for row in reports.links(controller)[:2]] == [["a:4"], ["a:3"]]
            cut(lab, port)
            await asyncio.sleep(3)
            assert [cables(controller)[pair] for pair in PAIRS] == [[f"a:{7 - port}"]] * 2
            assert {row["a_port"]: row["failovers"] for row in reports.links(controller) if row["state"] == "down"} == {
                port: 1
            }
            cut(lab, port, up=True)
            assert await until(lambda: [cables(controller)[pair] for pair in PAIRS] == [["a:3"], ["a:4"]], 10)
        assert 0 < tallies[port - 3].lost == sum(tallies).harmed < 50  # a few trips by the other cable


@virtual
async def test_the_names_of_two_switches_stand_for_all_their_cables():
    async with simulated(doubled(more=[("a-c", None, 20), "c-b"])) as (net, controller):
        await connect(net, controller, *PAIRS)

        def lengths():
            return {len(row["path"]) for row in reports.flows(controller)}

        await order(controller, "drain", "a", "b")
        assert lengths() == {3}
        await order(controller, "undrain", "a", "b")
        assert lengths() == {2}
        await asyncio.sleep(2)
        await net.set_link("a", "b", up=False)
        assert await until(lambda: lengths() == {3}, 3) and await net.pingall() == []


@pytest.mark.parametrize("scheduler", ["auto", "two-phase", "cscu", "fcfu", "reverse", "dsrsu", "optimal", "oneshot"])
@virtual
async def test_a_flow_that_comes_to_cross_a_further_cable_backwards(scheduler):
    async with simulated(network(["a-b", "a-b", "s-a", "s-b", "a-t", "b-t", "s-t", "s-t"], "st")) as (net, controller):
        await move(controller, "h1", "h2", ["s", "a:2", "b", "t"])
        async with flowing(net, [("h1", "h2", 300)]) as tallies:
            for new, expected in (("s", "b:2", "a", "t"), "b:2"), (("s:5", "t"), "s:5"):
                update = Update((Flow("f", reports.flows(controller)[0]["path"], new),))
                job = await ended(controller, controller.commands.apply(update, Options(scheduler)))
                assert (job.state, cables(controller)["h1", "h2"]) == ("done", [expected]), job.message
        assert sum(tallies).lost == 0 or scheduler == "oneshot"
        assert all(flow.settled for flow in controller.state.flows.values())


@virtual
async def test_a_cable_that_is_found_later_moves_no_flow_and_a_restart_keeps_the_cables(monkeypatch):
    lab = Lab(doubled())
    cut(lab, 3)
    list_no_links(monkeypatch)
    async with lab:
        await connect(lab.net, lab.controller, PAIRS[0])
        cut(lab, 3, up=True)
        assert await until(lambda: len(reports.links(lab.controller)) == 2, 10)
        await connect(lab.net, lab.controller, PAIRS[1])
        for _ in range(2):
            assert [cables(lab.controller)[pair] for pair in PAIRS] == [["a:4"], ["a:3"]]
            await asyncio.sleep(1)
            lab.machines[""].crash()
            lab.machines[""].start()
            assert await until(lambda: lab.ready, 10)


@virtual
async def test_a_cable_that_is_not_there_is_named():
    async with simulated(doubled(more=["a-c", "c-b"])) as (_, controller):
        commands = controller.commands
        for ask, words in [
            (lambda: commands.drain(["a:9"], Options()), "a has no link at port 9; it has links at 3, 4, 5"),
            (lambda: commands.drain(["a:3", "b:4"], Options()), "are not the ends of one cable"),
            (lambda: commands.drain(["a:3", "c"], Options()), "are not the ends of one cable"),
            (lambda: commands.move("h1", "h3", ["a:5"], Options()), "port 5 of a leads to c, not to b"),
            (lambda: commands.move("h1", "h3", ["a", "b:3"], Options()), "but the path ends at b"),
        ]:
            with pytest.raises(InputError, match=words):
                ask()


def lossy(percent):
    topology = network([("a-b", None, 5), "b-d", "a-c", "c-d"], "ad")
    topology.links[0] = replace(topology.links[0], loss=percent, jitter_ms=2)
    return topology


@pytest.mark.parametrize(("percent", "listed"), [(10, True), (50, True), (20, False)])
@virtual
async def test_a_lossy_link_is_measured_and_does_not_flap(percent, listed, caplog, monkeypatch):
    if not listed:
        list_no_links(monkeypatch)
    async with Lab(lossy(percent)) as lab:
        controller = lab.controller
        await move(controller, "h1", "h2", ["b"])
        async with flowing(lab.net, [("h1", "h2", 20)]):
            await asyncio.sleep(20)
        first, *others = (row["loss"] for row in reports.links(controller))
        assert first == pytest.approx(percent, rel=0.35) and others == [0, 0, 0]
        (family,) = (each for each in Gauges(controller).collect() if each.name == "hitless_link_loss_ratio")
        assert max(sample.value for sample in family.samples) == first / 100
        assert "is down" not in caplog.text
        await lab.net.set_link("a", "b", up=False)
        assert await until(lambda: reports.links(controller)[0]["state"] == "down", 1.5)


@virtual
async def test_a_flow_leaves_a_link_that_loses_its_markers_in_order():
    async with simulated(lossy(60)) as (net, controller):
        await move(controller, "h1", "h2", ["c"])
        async with flowing(net, [("h1", "h2", 100)]) as tallies:
            for _ in range(10):
                jobs = [await move(controller, "h1", "h2", [via]) for via in "bc"]
                assert all("in-order" in job.guarantees and job.seconds < 0.5 for job in jobs)
        assert tallies[0].lost == tallies[0].harmed > 0
