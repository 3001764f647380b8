"""An update's timeline says what really happened, also when that was not what was planned."""

import asyncio
import json

import pytest

from controller.cli.timeline_plot import draw_timeline
from controller.cli.trials import ended
from controller.plan.model import Flow, Update
from controller.update import report
from controller.update.intent import Options
from controller.update.timeline import TIMES
from tests.live.clusters import two_domains
from tests.live.support import FAST, SLOW, diamond, flowing, move, move_class, network, path_of, release
from tests.sim.faults import Fault
from tests.sim.lab import Lab, virtual
from tests.sim.scenario import Scenario
from tests.sim.test_guarantees import swap
from topo.errors import HitlessError
from topo.graph import Link


async def timeline(controller, id):
    return json.loads(json.dumps(controller.history.timeline(await controller.history.get(id))))


@pytest.mark.parametrize(("scheduler", "cause"), [("auto", "h1>h2"), ("fcfu", "step 3")])
@virtual
async def test_a_flow_waits_for_the_one_whose_room_it_needs(scheduler, cause):
    links = [("a-b", None, 50), "b-d", "a-c", "c-d", "a-e", "e-d"]
    flows = Flow("f", SLOW, FAST, 7, "h1", "h2"), Flow("g", "aed", SLOW, 7, "h3", "h4")
    async with Lab(network(links, "adad")) as lab:
        controller = lab.controller
        for flow in flows:
            await move(controller, flow.src, flow.dst, flow.old)
        async with flowing(lab.net, [("h1", "h2", 200)]):
            update = Update(flows, (Link("a", "b", 10),))
            job = await ended(controller, controller.commands.apply(update, Options(scheduler)))
        found = await timeline(controller, job.id)
    [first], [second] = (flow["turns"] for flow in found["flows"])
    assert (first["waited_for"], second["waited_for"][-1]) == ([], cause)
    assert 0 < found["planned"] <= first["began"]
    assert [first[name] for name in TIMES] == sorted(first[name] for name in TIMES)
    assert first["released"] - first["turned"] == pytest.approx(0.05, abs=0.01)  # the old path's delay
    assert first["held"] == job.held == pytest.approx(10, abs=1)
    assert first["released"] <= second["ready"] <= second["turned"] < second["released"] <= found["seconds"]
    assert found["complete"] and found["seconds"] == pytest.approx(job.seconds, abs=1e-5)


@pytest.mark.parametrize("kind", ["failed write", "lost answer", "link"])
@pytest.mark.parametrize("write", [4, 8])
@virtual
async def test_the_last_turn_of_each_flow_says_where_it_is(kind, write):
    world, command = swap()
    async with Scenario(world) as scenario:
        fault = Fault(kind, ("a", "c") if kind == "link" else None, 0.3 if kind == "link" else 3, write)
        episode = await scenario.play(command, [fault])
        controller = scenario.lab.controller
        jobs = controller.history.all()
        lines = [
            await timeline(controller, job["id"]) for job in jobs[[j["id"] for j in jobs].index(episode.answer["id"]) :]
        ]
        places = {controller.state.describe(flow): list(flow.path) for flow in controller.state.flows.values()}
    assert episode.faults and lines[0]["state"] == episode.answer["state"]
    assert sum(flow["held"] for flow in lines[0]["flows"]) == episode.answer["held"]
    assert len(lines[0]["flows"]) == 2
    for flow in lines[0]["flows"]:
        assert all(turn["turned"] or (turn["fault"] and not turn["released"]) for turn in flow["turns"])
        own = [each for line in lines for each in line["flows"] if each["flow"] == flow["flow"]]  # repairs too
        assert places[flow["flow"]] in [(each["turns"] or [{"path": each["old"]}])[-1]["path"] for each in own]


@virtual
async def test_a_roll_back_is_marked(tmp_path):
    world, command = swap()
    async with Scenario(world) as scenario:
        episode = await scenario.play(command, [Fault("failed write", None, write=4)])
        found = await timeline(scenario.lab.controller, episode.answer["id"])
    assert found["state"] == "failed"
    back = [(flow, turn) for flow in found["flows"] for turn in flow["turns"] if turn["back"]]
    assert any("move" in turn["does"] and turn["path"] == flow["old"] != flow["new"] for flow, turn in back)
    draw_timeline(found, tmp_path / "back.svg")
    assert "rolled back" in (tmp_path / "back.svg").read_text()


@virtual
async def test_it_outlives_its_controller_and_admits_what_a_crash_has_lost():
    async with Lab(diamond(200)) as lab:
        controller, machine = lab.controller, lab.machines[""]
        await move(controller, "h1", "h2", FAST)
        first = await move(controller, "h1", "h2", SLOW)
        whole = await timeline(controller, first.id)
        id = machine.process.call(controller.commands.move, "h1", "h2", FAST, Options()).id
        await asyncio.sleep(0.1)
        [[under_way]] = (flow["turns"] for flow in (await timeline(controller, id))["flows"])
        assert under_way["turned"] and under_way["released"] is None
        machine.crash()
        machine.start()
        await asyncio.sleep(5)
        assert await timeline(lab.controller, first.id) == whole
        found = await timeline(lab.controller, id)
    [flow] = found["flows"]
    assert (found["state"], found["complete"], flow["old"], flow["new"]) == ("done", False, [*SLOW], [*FAST])
    assert "is not known" in found["notes"][0]
    assert flow["turns"][0]["turned"] is None and "repeated" in flow["turns"][0]["fault"]


@virtual
async def test_another_controller_has_it_too():
    async with Lab(two_domains()) as lab:
        east, west = (machine.controller for machine in lab.machines.values())
        await move(west, "h1", "h2", SLOW)
        job = await move(west, "h1", "h2", FAST)
        await asyncio.sleep(0.1)
        found = await timeline(east, job.id)
        assert found == await timeline(west, job.id) and found["flows"][0]["turns"][0]["path"] == [*FAST]


@virtual
async def test_a_class_is_split_off_moved_and_rejoined():
    async with Lab(diamond()) as lab:
        controller = lab.controller
        await move(controller, "h1", "h2", SLOW)
        jobs = await move_class(controller, "udp", FAST), await release(controller, "udp")
        flows = [flow for job in jobs for flow in (await timeline(controller, job.id))["flows"]]
        assert path_of(controller, "h1", "h2") == SLOW
    assert [[turn["does"] for turn in flow["turns"]] for flow in flows] == [["split off", "move"], ["move", "rejoin"]]
    assert [(flow["old"], flow["new"]) for flow in flows] == [([*SLOW], [*FAST]), ([*FAST], [*SLOW])]


@virtual
async def test_the_store_keeps_only_so_much(monkeypatch):
    monkeypatch.setattr(report, "TIMELINES", 80)
    async with Lab(diamond(0)) as lab:
        jobs = [await move(lab.controller, "h1", "h2", path) for path in (SLOW, FAST) * 3]
        monkeypatch.setattr(report, "MOST_STORED", 1)
        large, dry = (
            await move(lab.controller, "h1", "h2", SLOW),
            await move(lab.controller, "h1", "h2", FAST, dry_run=True),
        )
        with pytest.raises(HitlessError, match="dry run"):
            await timeline(lab.controller, dry.id)
        await lab.machines[""].stop()
        lab.machines[""].start()
        await asyncio.sleep(1)
        assert (await timeline(lab.controller, jobs[-2].id))["flows"]
        assert (await timeline(lab.controller, large.id))["notes"] == ["only 0 of its 1 flows were stored"]
        with pytest.raises(HitlessError, match="no longer kept"):
            await timeline(lab.controller, jobs[-3].id)
