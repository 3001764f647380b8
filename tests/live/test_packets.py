"""What hosts see on the wire, with frames made by scapy."""

import asyncio
from dataclasses import replace

from scapy.layers.inet import IP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Ether

import hitless
from controller.cli.trials import controlled, start_afresh
from controller.network import frames
from tests.live.support import (
    FAST,
    SLOW,
    connect,
    count,
    diamond,
    drops,
    host,
    key,
    lab,
    move,
    network,
    spy_on_packet_ins,
    throttle,
    until,
    wired,
)
from topo.lab import open_network


def datagram(net, src, dst, payload, dst_mac="02:00:00:00:00:99", **ip):
    """Sent, unless another MAC is given, as to a gateway with a static ARP entry."""
    src, dst = host(net, src), host(net, dst)
    return Ether(src=src.mac, dst=dst_mac) / IP(src=src.ip, dst=dst.ip, **ip) / UDP(sport=7000, dport=7000) / payload


def datagrams(captured):
    return [packet for packet in map(Ether, captured) if IP in packet and packet[IP].proto == 17]


def arps(captured, sender):
    return [packet[ARP] for packet in map(Ether, captured) if ARP in packet and packet[ARP].psrc == sender]


async def test_arp_crosses_no_link_whoever_is_known(switch):
    async with lab("ring:4", switch) as (net, controller):
        seen = spy_on_packet_ins(controller)
        for unknown in [(), ("h1",), ("h3",), ("h1", "h3")]:
            await start_afresh(net, controller, *unknown)
            async with net.capture("h1") as at_h1, net.capture("h2") as at_h2, net.capture("h3") as at_h3:
                assert await net.ping("h1", "h3") is not None
                if "h3" in unknown:
                    await until(lambda: arps(at_h2, "10.0.0.1"))
                await asyncio.sleep(0.1)  # for what should not come
            assert [arp.op for arp in arps(at_h3, "10.0.0.1")] == [1]
            assert [(arp.op, arp.hwsrc) for arp in arps(at_h1, "10.0.0.3")] == [(2, host(net, "h3").mac)]
            assert len(arps(at_h2, "10.0.0.1")) == ("h3" in unknown)
        arp_ports = {(name, port) for name, port, frame in seen if ARP in Ether(frame)}
        assert arp_ports == {(h.switch, h.port) for h in (host(net, "h1"), host(net, "h3"))}


async def test_hosts_check_their_neighbours_and_gateways_with_no_controller(switch):
    async with open_network(wired("linear:3"), switch) as net:
        async with controlled(net) as controller:
            await connect(net, controller, ("h1", "h3"))
        h1, h3, gateway = host(net, "h1"), host(net, "h3"), frames.mac_text(frames.FABRIC_MAC)
        for mac, ip in (h3.mac, h3.ip), (gateway, "10.0.0.254"):
            async with net.capture("h1") as captured:
                await net.send("h1", bytes(Ether(src=h1.mac, dst=mac) / ARP(hwsrc=h1.mac, psrc=h1.ip, pdst=ip)))
                await until(lambda: any(arp.op == 2 for arp in arps(captured, ip)))  # noqa: B023
            reply = next(packet for packet in map(Ether, captured) if packet.op == 2)
            assert (reply.src, reply.hwsrc, reply.dst, reply.hwdst, reply.pdst) == (mac, mac, h1.mac, h1.mac, h1.ip)


async def test_arp_gets_through_a_flow_that_is_throttled_to_nothing(switch):
    async with lab("linear:2", switch) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        flow = controller.state.flows[key("h1", "h2")]
        await throttle(controller, flow, 0)
        h1, h2 = host(net, "h1"), host(net, "h2")
        request = bytes(Ether(src=h1.mac, dst=h2.mac) / ARP(hwsrc=h1.mac, psrc=h1.ip, pdst=h2.ip)).ljust(1500, b"\0")
        async with net.capture("h2") as captured:
            await net.send("h1", *[request] * 5)
            await until(lambda: sum(len(frame) == 1500 for frame in captured) == 5)
        assert not (await drops(controller, "s1"))["throttled"]


async def test_first_packets_arrive_once_each_with_the_hosts_mac(switch):
    async with lab("linear:8", switch) as (net, controller):
        await start_afresh(net, controller, "h8")
        sent = [datagram(net, "h1", "h8", b"%03d" % n * (n + 10)) for n in range(200)]
        async with net.capture("h8") as captured:
            for start in range(0, 200, 10):
                await until(lambda: len(captured) >= start - 40)  # noqa: B023  # BMv2's queues hold 64
                if start == 190:  # so that some take the rules, however long those take to land
                    await until(lambda: not controller.installer.running)
                await net.send("h1", *map(bytes, sent[start : start + 10]))
                await asyncio.sleep(0.01)
            await until(lambda: len(datagrams(captured)) >= 200)
            await asyncio.sleep(0.1)
        got = datagrams(captured)
        assert sorted(bytes(packet[IP]) for packet in got) == sorted(bytes(packet[IP]) for packet in sent)
        assert {packet.dst for packet in got} == {host(net, "h8").mac}
        assert 0 < count(controller, "packets_relayed") < 200


async def test_hosts_of_different_subnets_reach_each_other_through_any_gateway(switch):
    topology = network(["a-b"], "ab")
    first, second = topology.hosts
    topology.hosts = [
        replace(first, ip="10.1.0.5", prefix=24, gateway="10.1.0.254"),
        replace(second, ip="10.2.0.9", prefix=28, gateway="10.2.0.1"),
    ]
    async with lab(topology, switch) as (net, controller):
        await start_afresh(net, controller, "h1", "h2")
        assert await net.pingall() == []


def test_broadcasts_reach_every_other_host_once(switch):
    with hitless.Lab("ring:3", backend=switch) as ring:
        mac, everyone = ring.mac("h1"), "ff:ff:ff:ff:ff:ff"
        sent = [
            Ether(src=mac, dst=everyone)
            / IP(src="0.0.0.0", dst="255.255.255.255")
            / UDP(sport=68, dport=67)
            / bytes(300),
            Ether(src=mac, dst=everyone, type=0x0842) / bytes(102),
            Ether(src=mac, dst="33:33:00:00:00:01") / IPv6(src="fe80::1", dst="ff02::1") / bytes(9),
        ]
        ring.send("h1", *sent)
        for name in "h2", "h3":
            assert sorted(bytes(ring.expect(name, Ether(src=mac))) for _ in sent) == sorted(map(bytes, sent))
        for name in "h1", "h2", "h3":
            ring.expect_none(name, Ether(src=mac), timeout=0.1)
        assert "Traceback" not in ring.log()


async def test_odd_frames_are_carried_or_counted_and_break_nothing(switch):
    async with lab(diamond(0), switch) as (net, controller):
        carried = [
            datagram(net, "h1", "h2", b"options" * 9, options=[IPOption_NOP()] * 40),
            *fragment(datagram(net, "h1", "h2", bytes(range(256)) * 10), 1000),
        ]
        whole, mac = bytes(datagram(net, "h1", "h2", bytes(64))), host(net, "h1").mac
        arp = bytes(Ether(src=mac, dst="ff:ff:ff:ff:ff:ff") / ARP(hwsrc=mac, psrc="10.0.0.1", pdst="10.0.0.2"))
        signal = frames.readdress(whole[:12], frames.FABRIC_MAC) + b"\x88\xb5"
        refused = [
            *(whole[:length] for length in (14, 15, 33)),
            *(arp[:length] for length in (14, 30, 41)),
            *(signal + bytes([kind]) + bytes(length) for kind in range(6) for length in (0, 9, 1485)),
        ]
        for _ in ("before its path is installed", "after"):
            async with net.capture("h2") as captured:
                await net.send("h1", *refused, *map(bytes, carried))
                await until(lambda: len(datagrams(captured)) >= len(carried))
                await connect(net, controller, ("h1", "h2"))
            assert sorted(bytes(p[IP]) for p in datagrams(captured)) == sorted(bytes(p[IP]) for p in carried)
        counted = await drops(controller, "a")
        assert counted["malformed"] and counted["forged"]


async def test_a_host_cannot_forge_a_label(switch):
    async with lab(diamond(0, hosts="ada"), switch) as (net, controller):
        await move(controller, "h1", "h2", FAST)
        genuine = bytes(datagram(net, "h1", "h2", bytes(30), host(net, "h2").mac))
        label = frames.labelled(genuine, key("h1", "h2"), labels=True)
        with_own_mac = label[:6] + genuine[6:]
        async with net.capture("h2") as captured:
            for sender in ("h1", "h3"):
                await net.send(sender, label)
            await net.send("h1", with_own_mac, genuine)
            await until(lambda: count(controller, "packets_discarded", reason="tagged") == 3 and datagrams(captured))
        assert list(map(bytes, datagrams(captured))) == [genuine]
        assert len(controller.state.hosts) == 3


async def test_hosts_see_no_tag_during_a_per_packet_move(switch):
    async with lab(diamond(5), switch) as (net, controller):
        await move(controller, "h1", "h2", SLOW)
        packet = bytes(datagram(net, "h1", "h2", bytes(1472), host(net, "h2").mac))
        async with net.capture("h2") as captured, net.flood("h1", [packet], 500):
            job = await move(controller, "h1", "h2", FAST, "two-phase")
            await until(lambda: packet in captured)
        assert any(write.get("set_tag") for step in job.details["plan"]["steps"] for write in step)
        assert {frame for frame in captured if len(frame) > 100} == {packet}


async def test_hosts_cannot_invent_a_link_even_with_real_probes(switch):
    topology = wired(network(["a-b", "b-c"], "ac"))
    async with lab(topology, switch) as (net, controller):
        h1 = topology.hosts[0]
        links = controller.state.all_links()

        async def wormhole(captured, out):
            while True:
                await until(lambda: captured)
                await net.send(out, captured.pop())

        async with net.capture("h1") as at_h1, net.capture("h2") as at_h2:
            tunnels = [asyncio.create_task(wormhole(*ends)) for ends in ((at_h1, "h2"), (at_h2, "h1"))]
            # Hosts are sent no probes, so one is forced on them.
            await controller.discovery._explore((h1.switch, h1.port))
            await net.send("h2", frames.probe(bytes(16), ""))
            await until(lambda: count(controller, "packets_discarded", reason="stale_probe"))
            for tunnel in tunnels:
                tunnel.cancel()
        assert [link.ends for link in controller.state.all_links()] == [link.ends for link in links]
