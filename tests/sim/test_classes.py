"""Classes of traffic between two hosts, as flows of their own."""

import asyncio

import pytest

from controller.cli import trials
from controller.network import rules
from controller.network.match import parse_match
from controller.update.intent import Intent, Options
from tests.live.numbered import KINDS, head, unharmed
from tests.live.support import FAST, SLOW, diamond, key, move
from tests.sim.lab import Lab, simulated, until, virtual
from topo.errors import InputError


async def split(controller, match):
    state = controller.state
    flow = controller.classes.flow_for(state.find_host("h1"), state.find_host("h2"), parse_match(match), SLOW)
    assert await controller.classes.split(flow)
    return flow.key


async def reroute(controller, flow_key, path):
    async def source(job):
        return Intent({flow_key: path}, Options("auto"))

    job = await trials.ended(controller, controller.executor.submit("move", "move a class", source, False))
    assert job.state == "done" and "in-order" in job.guarantees
    return job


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
            await split(lab.controller, match)
        expected = dict.fromkeys(KINDS, "udp") | {"voice": "dscp:46", "tcp 7000": "pair", "not ip": "pair"}
        expected |= {kind: "udp:7000" for kind in KINDS if "udp" in kind and "7000" in kind}
        assert await flow_of_each_kind(lab.net, lab.controller) == expected

        await asyncio.sleep(0.2)
        lab.machines[""].crash()
        await asyncio.sleep(0.1)
        lab.machines[""].start()
        assert await until(lambda: lab.ready, 10)
        assert await flow_of_each_kind(lab.net, lab.controller) == expected
        await lab.controller.classes.rejoin(flow_key_of(lab.controller, "udp"))
        expected |= {"udp 7001": "pair", "ipv6": "ipv6", "vlan": "vlan:10"}
        assert await flow_of_each_kind(lab.net, lab.controller) == expected


def flow_key_of(controller, match):
    return next(flow.key for flow in controller.state.flows.values() if str(flow.match) == match)


@virtual
async def test_one_port_of_two_is_split_off_moved_and_rejoined_unharmed():
    async with simulated(diamond(50)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        tables = await controller.state.switches["a"].read_entries()
        async with unharmed(net, "h1", "h2", ["udp 7000", "udp 7001"]):
            port = await split(controller, "udp:7000")
            assert 40 < (await reroute(controller, port, FAST)).held < 80  # of one port alone
            assert controller.state.flows[key("h1", "h2")].path == SLOW
            await reroute(controller, port, SLOW)
            assert await controller.classes.rejoin(port)
        assert await controller.state.switches["a"].read_entries() == tables


@pytest.mark.parametrize("pair_path, vlan_path", [(FAST, SLOW), (SLOW, FAST)])
@virtual
async def test_a_class_that_overlaps_one_on_another_path_keeps_its_order(pair_path, vlan_path):
    async with simulated(diamond(50)) as (net, controller):
        await move(controller, "h1", "h2", pair_path)
        await reroute(controller, await split(controller, "vlan:10"), vlan_path)
        async with unharmed(net, "h1", "h2", ["udp 7000", "vlan udp 7000", "vlan"], pps=300):
            port = await split(controller, "udp:7000")
            await asyncio.sleep(0.2)
            assert await controller.classes.rejoin(port)


@virtual
async def test_a_class_that_outlives_its_pair_rejoins_a_new_one():
    async with simulated(diamond(50), idle_timeout=2) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with unharmed(net, "h1", "h2", ["ipv6"], pps=200):
            ipv6 = await split(controller, "ipv6")
            assert await until(lambda: list(controller.state.flows) == [ipv6], 10)
            assert await controller.classes.rejoin(ipv6)
            assert {flow.key: flow.path for flow in controller.state.flows.values()} == {key("h1", "h2"): SLOW}


@pytest.mark.parametrize("text", ["", "sctp", "tcp:", "tcp:0", "udp:65536", "icmp:8", "dscp", "dscp:64", "vlan:٣"])
def test_a_bad_match_is_named(text):
    with pytest.raises(InputError, match=repr(text)):
        parse_match(text)
