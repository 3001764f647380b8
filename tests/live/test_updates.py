"""Flows move under numbered traffic."""

import asyncio
import itertools
import random

import networkx as nx
import pytest

from controller.api import reports
from controller.cli.trials import ended
from controller.network.usage import Usage
from controller.plan.model import Flow, Update
from controller.plan.planner import scheduler_names
from controller.update.intent import Options
from tests.live.support import (
    FAST,
    SLOW,
    assert_clean,
    connect,
    diamond,
    flowing,
    key,
    lab,
    move,
    network,
    path_of,
    throttle,
    until,
    wired,
)
from tests.overload import LOSS_OR_TIME, assert_unharmed
from tests.sim.lab import simulated, virtual
from topo.errors import InputError
from topo.lab import Stream


async def test_a_move_to_a_path_50_ms_shorter_harms_nothing_and_oneshot_does_harm(backend, full):
    rate = 3000 if backend == "bmv2" and full else 1000
    topology = network([("a-b", None, 25), ("b-d", None, 25), "a-c", "c-d"], "ad")
    async with lab(topology, backend) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with flowing(net, [("h1", "h2", rate)]) as tallies:
            for _ in range(20 if full else 3):
                job = await move(controller, "h1", "h2", FAST)
                assert (job.state, job.message, job.rounds) == ("done", "", 1)
                assert "in-order" in job.guarantees
                assert job.held > 5, LOSS_OR_TIME
                await asyncio.sleep(0.1)
                await move(controller, "h1", "h2", SLOW)
                await asyncio.sleep(0.2)
        assert_unharmed(*tallies)
        await assert_clean(net, controller)
        async with flowing(net, [("h1", "h2", rate)]) as tallies:
            assert (await move(controller, "h1", "h2", FAST, "oneshot")).held == 0
        # Which of the two it is depends on whose write lands first.
        assert tallies[0].lost + tallies[0].reordered > 0, LOSS_OR_TIME
        await assert_clean(net, controller)


async def test_every_segment_gets_its_own_hold(switch):
    links = [("a-b", None, 30), "b-d", "a-c", "c-d", ("d-e", None, 30), "e-g", "d-g"]
    async with lab(network(links, "ag"), switch) as (net, controller):
        await move(controller, "h1", "h2", "abdeg")
        async with flowing(net, [("h1", "h2", 500)]) as tallies:
            job = await move(controller, "h1", "h2", "acdg")
        assert (job.state, job.rounds) == ("done", 1)
        assert_unharmed(*tallies)


def delay_writes(net, rng):
    async def dawdle(request):
        await asyncio.sleep(rng.choice([0, 0, 0.002, 0.02]))

    for softswitch in net.switches.values():
        softswitch.before_write = dawdle


@pytest.mark.parametrize("scheduler", [name for name in scheduler_names() if name != "oneshot"])
async def test_random_plans_keep_their_guarantees_under_random_write_delays(scheduler, full):
    rng, names = random.Random(scheduler), "abcdef"
    graph = nx.complete_graph(names)
    topology = network([(f"{a}-{b}", None, rng.choice([1, 3, 12])) for a, b in graph.edges], names)
    pairs = [("h1", "h6"), ("h2", "h5"), ("h6", "h3")]
    choices = {p: list(nx.all_simple_paths(graph, *(names[int(h[1]) - 1] for h in p))) for p in pairs}
    async with lab(topology, "memory") as (net, controller):
        await connect(net, controller, *pairs)
        delay_writes(net, rng)
        for _ in range(15 if full else 2):
            flows = [Flow(a + b, path_of(controller, a, b), tuple(rng.choice(choices[a, b]))) for a, b in pairs]
            options = Options(scheduler, per_packet=scheduler == "auto" and rng.random() < 0.5)
            async with flowing(net, [(*pair, 200, (32, 300)) for pair in pairs], settle=0.05) as tallies:
                job = await ended(controller, controller.commands.apply(Update(tuple(flows)), options))
            tally = sum(tallies)
            assert (job.state, tally.doubled, tally.changed) == ("done", 0, 0), (job, flows)
            assert tally.lost == 0, LOSS_OR_TIME
            assert tally.reordered == 0 or "in-order" not in job.guarantees, (job, flows)
            assert [path_of(controller, *pair) for pair in pairs] == [flow.new for flow in flows]
        await assert_clean(net, controller)


async def test_draining_and_undraining_a_busy_switch_harms_nothing(switch):
    topology = wired("torus:3x3")
    topology = network(
        [(f"{k.a}-{k.b}", None, 1 if "s5" in (k.a, k.b) else 8) for k in topology.links], topology.switches
    )
    async with lab(topology, switch) as (net, controller):
        pairs = list(itertools.permutations([f"h{n}" for n in range(1, 10)], 2))
        await connect(net, controller, *(pair for pair in pairs if pair != ("h2", "h4") != pair[::-1]))
        before = {row["src"] + row["dst"]: row["path"] for row in reports.flows(controller)}
        assert sum("s5" in path[1:-1] for path in before.values()) > 10
        async with flowing(net, [(*pair, 10) for pair in pairs if "".join(pair) in before]) as tallies:
            dry = await ended(controller, controller.commands.drain(["s5"], Options(dry_run=True)))
            assert (dry.state, controller.state.drains) == ("planned", {})
            job = await ended(controller, controller.commands.drain(["s5"], Options()))
            assert (job.state, job.flows) == ("done", dry.flows)
            await connect(net, controller, ("h2", "h4"))
            assert not any("s5" in row["path"][1:-1] for row in reports.flows(controller))
            assert "drained" in (await move(controller, "h2", "h4", ["s5"])).message
            assert (await ended(controller, controller.commands.undrain(["s5"], Options()))).state == "done"
        assert_unharmed(*tallies)
        assert before.items() <= {row["src"] + row["dst"]: row["path"] for row in reports.flows(controller)}.items()
        await assert_clean(net, controller)


@virtual
async def test_a_drain_that_would_cut_hosts_off_names_them():
    async with simulated(network(["a-b", "b-c", "c-a", "c-d", "d-e"], "abde")) as (_, controller):
        for place, message in [
            (["d", "e"], "draining the link d-e would cut off h4 from h1, h2, h3"),
            (["c"], "draining c would cut off h1, h2 from h3, h4"),
        ]:
            job = await ended(controller, controller.commands.drain(place, Options()))
            assert (job.state, job.message, controller.state.drains) == ("refused", message, {})
        with pytest.raises(InputError, match="no link between a and e"):
            controller.commands.drain(["a", "e"], Options())


async def test_a_swap_throttles_for_a_while_and_a_congesting_plan_is_not_run(switch):
    async with lab(diamond(0, mbps=10, hosts="adad"), switch) as (net, controller):
        swap = Update((Flow("f", SLOW, FAST, 7, "h1", "h2"), Flow("g", FAST, SLOW, 7, "h3", "h4")))
        job = await ended(controller, controller.commands.apply(swap, Options("two-phase")))
        assert (job.state, job.writes) == ("refused", 0) and "not safe" in job.message
        job = await ended(controller, controller.commands.apply(swap, Options()))
        assert job.state == "done" and any("limit_mbps" in w for step in job.details["plan"]["steps"] for w in step)
        await assert_clean(net, controller)


async def test_a_limit_drops_what_is_over_it(switch):
    async with lab(diamond(0), switch) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        flow, received = controller.state.flows[key("h1", "h2")], []
        for limit in (0.8, None):
            await throttle(controller, flow, limit)
            async with flowing(net, [("h1", "h2", 400, (958, 958))], settle=0.4) as tallies:
                pass
            received.append(tallies[0].received / tallies[0].sent)
        assert 0.15 < received[0] < 0.5 and received[1] == 1, LOSS_OR_TIME


@virtual
async def test_updates_queue_while_new_flows_are_still_set_up():
    async with simulated(diamond(20, hosts="adbc")) as (net, controller):
        await move(controller, "h1", "h2", FAST)
        go_on = asyncio.Event()

        async def wait(request):
            await go_on.wait()

        net.switches["a"].before_write = wait
        jobs = [controller.commands.move("h1", "h2", path, Options()) for path in (SLOW, FAST)]
        await until(lambda: jobs[0].state == "running")
        await connect(net, controller, ("h3", "h4"))
        assert [job.state for job in jobs] == ["running", "queued"] and path_of(controller, "h3", "h4")
        go_on.set()
        assert [(await ended(controller, job)).flows for job in jobs] == [1, 1]
        assert path_of(controller, "h1", "h2") == FAST


@virtual
async def test_a_flow_too_fast_to_park_is_refused():
    async with simulated(diamond(50)) as (_, controller):
        await move(controller, "h1", "h2", SLOW)
        controller.stats.measured = lambda key: Usage(0, 0, 20_000, 20, 20, 19)
        job = await move(controller, "h1", "h2", FAST)
        assert job.state == "refused" and "d would have to park" in job.message


def overloaded():
    """Two flows of 1.6 Mb/s on links of 2, both on the quicker path."""
    return diamond(5, mbps=2, hosts="adad"), [("h1", "h2", 200, (958, 958)), ("h3", "h4", 200, (958, 958))]


async def test_rebalancing_ends_the_loss_on_an_overloaded_link(switch):
    topology, streams = overloaded()
    async with lab(topology, switch) as (net, controller):
        await connect(net, controller, ("h1", "h2"), ("h3", "h4"))
        traffic = await net.start_traffic([Stream(*stream) for stream in streams])
        await until(traffic.peek, lambda tallies: sum(tallies).lost > 0, seconds=40)
        job = await ended(controller, controller.rebalancer.submit(Options()))
        assert job.details["peak_before"] > 1 > job.details["peak_after"], LOSS_OR_TIME  # these are measured rates
        assert (job.state, job.flows) == ("done", 1)
        assert {path_of(controller, "h1", "h2"), path_of(controller, "h3", "h4")} == {SLOW, FAST}
        await asyncio.sleep(1)
        lost = sum(await traffic.peek()).lost
        await asyncio.sleep(1)
        assert sum(await traffic.stop()).lost == lost, LOSS_OR_TIME


@virtual
async def test_unasked_rebalancing_acts_once_and_leaves_steady_traffic_alone(monkeypatch):
    monkeypatch.setattr("controller.timing.REBALANCE_REST", 0)
    topology, streams = overloaded()
    async with simulated(topology, rebalance_above=0.5, poll_interval=0.25) as (net, controller):
        await connect(net, controller, ("h1", "h2"), ("h3", "h4"))
        async with flowing(net, streams):
            await until(lambda: path_of(controller, "h1", "h2") != path_of(controller, "h3", "h4"))
            await asyncio.sleep(2.5)
        assert sum(job["flows"] for job in controller.history.all()) == 1
