"""Reports stay true, and flows end in the right place, where two features meet."""

import asyncio
import contextlib
from itertools import permutations, product

import pytest

from controller.api import reports
from controller.cli.trials import ended
from controller.plan.model import Flow, Update
from controller.update.intent import Options
from tests.live import numbered
from tests.live.numbered import unharmed
from tests.live.support import FAST, SLOW, connect, diamond, flowing, move, move_class, network, path_of, release
from tests.sim.lab import Lab, simulated, until, virtual

FOUR_WAYS = [f"a-{middle}" for middle in "bcef"] + [f"{middle}-d" for middle in "bcef"]
BOTH = "voice udp 7000"  # of the classes udp:7000 and dscp:46


@pytest.fixture(autouse=True)
def frames_of_two_classes(monkeypatch):
    frame = numbered.KINDS["voice"].copy()
    frame.payload.dport = 7000
    monkeypatch.setitem(numbered.KINDS, BOTH, frame)


async def command(controller, verb, *place):
    return await ended(controller, getattr(controller.commands, verb)(place, Options()))


async def keep(controller, through, via=None):
    job = await ended(controller, controller.commands.move("h1", "h2", via, Options(), keep=True, through=through))
    assert job.state == "done"


def flows_of_h1(controller):
    return {row["match"]: row for row in reports.flows(controller) if row["src"] == "h1"}


def bypass_of(controller, a, b):
    return next(row["bypass"] for row in reports.links(controller) if {row["a"], row["b"]} == {a, b})


# Drains and bypasses


@virtual
async def test_a_drain_is_refused_while_a_bypass_in_use_crosses_the_switch():
    async with simulated(network(["a-w", "w-d", "a-x", "x-d", "a-y", "y-d"], "ad")) as (net, controller):
        await keep(controller, "w")
        async with flowing(net, [("h1", "h2", 300)], settle=1):
            await net.set_link("a", "w", up=False)
        used = bypass_of(controller, "a", "w")[1]
        job = await command(controller, "drain", used)
        assert job.state == "refused" and f"h1>h2 crosses {used} on a bypass" in job.message
        assert (await command(controller, "drain", *{"x", "y"} - {used})).state == "done"


@virtual
async def test_a_drain_ends_only_when_no_link_can_turn_onto_the_switch():
    async with simulated(network(["a-d", "a-b", "b-d", ("a-c", None, 5), "c-d"], "ad")) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        assert await until(lambda: bypass_of(controller, "a", "d") == SLOW, 2)
        assert (await command(controller, "drain", "b")).state == "done"
        assert bypass_of(controller, "a", "d") == FAST
        await net.stop_switch("b")
        async with flowing(net, [("h1", "h2", 1000)]) as tallies:
            await net.set_link("a", "d", up=False)
        assert tallies[0].harmed < 60


# Homes


@pytest.mark.parametrize("order", ["bce", "bec", "cbe", "ceb", "ebc", "ecb"])
@pytest.mark.parametrize("failed", ["", "b", "c"])
@virtual
async def test_the_order_in_which_drains_and_failures_go_does_not_matter(order, failed):
    async with simulated(network(FOUR_WAYS, "ad")) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        for switch in "bce":
            if switch == failed:
                await net.set_link("a", switch, up=False)
                await asyncio.sleep(2)
            else:
                await command(controller, "drain", switch)
        assert path_of(controller, "h1", "h2") == ("a", "f", "d") and flows_of_h1(controller)[None]["home"] == SLOW
        for switch in order:
            await (net.set_link("a", switch, up=True) if switch == failed else command(controller, "undrain", switch))
        assert await until(lambda: path_of(controller, "h1", "h2") == SLOW, 6 if failed == "b" else 0)
        await asyncio.sleep(10)
        assert path_of(controller, "h1", "h2") == SLOW and flows_of_h1(controller)[None]["home"] is None


@virtual
async def test_undrain_leaves_a_flow_where_its_user_has_put_it_since():
    async with simulated(network(FOUR_WAYS, "ad")) as (_, controller):
        await move(controller, "h1", "h2", SLOW)
        await command(controller, "drain", "b")
        await move(controller, "h1", "h2", "f")
        assert (await command(controller, "undrain", "b")).flows == 0
        await asyncio.sleep(10)
        assert path_of(controller, "h1", "h2") == ("a", "f", "d")


@virtual
async def test_a_link_that_is_undrained_while_it_is_down_gets_its_flows_when_it_is_back():
    async with simulated(diamond(0)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        await command(controller, "drain", "a", "b")
        await net.set_link("a", "b", up=False)
        await asyncio.sleep(3)
        assert (await command(controller, "undrain", "a", "b")).state == "done"
        await net.set_link("a", "b", up=True)
        assert await until(lambda: path_of(controller, "h1", "h2") == SLOW, 6)


@virtual
async def test_two_flows_that_have_each_others_homes_both_return():
    async with simulated(network([(link, 0.2, None) for link in FOUR_WAYS[:3] + FOUR_WAYS[4:7]], "adad")) as (net, ctl):
        await move(ctl, "h1", "h2", SLOW)
        await move(ctl, "h3", "h4", FAST)
        async with flowing(net, [(*pair, 18, (958, 958)) for pair in (("h1", "h2"), ("h3", "h4"))], 2) as tallies:
            state = ctl.state
            async with state.store.exclusive():
                flows = [flow for flow in state.flows.values() if flow.src.switch == "a"]
                for flow, other in permutations(flows):
                    state.save(("home", str(list(flow.key))), {"path": other.path, "kept": False})
            assert await until(lambda: (path_of(ctl, "h1", "h2"), path_of(ctl, "h3", "h4")) == (FAST, SLOW), 8)
        assert sum(tallies).harmed == 0


# Classes


@contextlib.asynccontextmanager
async def wide_and_narrow(narrow):
    """SLOW is wide and FAST narrow. The flow that is named has FAST, and the other of the pair and dscp:46 SLOW."""
    links = [("a-b", 10, 1), ("b-d", 10, 1), ("a-c", 0.1, 1), ("c-d", 0.1, 1)]
    async with Lab(network(links, "ad")) as lab:
        controller = lab.controller
        await move(controller, "h1", "h2", FAST if narrow == "pair" else SLOW)
        await move_class(controller, "dscp:46", SLOW if narrow == "pair" else FAST)
        yield lab, lab.net, controller


@virtual
async def test_a_class_is_not_released_into_one_whose_path_has_no_room():
    async with wide_and_narrow("dscp:46") as (_, net, controller):
        await move_class(controller, "udp:7000", SLOW)
        async with unharmed(net, "h1", "h2", [BOTH], pps=500, settle=1.5):  # 0.22 Mb/s
            job = await release(controller, "udp:7000")
        assert job.state == "refused" and "udp:7000+dscp:46" in job.message and "--allow-congestion" in job.message
        assert flows_of_h1(controller).keys() == {None, "dscp:46", "udp:7000"}
        async with unharmed(net, "h1", "h2", ["udp 7000"], pps=500, settle=1.5):  # none of this is dscp:46
            job = await release(controller, "udp:7000")
        assert job.state == "done" and {"in-order", "congestion-free"} <= set(job.guarantees)


@virtual
async def test_a_new_class_takes_no_traffic_over_its_pairs_narrow_path():
    async with wide_and_narrow("pair") as (lab, net, controller):
        frames = []
        async with unharmed(net, "h1", "h2", [BOTH], pps=500, settle=1.5):
            cable = next(cable for cable in lab.rig.cables if {cable.a.node, cable.b.node} == {"c", "d"})
            lab.rig.wires[cable.a].watch = lab.rig.wires[cable.b].watch = frames.append
            job = await move_class(controller, "udp:7000", SLOW)
        assert job.state == "done" and "congestion-free" in job.guarantees
        assert frames and not any(numbered.MAGIC in frame for frame in frames)


@virtual
async def test_a_class_starts_with_its_pairs_waypoints():
    async with simulated(network(["a-w", "w-d", "a-c", "c-d"], "ad")) as (net, controller):
        await keep(controller, "w")
        await move_class(controller, "tcp", "w")
        job = await move_class(controller, "udp", FAST)
        assert job.message == "it is no longer kept through w" and "waypoints" not in job.guarantees
        await net.set_link("w", "d", up=False)
        await asyncio.sleep(4)
        found = {match: (row["path"], row["state"], row["waypoints"]) for match, row in flows_of_h1(controller).items()}
        cut = ("a", "w", "d"), "cut", ("w",)
        assert found == {None: cut, "tcp": cut, "udp": (FAST, "installed", ())}


@pytest.mark.parametrize("seconds", [0.1, 0.8, 1.6])
@virtual
async def test_a_crash_in_the_release_of_a_class_loses_nothing_of_the_class_that_it_overlaps(seconds):
    async with Lab(diamond(20), control_delay=100) as lab:
        controller, machine = lab.controller, lab.machines[""]
        await move(controller, "h1", "h2", SLOW)
        await move_class(controller, "dscp:46", FAST)
        await move_class(controller, "udp:7000", SLOW)
        await asyncio.sleep(3)
        async with lab.net.capture("h2") as captured:
            sent = [
                numbered.head(lab.net, "h1", "h2", kind) + n.to_bytes(4)
                for n, kind in product(range(800), (BOTH, "voice"))
            ]
            sender = asyncio.create_task(send_slowly(lab.net, sent))
            machine.process.call(controller.commands.release, "h1", "h2", Options(), "udp:7000")
            await asyncio.sleep(seconds)
            machine.crash()
            machine.start()
            await sender
            await asyncio.sleep(0.1)  # the last are still on the slow path
        assert set(sent) <= set(captured)
        states = [job["state"] for job in lab.controller.history.all() if job["kind"] == "release"]
        assert states == ([] if "udp:7000" in flows_of_h1(lab.controller) else ["done"])
        assert all([f for f in captured if f in set(sent[n::2])] == sent[n::2] for n in (0, 1))


async def send_slowly(net, frames):
    for frame in frames:
        await net.send("h1", frame)
        await asyncio.sleep(0.005)


# Faults under an update


@pytest.mark.parametrize("victim", ["c", "d"])
@virtual
async def test_a_switch_that_restarts_under_a_move_is_named(victim):
    async with Lab(diamond(20), control_delay=100) as lab:
        await move(lab.controller, "h1", "h2", SLOW)
        async with flowing(lab.net, [("h1", "h2", 100)], 1) as tallies:
            moving = asyncio.create_task(move(lab.controller, "h1", "h2", FAST))
            await asyncio.sleep(0.55)
            await lab.net.stop_switch(victim)
            await lab.net.start_switch(victim)
            job = await moving
        assert tallies[0].lost and f"{victim} restarted meanwhile" in job.message
        assert set(job.guarantees) <= {"loop-free"}


@pytest.mark.parametrize("seconds", [0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75])
@pytest.mark.parametrize("pause", [3, 40])
@virtual
async def test_a_controller_that_is_suspended_in_a_move_blames_no_switch(seconds, pause, caplog):
    async with Lab(diamond(20), control_delay=100) as lab:
        controller, process = lab.controller, lab.machines[""].process
        await move(controller, "h1", "h2", SLOW)
        await asyncio.sleep(2)
        job = process.call(controller.commands.move, "h1", "h2", FAST, Options())
        await asyncio.sleep(seconds)
        assert not job.over
        process.freeze()
        await asyncio.sleep(pause)
        process.thaw()
        await asyncio.sleep(5)
        assert (job.state, job.message, path_of(controller, "h1", "h2")) == ("done", "", FAST)
        assert "is down" not in caplog.text


# Size


@virtual
async def test_the_work_of_a_drain_grows_in_proportion_to_its_flows():
    turns = []
    for count in 10, 30:
        async with Lab(diamond(0, hosts="a" * count + "d" * count)) as lab:
            pairs = product(range(1, count + 1), range(count + 1, 2 * count + 1))
            update = Update(tuple(Flow(f"{a}-{b}", SLOW, SLOW, 0, f"h{a}", f"h{b}") for a, b in pairs))
            controller, process = lab.controller, lab.machines[""].process
            await ended(controller, process.call(controller.commands.apply, update, Options()))
            before = process.turns
            job = await ended(controller, process.call(controller.commands.drain, ["b"], Options()))
            assert (job.state, job.flows) == ("done", count**2)
            turns.append((process.turns - before) / job.flows)
    assert turns[1] <= 1.2 * turns[0]
