"""Moves of all kinds of traffic on real switches, and Linux hosts that route, speak IPv6 and share an address."""

import asyncio
import os

from controller.cli import trials
from tests.conftest import available
from tests.live.numbered import head, unharmed
from tests.live.support import FAST, SLOW, assert_clean, diamond, lab, move, move_class, release, until, wired
from tests.overload import LOSS_OR_TIME
from topo.lab import open_network


async def test_each_kind_moves_to_a_path_50_ms_shorter_unharmed(switch):
    async with lab(diamond(50), switch) as (net, controller):
        for kind in ("ipv6", "vlan", "not ip"):
            await move(controller, "h1", "h2", SLOW)
            async with unharmed(net, "h1", "h2", [kind]):
                assert (await move(controller, "h1", "h2", FAST)).held, LOSS_OR_TIME
        await assert_clean(net, controller)


async def test_one_udp_port_of_two_moves_unharmed(switch):
    async with lab(diamond(50), switch) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with unharmed(net, "h1", "h2", ["udp 7000", "udp 7001"]):
            assert (await move_class(controller, "udp:7000", FAST)).held, LOSS_OR_TIME
            assert (await release(controller, "udp:7000")).state == "done"
        await assert_clean(net, controller)


async def test_jumbo_frames_are_carried_and_a_move_says_that_it_cannot_keep_their_order(switch):
    async with open_network(wired(diamond(50)), switch, mtu=9000) as net, trials.controlled(net) as controller:
        jumbo = head(net, "h1", "h2", "not ip").ljust(9014, b"j")
        async with net.capture("h2") as captured:
            await net.send("h1", jumbo)
            await until(lambda: jumbo in captured and not controller.installer.running)
        await move(controller, "h1", "h2", SLOW)
        async with net.flood("h1", [jumbo], 300):
            await asyncio.sleep(0.1)
            job = await move(controller, "h1", "h2", FAST)
        assert job.state == "done" and "in-order" not in job.guarantees and "over 1,569 bytes" in job.message


SCRIPT = """
h3 test -z "$(ip address show tentative)"
h1 ping -qc1 -W2 fd00::3
h2 ping -qc1 -W2 fe80::ff:fe00:3%eth0
h2 sysctl -qw net.ipv6.conf.eth0.accept_dad=1; ip addr add fd00::3/64 dev eth0
h2 sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.eth0.send_redirects=0
h1 ping -qc1 -W2 10.0.0.3 && ip route add 10.0.0.3 via 10.0.0.2
h1 ping -Rnc1 -W2 10.0.0.3 | grep -q 10.0.0.2
h2 ip addr add 10.0.0.9/16 dev eth0
h1 ping -qc1 -W2 10.0.0.9
h2 ip addr del 10.0.0.9/16 dev eth0
h3 ip addr add 10.0.0.9/16 dev eth0
h1 ip neigh flush dev eth0; ping -qc1 -w4 10.0.0.9 && ip neigh show 10.0.0.9 | grep -q 02:00:00:00:00:03
h2 timeout 4 sh -c 'until ip addr show eth0 | grep -q dadfailed; do sleep 0.1; done'
"""


async def test_linux_hosts_speak_ipv6_route_for_each_other_and_pass_an_address_on(tmp_path):
    (tmp_path / "script").write_text(SCRIPT)
    async with open_network(wired("ring:3"), available("embedded"), ipv6=True) as net, trials.controlled(net):
        assert await net.prompt(os.environ, tmp_path / "script") == 0
