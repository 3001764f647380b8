"""The controller stands in for a gateway that nobody has, and must never shut out a host that turns out to have it."""

import asyncio
import contextlib
from dataclasses import replace

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import ARP, Ether

from controller.network import frames
from controller.settings import MODES
from tests.live.numbered import host
from tests.live.support import network
from tests.sim.lab import Lab, until, virtual

EVERYONE, FABRIC = "ff:ff:ff:ff:ff:ff", frames.mac_text(frames.FABRIC_MAC)
GATEWAY, BEHIND = "10.1.0.254", "192.168.7.1"


def subnets(domains=False):
    """h1 and h2 are in different subnets, and h3 may become their router. It is at another switch than h1."""
    topology = network(["a-b"], "abb")
    topology.hosts[0] = replace(topology.hosts[0], ip="10.1.0.5", prefix=24, gateway=GATEWAY)
    topology.hosts[1] = replace(topology.hosts[1], gateway="10.0.0.254")
    if domains:
        topology.switches = {name: replace(each, domain=name) for name, each in topology.switches.items()}
    return topology


def unlist(lab):
    """As if the hosts had been given their gateways at the prompt."""
    lab.controller.setup.arp._gateways._listed.clear()


@contextlib.contextmanager
def router(lab, address=GATEWAY, delay=0.0):
    """Has h3 answer as proxy ARP does: never unasked, and not to a probe. Yields the destinations that it is sent."""
    station, packets = lab.rig.stations["h3"], []

    def hear(frame):
        packet = Ether(frame)
        if ARP in packet and (packet.op, packet.pdst) == (1, address) and packet.psrc != "0.0.0.0":
            reply = ARP(op=2, hwsrc=station.mac, psrc=address, hwdst=packet.hwsrc, pdst=packet.psrc)
            frame = bytes(Ether(src=station.mac, dst=packet.hwsrc) / reply)
            asyncio.get_running_loop().call_later(delay, station.send, frame)
        elif IP in packet and packet.dst == station.mac:
            packets.append(packet[IP].dst)

    stop = station.tap(hear)
    yield packets
    stop()


async def ask(net, address, seconds=0.2):
    """The ARP that h1 gets when it asks for this address."""
    h1 = host(net, "h1")
    async with net.capture("h1") as got:
        await net.send("h1", bytes(Ether(src=h1.mac, dst=EVERYONE) / ARP(hwsrc=h1.mac, psrc=h1.ip, pdst=address)))
        await asyncio.sleep(seconds)
    return [(packet.op, packet.psrc, packet.hwsrc, packet.pdst) for packet in map(Ether, got) if ARP in packet]


@pytest.mark.parametrize("mode", MODES)
@virtual
async def test_only_a_listed_gateway_replies_and_any_other_still_works(mode):
    async with Lab(subnets(), setup=mode) as lab:
        assert await ask(lab.net, GATEWAY) == [(2, GATEWAY, FABRIC, "10.1.0.5")]
        assert await ask(lab.net, "10.1.0.100", 5) == [(1, "10.1.0.100", FABRIC, "255.255.255.255")]
        unlist(lab)
        assert await lab.rig.stations["h1"].ping("10.0.0.2", 0.5) is not None


@pytest.mark.parametrize("how", ["listed", "unlisted", "after a crash", "after a scan", "in another domain"])
@virtual
async def test_a_router_that_starts_late_and_says_nothing_gets_the_traffic_that_was_routed_for_it(how):
    async with Lab(subnets(how == "in another domain")) as lab:
        h1 = lab.rig.stations["h1"]
        if how != "listed":
            unlist(lab)
        assert await h1.ping("10.0.0.2", 1) is not None
        if how == "after a crash":
            await asyncio.sleep(1)
            lab.machines[""].crash()
            lab.machines[""].start()
            assert await until(lambda: lab.ready, 30)
        for n in range(300 if how == "after a scan" else 0):
            await ask(lab.net, f"10.1.{1 + n // 200}.{1 + n % 200}", 0.1)
        await asyncio.sleep(5)
        with router(lab) as packets:
            await asyncio.sleep(4.5)  # h2's gateway has every other turn
            await h1.ping("10.0.0.2", 0.1)
            assert packets == ["10.0.0.2"]


@pytest.mark.parametrize("address", [GATEWAY, "10.1.0.7"])
@virtual
async def test_the_first_packet_reaches_a_router_that_answers_slowly(address):
    async with Lab(subnets()) as lab:
        target = BEHIND if address == GATEWAY else address
        with router(lab, address, delay=0.7) as packets:
            await lab.rig.stations["h1"].ping(target, 1.5)
            assert packets == [target]
            await lab.rig.stations["h1"].ping(target, 0.1)
            assert packets == [target, target]


@virtual
async def test_proxy_arp_that_starts_late_is_found_by_the_packets_that_go_nowhere():
    async with Lab(subnets()) as lab:
        h1 = lab.rig.stations["h1"]
        assert await h1.ping("10.1.0.7", 5) is None
        async with lab.net.capture("h3") as quiet:
            await asyncio.sleep(10)
        assert not [frame for frame in quiet if ARP in Ether(frame)]  # nobody goes on asking for an absent host
        with router(lab, "10.1.0.7") as packets:
            await h1.ping("10.1.0.7", 0.5)
            assert packets == ["10.1.0.7"]


@virtual
async def test_a_silent_router_gets_what_a_static_entry_sends_to_its_mac():
    async with Lab(subnets()) as lab, lab.net.capture("h3") as got:
        head = Ether(src=host(lab.net, "h1").mac, dst="02:aa:00:00:00:07")
        known, unknown = (bytes(head / IP(src="10.1.0.5", dst=dst, proto=253)) for dst in ("10.0.0.2", BEHIND))
        await lab.net.send("h1", known, unknown)
        await asyncio.sleep(1.5)
        assert [frame for frame in got if IP in Ether(frame)] == [unknown]


@virtual
async def test_no_probe_is_broadcast_since_dhcpcd_would_take_it_for_a_conflict():
    async with Lab(subnets(), host_age=2) as lab, lab.net.capture("h3") as got:
        await lab.rig.stations["h1"].ping(BEHIND, 5)
        probes = {(p.dst, p.pdst) for p in map(Ether, got) if ARP in p and p.psrc == "0.0.0.0"}
        assert probes == {(host(lab.net, "h3").mac, "10.0.0.3")}
        assert len(lab.controller.state.hosts) == 3
