"""The same seeded conversations, on a Linux bridge and on a network with loops, must leave each host with the same."""

import asyncio
import random
import shutil

import pytest

from controller.cli.trials import controlled
from tests.conftest import available
from tests.live.conversations import CONVERSATIONS, SLOW_CONVERSATIONS, addresses
from tests.live.machines import machines_of, on_a_bridge
from tests.live.support import network, wired
from topo.lab import open_network


async def converse(machines, conversations, rounds):
    heard = {}
    for machine in machines:
        await addresses(machine)  # a link-local address is of no use until it has been checked
        machine.sysctl("ipv6/neigh/eth0/retrans_time_ms", 500)
        machine.sysctl("ipv6/conf/eth0/router_solicitation_delay", 0)
    for n in range(rounds):
        for conversation in random.Random(n).sample(conversations, len(conversations)):
            rng = random.Random(f"{conversation.__name__} {n}")
            try:
                heard[conversation.__name__, n] = await conversation(rng.sample(machines, len(machines)), rng, n)
            finally:
                for machine in machines:
                    machine.resources.close()
    return heard


@pytest.mark.parametrize("kind", ["embedded", "bmv2"])
async def test_hosts_receive_what_they_would_on_a_linux_bridge(kind, full):
    for program in "dnsmasq", "busybox", "unshare":
        if not shutil.which(program):
            pytest.skip(f"{program} is not on PATH")
    topology = wired(network(["a-b", "b-c", "c-d", "d-a", "a-c"], "abbd"))
    rounds = 8 if full else 1
    conversations = CONVERSATIONS + (SLOW_CONVERSATIONS if full or kind == "embedded" else [])
    async with (
        open_network(topology, available(kind), ipv6=True) as net,
        controlled(net),
        on_a_bridge(topology.hosts) as bridged,
        asyncio.TaskGroup() as group,
    ):
        meant, got = (
            group.create_task(converse(machines, conversations, rounds)) for machines in (bridged, machines_of(net))
        )
    assert got.result() == meant.result()
