"""A request to a switch costs far more than a rule, so flows remove their old rules together."""

import asyncio
from collections import Counter
from dataclasses import replace

from finsy.proto import p4r

from bench.updates import reroute_all, torus
from controller.cli.trials import ended
from controller.plan.model import Update
from controller.update.intent import Options
from tests.sim.lab import Lab, virtual


@virtual
async def test_a_switch_gets_few_requests_that_remove_rules():
    topology = torus()
    update = replace(reroute_all(topology, 80, 600, 1.1, seed=0), links=None)
    async with Lab(topology, failover=None, control_delay={"s6": 60}) as lab:
        controller, removals = lab.controller, Counter()
        at_rest = Update(tuple(replace(flow, new=flow.old) for flow in update.flows))
        assert (await ended(controller, controller.operations.apply(at_rest, Options()))).state == "done"
        await asyncio.sleep(1)

        def on_call(address, method, request):
            if method.endswith("Write"):
                removals[address] += any(each.type == p4r.Update.DELETE for each in request.updates)

        lab.control.on_call = on_call
        assert (await ended(controller, controller.operations.apply(update, Options()))).state == "done"
        assert all(flow.settled for flow in controller.state.flows.values())
        assert 0 < removals.total() <= 3 * len(topology.switches)
