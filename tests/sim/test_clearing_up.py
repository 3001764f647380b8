"""A request to a switch costs far more than a rule, so flows remove their old rules together."""

import asyncio
from collections import Counter
from dataclasses import replace

from finsy.proto import p4r

from bench.updates import reroute_all, torus
from controller.cli.trials import ended
from controller.plan.model import Flow, Update
from controller.update.intent import Options
from tests.live.support import flowing, network, path_of
from tests.sim.lab import Lab, virtual


@virtual
async def test_a_switch_gets_few_requests_that_remove_rules():
    topology = torus()
    update = replace(reroute_all(topology, 80, 600, 1.1, seed=0), links=None)
    async with Lab(topology, failover=None, control_delay={"s6": 60}) as lab:
        controller, removals = lab.controller, Counter()
        at_rest = Update(tuple(replace(flow, new=flow.old) for flow in update.flows))
        assert (await ended(controller, controller.commands.apply(at_rest, Options()))).state == "done"
        await asyncio.sleep(1)

        def on_call(address, method, request):
            if method.endswith("Write"):
                removals[address] += any(each.type == p4r.Update.DELETE for each in request.updates)

        lab.control.on_call = on_call
        assert (await ended(controller, controller.commands.apply(update, Options()))).state == "done"
        assert all(flow.settled for flow in controller.state.flows.values())
        assert 0 < removals.total() <= 3 * len(topology.switches)


@virtual
async def test_a_flow_that_only_waits_to_clear_up_is_repaired_while_another_still_moves():
    links = [("a-b", None, 400), ("b-d", None, 400), "a-c", "c-d", "a-e", "e-d"]
    slow = Flow("slow", tuple("abd"), tuple("acd"), 0, "h1", "h2")
    quick = Flow("quick", tuple("acd"), tuple("aed"), 0, "h3", "h2")
    back = Flow("back", tuple("dea"), tuple("dea"), 0, "h2", "h3")  # so that a-e has a bypass, and is watched
    async with Lab(network(links, "ada")) as lab:
        controller = lab.controller
        at_rest = Update(tuple(replace(flow, new=flow.old) for flow in (slow, quick, back)))
        assert (await ended(controller, controller.commands.apply(at_rest, Options()))).state == "done"
        await asyncio.sleep(10)
        async with flowing(lab.net, [("h3", "h2", 500)]):
            job = controller.commands.apply(Update((slow, quick)), Options())
            await asyncio.sleep(0.1)
            await lab.net.set_link("a", "e", up=False)
            await asyncio.sleep(0.3)
            repaired = sum(each["flows"] for each in controller.history.all() if each["kind"] == "repair")
            assert (repaired, path_of(controller, "h3", "h2"), job.over) == (2, quick.old, False)
            await ended(controller, job)
