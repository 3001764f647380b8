"""Classes of traffic between two hosts, as flows of their own."""

import asyncio
import math
import random
from dataclasses import replace

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q

from controller.api import reports
from controller.network import rules
from controller.network.match import parse_match
from controller.network.state import GOAL
from tests.live.numbered import KINDS, V4, V6, head, unharmed
from tests.live.support import FAST, SLOW, diamond, move, move_class, network, release
from tests.sim.lab import Lab, simulated, until, virtual
from tests.sim.rpc import Fate
from topo.errors import InputError


async def steer(controller, match, path=SLOW, **options):
    job = await move_class(controller, match, path, **options)
    assert job.state == "done" and "in-order" in job.guarantees
    return job


async def rejoin(controller, match):
    job = await release(controller, match)
    assert job.state == "done" and "in-order" in job.guarantees


async def flow_of_each_kind(net, controller):
    """By the counters at the first switch."""
    state, found = controller.state, {}
    for kind in KINDS:
        before = (await state.switches["a"].read_flow_counters([])).sources
        await net.send("h1", head(net, "h1", "h2", kind) + bytes(4))
        await asyncio.sleep(0.01)
        after = (await state.switches["a"].read_flow_counters([])).sources
        (flow,) = [f for f in state.flows.values() if after.get(rules.source_key(f)) != before.get(rules.source_key(f))]
        found[kind] = str(flow.match or "pair")
    return found


@virtual
async def test_the_most_specific_class_wins_also_after_a_crash():
    async with Lab(diamond(0)) as lab:
        await move(lab.controller, "h1", "h2", SLOW)
        for match in ("udp:7000", "ipv6", "udp", "vlan:10", "dscp:46"):
            await steer(lab.controller, match)
        expected = dict.fromkeys(KINDS, "udp") | {"voice": "dscp:46", "tcp 7000": "pair", "not ip": "pair"}
        expected |= {kind: "udp:7000" for kind in KINDS if "udp" in kind and "7000" in kind}
        assert await flow_of_each_kind(lab.net, lab.controller) == expected

        await asyncio.sleep(0.2)
        lab.machines[""].crash()
        await asyncio.sleep(0.1)
        lab.machines[""].start()
        assert await until(lambda: lab.ready, 10)
        assert await flow_of_each_kind(lab.net, lab.controller) == expected
        await rejoin(lab.controller, "udp")
        expected |= {"udp 7001": "pair", "ipv6": "ipv6", "vlan": "vlan:10"}
        assert await flow_of_each_kind(lab.net, lab.controller) == expected


def paths(controller):
    return {row["match"]: row["path"] for row in reports.flows(controller) if row["src"] == "h1"}


@virtual
async def test_one_port_of_two_is_split_off_moved_and_rejoined_unharmed():
    async with simulated(diamond(50), failover=None) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        tables = await controller.state.switches["a"].session.read_entries()
        async with unharmed(net, "h1", "h2", ["udp 7000", "udp 7001"]):
            assert 40 < (await steer(controller, "udp:7000", FAST)).held < 80  # of one port alone
            assert paths(controller) == {None: SLOW, "udp:7000": FAST}
            await rejoin(controller, "udp:7000")
        assert await controller.state.switches["a"].session.read_entries() == tables
        assert (await release(controller, "udp:7000")).message == "h1>h2 udp:7000 is not split off"


@pytest.mark.parametrize("pair_path, vlan_path", [(FAST, SLOW), (SLOW, FAST)])
@virtual
async def test_a_class_that_overlaps_one_on_another_path_keeps_its_order(pair_path, vlan_path):
    async with simulated(diamond(50)) as (net, controller):
        await move(controller, "h1", "h2", pair_path)
        await steer(controller, "vlan:10", vlan_path)
        async with unharmed(net, "h1", "h2", ["udp 7000", "vlan udp 7000", "vlan"], pps=300):
            await steer(controller, "udp:7000", pair_path)
            await rejoin(controller, "udp:7000")


@virtual
async def test_a_crash_before_the_routes_of_a_class_have_landed_leaves_its_traffic_with_the_pair():
    """b is far, so a controller that restarts with the class would turn its traffic at a before b has a route."""
    async with Lab(diamond(0), control_delay={"b": 50}) as lab:
        await move(lab.controller, "h1", "h2", SLOW)
        machine, b = lab.machines[""], lab.inventory.switches["b"].address
        async with unharmed(lab.net, "h1", "h2", ["udp 7000"], pps=100):
            lab.control.fate = lambda address: Fate(lands=False, after=math.inf) if address == b else Fate()
            machine.process.call(asyncio.create_task, move_class(lab.controller, "udp:7000", FAST))
            await asyncio.sleep(0.3)
            assert paths(lab.controller) == {None: SLOW, "udp:7000": SLOW}
            machine.crash()
            lab.control.fate = lambda address: Fate()
            await asyncio.sleep(0.1)
            machine.start()
            assert await until(lambda: lab.ready, 10)
        assert paths(lab.controller) == {None: SLOW}


@pytest.mark.parametrize("keep", [False, True])
@virtual
async def test_a_class_whose_move_fails_after_a_crash_is_rejoined_unless_it_is_kept(keep):
    async with Lab(diamond(50)) as lab:
        await move(lab.controller, "h1", "h2", SLOW)
        machine = lab.machines[""]
        machine.process.call(asyncio.create_task, move_class(lab.controller, "udp:7000", FAST, keep))
        assert await until(lambda: GOAL in lab.store.records, 2, pause=0.0001)
        machine.crash()
        await lab.net.stop_switch("c")
        machine.start()
        await asyncio.sleep(5)
        (job,) = [job for job in lab.controller.history.all() if "udp" in job["what"]]
        assert job["state"] == "failed" and ("it is kept there" in job["message"]) == keep
        await lab.net.start_switch("c")
        await asyncio.sleep(8)
        assert paths(lab.controller) == {None: SLOW} | ({"udp:7000": FAST} if keep else {})
        assert sum(row["kept"] for row in reports.flows(lab.controller)) == keep


@virtual
async def test_a_new_class_that_need_not_move_is_told_with_its_path():
    async with simulated(diamond(5)) as (_, controller):
        assert (await move_class(controller, "udp", SLOW)).message == "h1>h2 udp is a new class, and is put on a,b,d"
        assert (await move_class(controller, "udp:53", SLOW)).message.endswith("is put on a,b,d")
        job = await move_class(controller, "udp:7000", FAST)
        assert (job.message, job.flows) == ("", 1)


@virtual
async def test_a_class_that_outlives_its_pair_rejoins_a_new_one():
    async with simulated(diamond(50), idle_timeout=2) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with unharmed(net, "h1", "h2", ["ipv6"], pps=200):
            await steer(controller, "ipv6", FAST)
            assert await until(lambda: paths(controller) == {"ipv6": FAST}, 10)
            await rejoin(controller, "ipv6")
            assert paths(controller) == {None: FAST}


@virtual
async def test_a_class_is_planned_by_its_own_rate_and_leaves_no_trace_if_it_does_not_fit():
    links = [("a-b", 1, 1), ("b-d", 1, 1), ("a-c", 0.2, 1), ("c-d", 0.2, 1)]
    async with simulated(network(links, "ad")) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        # Each kind is about 0.13 Mb/s.
        async with unharmed(net, "h1", "h2", ["udp 7000", "udp 7001", "voice"], pps=300, settle=1.5):
            assert (await move_class(controller, "udp", FAST, dry_run=True)).state == "planned"
            assert (await move_class(controller, "udp", FAST)).state == "refused"
            assert paths(controller) == {None: SLOW}
            assert "congestion-free" in (await steer(controller, "udp:7000", FAST)).guarantees


@virtual
async def test_a_kept_class_stays_through_idleness_and_a_move_of_its_pair_and_across_domains():
    topology = diamond(20)
    for name, domain in zip("abcd", ("west", "west", "east", "east"), strict=True):
        topology.switches[name] = replace(topology.switches[name], domain=domain)
    async with Lab(topology, idle_timeout=2) as lab:
        east = lab.machines["east"].controller
        await move(east, "h1", "h2", SLOW)
        async with unharmed(lab.net, "h1", "h2", ["vlan", "udp 7000"], pps=100):
            await steer(east, "vlan:10", FAST, keep=True)
            await move(east, "h1", "h2", FAST)
            await move(east, "h1", "h2", SLOW)
        assert await until(lambda: paths(east) == {"vlan:10": FAST}, 20)
        await asyncio.sleep(10)
        assert paths(lab.machines["west"].controller) == {"vlan:10": FAST}


@pytest.mark.parametrize("text", ["", "sctp", "tcp:", "tcp:0", "udp:65536", "icmp:8", "dscp", "dscp:64", "vlan:٣"])
def test_a_bad_match_is_named(text):
    with pytest.raises(InputError, match=repr(text)):
        parse_match(text)


@pytest.mark.parametrize("unanswered", [1, math.inf])
@virtual
async def test_a_class_keeps_its_path_if_its_traffic_may_have_been_turned_into_it(unanswered):
    async with Lab(diamond(20), failover=None) as lab:
        controller, first, lost = lab.controller, lab.inventory.switches["a"].address, []
        await move(controller, "h1", "h2", SLOW)

        def lose_answers(address):
            turning = any(flow.step and flow.step.phase == "turned" for flow in controller.state.flows.values())
            if address == first and turning and len(lost) < unanswered:
                lost.append(address)
                return Fate(after=math.inf)
            return Fate()

        lab.control.fate = lose_answers
        async with unharmed(lab.net, "h1", "h2", ["udp 7000"], pps=100):
            assert (await move_class(controller, "udp:7000", FAST)).state == "failed"
            await asyncio.sleep(10)
        assert paths(controller) == {None: SLOW} | ({"udp:7000": SLOW} if unanswered > 1 else {})


@pytest.mark.parametrize("seed", range(3))
@virtual
async def test_classes_that_come_and_go_in_any_order_harm_no_kind_of_frame(seed, monkeypatch):
    draw, ways = random.Random(seed), [SLOW, FAST, ("a", "m", "d")]
    ips = [
        ip for tos in (0, 46 << 2) for ip in (IP(src=V4.src, dst=V4.dst, tos=tos), IPv6(src=V6.src, dst=V6.dst, tc=tos))
    ]
    untagged = [ip / UDP(sport=a, dport=b) for ip in ips for a, b in [(9, 9), (53, 7000), (7000, 53), (9, 7000)]]
    frames = {repr(frame): frame for each in untagged for frame in (each, Dot1Q(vlan=10) / each)}
    for kind, frame in frames.items():
        monkeypatch.setitem(KINDS, kind, frame)
    links = [("a-b", None, 60), "b-d", "a-c", "c-d", ("a-m", None, 30), "m-d"]
    async with simulated(network(links, "ad")) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        matches = ["udp:7000", "udp:53", "dscp:46", "udp", "vlan:10", "ipv6"]
        wished = {None: SLOW}
        for match in [*draw.sample(matches, 6), *draw.sample(matches, 6)]:
            async with unharmed(net, "h1", "h2", draw.sample(sorted(frames), 6), pps=100, settle=0.05):
                if wished.pop(match, None):
                    await rejoin(controller, match)
                else:
                    await steer(controller, match, wished.setdefault(match, draw.choice(ways)))
            assert paths(controller) == wished


@pytest.mark.parametrize("verb", ["move", "release"])
@pytest.mark.parametrize("writes", [2, 4])
@virtual
async def test_a_release_clears_up_the_overlaps_that_a_failed_update_has_left(verb, writes):
    async with Lab(diamond(20), failover=None) as lab:
        controller, first, seen = lab.controller, lab.inventory.switches["a"].address, []
        await move(controller, "h1", "h2", SLOW)
        await steer(controller, "vlan:10", FAST)
        if verb == "release":
            await steer(controller, "udp:7000", SLOW)

        def fail(address):
            seen.extend([address] * (address == first and "udp:7000+vlan:10" in paths(controller)))
            return Fate(lands=False, after=math.inf) if address == first and len(seen) > writes else Fate()

        async with unharmed(lab.net, "h1", "h2", ["udp 7000", "vlan udp 7000"], pps=20):
            lab.control.fate = fail
            job = await (
                move_class(controller, "udp:7000", FAST) if verb == "move" else release(controller, "udp:7000")
            )
            assert job.state == "failed" and "until it is released" in job.message
            lab.control.fate = lambda address: Fate()
            await asyncio.sleep(10)
            assert "udp:7000+vlan:10" in paths(controller)
            assert "release its first class" in (await release(controller, "vlan:10")).message
            await rejoin(controller, "udp:7000")
        assert paths(controller) == {None: SLOW, "vlan:10": FAST}
