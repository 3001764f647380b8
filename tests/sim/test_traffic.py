"""What is carried besides IPv4 between two addresses, and what it costs the controller."""

import asyncio
from dataclasses import replace

import pytest
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, IPv6
from scapy.layers.l2 import ARP, Ether

from controller.api import reports
from controller.cli import trials
from controller.network import frames
from controller.settings import MODES
from controller.update.intent import Options
from tests.live.numbered import KINDS, head, host, unharmed
from tests.live.support import FAST, SLOW, count, diamond, key, move, network, path_of
from tests.sim.lab import Lab, simulated, until, virtual

EVERYONE, FABRIC = "ff:ff:ff:ff:ff:ff", frames.mac_text(frames.FABRIC_MAC)
STRANGER = "02:aa:00:00:00:07"


def ether(net, src, dst):
    macs = {each.name: each.mac for each in net.topology.hosts}
    return Ether(src=macs.get(src, src), dst=macs.get(dst, dst))


async def seen(net, src, *packets, seconds=0.1):
    """What each host gets when `src` sends these."""
    async with net.capture("h1") as h1, net.capture("h2") as h2, net.capture("h3") as h3:
        await net.send(src, *map(bytes, packets))
        await asyncio.sleep(seconds)
    return h1, h2, h3


def three():
    return diamond(5, hosts="adb")


@pytest.mark.parametrize("mode", MODES)
@virtual
async def test_every_kind_of_first_frame_arrives_unchanged_and_starts_one_flow(mode):
    async with simulated(three(), setup=mode) as (net, controller):
        in_broadcast = bytes(ether(net, "h1", EVERYONE) / IP(src="10.0.0.1", dst="10.0.0.2", proto=253))
        for frame in [in_broadcast, *(head(net, "h1", "h2", kind) for kind in KINDS)]:
            await trials.start_afresh(net, controller)
            assert await seen(net, "h1", frame) == ([], [frame], [])
            relayed = count(controller, "packets_relayed")
            assert await seen(net, "h1", frame) == ([], [frame], [])
            assert count(controller, "packets_relayed") == relayed
            assert set(controller.state.flows) <= {key("h1", "h2"), key("h2", "h1")}


@virtual
async def test_ipv6_tagged_and_other_frames_move_unharmed_across_domains_and_outlive_a_crash():
    topology = diamond(50)
    for name, domain in zip("abcd", ("west", "west", "east", "east"), strict=True):
        topology.switches[name] = replace(topology.switches[name], domain=domain)
    async with Lab(topology) as lab:
        await move(lab.controller, "h1", "h2", SLOW)
        async with unharmed(lab.net, "h1", "h2", ["ipv6", "vlan", "not ip"]):
            assert (await move(lab.controller, "h1", "h2", FAST)).held > 120
            lab.machines["west"].crash()
            await asyncio.sleep(0.5)


@virtual
async def test_a_host_without_an_address_is_looked_for_named_by_its_mac_and_moved():
    async with Lab(three()) as lab:
        net, state = lab.net, lab.controller.state
        there, back = (bytes(ether(net, *ends) / bytes(50)) for ends in (("h1", STRANGER), (STRANGER, "h1")))
        assert await seen(net, "h1", there) == ([], [there], [there])
        assert await seen(net, "h2", back) == ([back], [], [])
        assert await seen(net, "h1", there) == ([], [there], [])
        assert (await move(lab.controller, "h1", STRANGER, SLOW)).state == "done"
        flows, hosts = dict(state.flows), reports.hosts(lab.controller)
        assert (hosts[-1]["ip"], hosts[-1]["mac"]) == (None, STRANGER)

        await asyncio.sleep(0.1)
        lab.machines[""].crash()
        await asyncio.sleep(0.1)
        lab.machines[""].start()
        assert await until(lambda: lab.ready, 10)
        assert lab.controller.state.flows == flows

        assert await seen(net, "h3", back) == ([back], [], [])  # it has moved
        assert await seen(net, "h1", there) == ([], [], [there])


@virtual
async def test_addresses_behind_a_router_cost_neither_hosts_nor_flows():
    async with simulated(three()) as (net, controller):
        await net.ping("h1", "h2")
        # The first two pass between h1 and h2, which have a flow of their own.
        far = ["10.0.0.2", *(f"198.51.{n // 250}.{n % 250 + 1}" for n in range(1000))]
        template = bytes(IP(src="10.0.0.1", proto=253))
        outward = [bytes(ether(net, "h1", "h3"))[:12] + b"\x08\0" + template[:16] + address(ip) for ip in far]
        inward = [frame[6:12] + frame[:6] + frame[12:26] + frame[30:34] + frame[26:30] for frame in outward]
        for start in range(0, len(far), 50):
            out, back = outward[start : start + 50], inward[start : start + 50]
            assert await seen(net, "h1", *out) == ([], [], out)
            assert await seen(net, "h3", *back) == (back, [], [])
        assert (len(controller.state.hosts), len(controller.state.flows), controller.hosts.conflicts) == (3, 4, {})


def address(ip):
    return frames.ip_number(ip).to_bytes(4)


def arp(net, name, to, **fields):
    return ether(net, name, to) / ARP(hwsrc=host(net, name).mac, **fields)


@virtual
async def test_an_announced_address_is_followed_and_one_that_moved_in_silence_is_found():
    async with simulated(three(), setup="zhpro") as (net, controller):
        announcements = {name: arp(net, name, EVERYONE, psrc="10.0.0.9", pdst="10.0.0.9") for name in ("h2", "h3")}
        question = bytes(arp(net, "h1", EVERYONE, psrc="10.0.0.1", pdst="10.0.0.9"))
        for name, announcement in announcements.items():
            assert (await seen(net, name, announcement, seconds=0.3))[0] == [bytes(announcement)]
            assert controller.state.find_host("10.0.0.9") == controller.state.find_host(name)
        assert await seen(net, "h1", question, seconds=1) == ([], [], [question])
        assert await seen(net, "h1", question) == ([], [question], [question])


@virtual
async def test_a_further_address_that_answers_through_an_installed_flow_is_not_taken_for_a_gateway():
    async with simulated(three()) as (net, _):
        await net.ping("h1", "h2")
        await asyncio.sleep(0.1)
        reply = bytes(arp(net, "h2", "h1", op=2, psrc="10.0.0.9", pdst="10.0.0.1"))
        await seen(net, "h1", arp(net, "h1", EVERYONE, psrc="10.0.0.1", pdst="10.0.0.9"), seconds=0.01)
        assert await seen(net, "h2", reply, seconds=0.2) == ([reply], [], [])


@virtual
async def test_a_probe_for_a_free_address_gets_no_answer():
    async with simulated(three()) as (net, _):
        for to in (EVERYONE, FABRIC):
            assert (await seen(net, "h1", arp(net, "h1", to, psrc="0.0.0.0", pdst="10.0.0.9"), seconds=1))[0] == []
        (answer,), _, _ = await seen(net, "h1", arp(net, "h1", EVERYONE, psrc="0.0.0.0", pdst="10.0.0.2"))
        assert Ether(answer).hwsrc == host(net, "h2").mac


@pytest.mark.parametrize("listed", [True, False])
@virtual
async def test_a_gateway_answers_pings_and_an_absent_host_does_not(listed):
    topology = network(["a-b"], "abb")
    topology.hosts[0] = replace(topology.hosts[0], ip="10.1.0.5", prefix=24, gateway="10.1.0.254")
    topology.hosts[1] = replace(topology.hosts[1], gateway="10.0.0.254")
    async with Lab(topology) as lab:
        net, h1 = lab.net, lab.rig.stations["h1"]
        if not listed:
            lab.controller.setup.arp._gateways._listed.clear()
            assert await net.ping("h1", "h2")
        assert await h1.ping("10.1.0.254", 2) is not None
        assert await h1.ping("10.1.0.7", 2) is None
        assert await net.ping("h1", "h2")
        assert await h1.ping("10.1.0.7", 2) is None
        ping = ether(net, "h1", "08:00:00:00:01:00") / IP(src="10.1.0.5", dst="10.1.0.254") / ICMP(seq=7) / b"abc"
        pong = ether(net, ping.dst, "h1") / IP(src="10.1.0.254", dst="10.1.0.5") / ICMP(type=0, seq=7) / b"abc"
        assert await seen(net, "h1", ping) == ([bytes(pong)], [], [])


@virtual
async def test_a_mac_that_was_taken_for_a_gateways_passes_to_the_host_that_has_it():
    async with simulated(three()) as (net, _):
        packet = ether(net, "h1", STRANGER) / IP(src="10.0.0.1", dst="10.0.0.2", proto=253)
        routed = bytes(ether(net, "h1", "h2") / packet[IP])
        assert await seen(net, "h1", packet) == await seen(net, "h1", packet) == ([], [routed], [])
        await seen(net, "h3", ether(net, STRANGER, "h2") / bytes(50))
        assert await seen(net, "h1", packet) == ([], [], [bytes(packet)])


@virtual
async def test_neighbour_discovery_goes_to_a_known_owner_alone_and_a_check_for_duplicates_to_all():
    async with simulated(three()) as (net, controller):
        ask, check = (
            bytes(
                ether(net, "h1", "33:33:ff:00:00:02") / IPv6(src=src, dst="ff02::1:ff00:2") / ICMPv6ND_NS(tgt="fd::2")
            )
            for src in ("fd::1", "::")
        )
        answer = bytes(ether(net, "h2", "h1") / IPv6(src="fd::2", dst="fd::1") / ICMPv6ND_NA(tgt="fd::2"))
        assert await seen(net, "h1", ask) == ([], [ask], [ask])
        assert await seen(net, "h2", answer) == ([answer], [], [])
        assert await seen(net, "h1", ask) == ([], [ask], [])
        assert await seen(net, "h1", check) == ([], [check], [check])
        assert [row["ipv6"] for row in reports.hosts(controller)] == [["fd::1"], ["fd::2"], []]
        assert not controller.state.flows


@virtual
async def test_what_the_controller_drops_is_counted_at_the_switch_that_it_came_from():
    async with simulated(three()) as (net, controller):
        await seen(net, "h2", *[ether(net, "h2", FABRIC) / IP(src="10.0.0.2", dst="10.7.7.7") / UDP()] * 3, seconds=2)
        dropped = {
            row["name"]: {why: n for why, n in row["drops"].items() if n} for row in reports.switches(controller)
        }
        assert dropped == {"a": {}, "b": {}, "c": {}, "d": {"unknown_host": 3}}


@virtual
async def test_drain_and_repair_move_frames_that_are_not_ip():
    async with simulated(diamond(20)) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        async with unharmed(net, "h1", "h2", ["not ip"]):
            assert (await trials.ended(controller, controller.commands.drain(["b"], Options("auto")))).held
        controller.state.save(("drain", '["b"]'), None)
        await net.set_link("a", "c", up=False)
        assert await until(lambda: path_of(controller, "h1", "h2") == SLOW, 2)
        async with unharmed(net, "h1", "h2", ["not ip"]):
            pass
