"""A flow that waits for room has its hold written meanwhile."""

import asyncio

import pytest

from controller.cli.trials import ended
from controller.network.step import Flush, Step
from controller.network.usage import Usage
from controller.plan.model import Flow, Update
from controller.update.holds import HOLDS, HoldPool
from controller.update.intent import Options
from tests.live.support import flowing, network, path_of
from tests.sim import fabric
from tests.sim.lab import Lab, until, virtual
from topo.graph import Link

VIA_B, VIA_C, VIA_E = ("a", "b", "d"), ("a", "c", "d"), ("a", "e", "d")
LINKS = ["a-b", "b-d", "a-c", "c-d", "a-e", "e-d"]
WAITING, LEAVING = ("h1", "h2"), ("h3", "h2")


def three_ways():
    return Lab(network([("a-b", None, 20), *LINKS[1:]], "ada"), audit_interval=600)


async def begin_chain(lab, fails=False):
    """One flow takes the place that the other leaves, after a write to e that takes two seconds."""

    async def slow_once(request):
        lab.net.switches["e"].before_write = None
        await asyncio.sleep(2)
        if fails:
            raise RuntimeError

    controller = lab.controller
    flows = Flow("waiting", VIA_B, VIA_C, 0.7, *WAITING), Flow("leaving", VIA_C, VIA_E, 0.7, *LEAVING)
    at_rest = Update(tuple(Flow(f.name, f.old, f.old, 0, f.src, f.dst) for f in flows))
    assert (await ended(controller, controller.commands.apply(at_rest, Options()))).state == "done"
    await asyncio.sleep(3)
    lab.net.switches["e"].before_write = slow_once
    return controller.commands.apply(Update(flows, tuple(Link(*k.split("-"), 1) for k in LINKS)), Options())


def holds_at_d(lab):
    return fabric.read(lab.net.switches["d"]).holds


@virtual
async def test_the_hold_is_there_before_its_turn_and_read_back_leaves_it(caplog):
    async with three_ways() as lab:
        controller = lab.controller
        job = await begin_chain(lab)
        async with flowing(lab.net, [(*WAITING, 200)], settle=0.1) as tallies:
            controller.state.switches["d"].read_back()
            await asyncio.sleep(1)
            assert (holds_at_d(lab), path_of(controller, *WAITING)) == (2, VIA_B)
            job = await ended(controller, job)
        assert (job.state, path_of(controller, *WAITING), tallies[0].harmed) == ("done", VIA_C, 0) and job.held
        assert holds_at_d(lab) == 0 and "repaired" not in caplog.text


@pytest.mark.parametrize("trouble", ["failed write", "crash"])
@virtual
async def test_a_hold_whose_turn_never_comes_is_removed(trouble):
    async with three_ways() as lab:
        job = await begin_chain(lab, fails=trouble == "failed write")
        assert await until(lambda: holds_at_d(lab) == 2, 0.3)
        if trouble == "crash":
            lab.machines[""].crash()
            lab.machines[""].start()
            await asyncio.sleep(20)
        else:
            assert (await ended(lab.controller, job)).state == "failed"
            await asyncio.sleep(0.1)
        assert holds_at_d(lab) == 0
        assert path_of(lab.controller, *WAITING) == (VIA_C if trouble == "crash" else VIA_B)


@virtual
async def test_waiting_flows_leave_half_the_holds_to_those_that_they_wait_for():
    async with three_ways() as lab:
        pool = HoldPool(lab.controller.state, lab.controller.stats)
        step = Step({}, flushes=(Flush((1, 2), VIA_B, hold=("c", 0)),))
        reservations = [pool.needs(step, VIA_C, Usage()) for _ in range(HOLDS)]
        cells = [each.cells[0] for each in reservations if pool.take_spare(each)]
        assert len(set(cells)) == len(cells) == HOLDS // 2
