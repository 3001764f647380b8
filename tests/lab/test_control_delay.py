"""Delay between the switches and the controller, on real connections. tests/sim has what the controller makes of it."""

import asyncio

import pytest

from controller.cli.trials import controlled
from tests.overload import LOSS_OR_TIME
from topo.errors import InputError
from topo.formats import load_topology
from topo.graph import Link, Switch, Topology
from topo.lab import open_network
from topo.lab.control_delay import control_delays, delayed
from topo.wiring import wire

SWITCHES = {name: Switch(name) for name in "abcd"}
SQUARE = Topology(
    "square", SWITCHES, [Link(*ends, None, ms) for ends, ms in {"ab": 1, "bc": 2, "cd": 3, "da": 9}.items()]
)


def test_a_controller_at_a_switch_reaches_the_others_by_the_quickest_path():
    assert control_delays(SQUARE, None, "a") == {"a": 0, "b": 1, "c": 3, "d": 6}
    assert control_delays(SQUARE, 10, "c") == {"a": 13, "b": 12, "c": 10, "d": 13}
    assert control_delays(SQUARE, {"b": 200}, None) == {"a": 0, "b": 200, "c": 0, "d": 0}


@pytest.mark.parametrize(
    ("topology", "delay", "at", "message"),
    [
        (SQUARE, None, "e", "switch"),
        (SQUARE, {"e": 1}, None, "switch"),
        (SQUARE, 299, "a", "of c would be 302 ms"),
        (SQUARE, float("nan"), None, "from 0 to 300"),
        (Topology("apart", SWITCHES, SQUARE.links[:2]), None, "a", "no path to d"),
        (load_topology("ring:3"), None, "s1", "no link .* has a delay"),
    ],
)
def test_a_delay_that_cannot_be_given_is_refused(topology, delay, at, message):
    with pytest.raises(InputError, match=message):
        control_delays(topology, delay, at)


async def test_each_switch_has_its_delay_also_after_a_restart(backend):
    topology, delays = wire(load_topology("linear:2")), {"s1": 2, "s2": 25}
    async with open_network(topology, backend, control_delay=delays) as net, controlled(net) as controller:
        state = controller.state
        async with asyncio.timeout(20):
            assert await net.ping("h1", "h2") > 0.05
            await net.stop_switch("s2")
            while state.switches["s2"].state == "up":
                await asyncio.sleep(0.01)
            await net.start_switch("s2")
            while not controller.ready:
                await asyncio.sleep(0.01)
            for name, ms in delays.items():
                assert state.round_trip(name) >= 2 * ms / 1000
                assert state.round_trip(name) < 2 * ms / 1000 + 0.02, LOSS_OR_TIME


async def test_a_switch_without_delay_is_reached_directly():
    async with delayed({"near": "127.0.0.1:1", "far": "127.0.0.1:2"}, {"near": 0, "far": 5}) as addresses:
        assert addresses["near"] == "127.0.0.1:1"
        assert addresses["far"] != "127.0.0.1:2"
