"""The simulation's own tools."""

import asyncio

from tests.live.support import FAST, SLOW, diamond, flowing, move, path_of
from tests.sim.lab import simulated, virtual
from tests.sim.loop import Process, now


@virtual
async def test_a_flow_moves_under_traffic_with_no_socket(monkeypatch):
    monkeypatch.setattr("socket.socket", None)
    async with simulated(diamond(50)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        assert 0.05 < await net.ping("h1", "h2") < 0.2
        async with flowing(net, [("h1", "h2", 1000)]) as tallies:
            job = await move(controller, "h1", "h2", FAST)
        assert (job.state, path_of(controller, "h1", "h2"), tallies[0].harmed) == ("done", FAST, 0)
        assert 50 <= job.held < 75


@virtual
async def test_a_frozen_process_runs_nothing_until_it_is_thawed():
    events, process, start = [], Process(), now()

    async def work():
        try:
            for step in range(5):
                events.append(step)
                await asyncio.sleep(1)
        finally:
            events.append("finally")

    task = process.call(asyncio.create_task, work())
    process.after_turns(3, process.freeze)  # its start, a timer, and the step which that wakes
    await asyncio.sleep(600)
    task.cancel()
    await asyncio.sleep(600)
    assert events == [0, 1] and round(now() - start) == 1200
    process.thaw()
    await asyncio.sleep(0.1)
    assert events == [0, 1, "finally"]
