"""What every backend promises. Labs take a moment to start, so each test checks several related things."""

import asyncio
import ipaddress
import secrets
from dataclasses import replace
from pathlib import Path

import pytest
from scapy.utils import RawPcapReader

from tests.lab.static import forwarding, frame_to, line, program
from tests.lab.watching import marked, states, until
from tests.overload import assert_unharmed
from topo.errors import HitlessError, InputError
from topo.graph import Host, Link, Switch, Topology
from topo.lab import Stream, open_network, why_unavailable
from topo.lab.packets import ETHERTYPE_ARP
from topo.lab.survey import inventory_of
from topo.wiring import wire


async def counted(traffic, enough):
    """Waits until the first stream's tally is `enough`, and returns it."""
    async with asyncio.timeout(30):
        while not enough(tally := (await traffic.peek())[0]):
            await asyncio.sleep(0.01)
    return tally


def test_hosts_exchange_pings_frames_and_streams(backend, tmp_path):
    topology = line({}, {"delay_ms": 20}, names=["s1", "東京 / a name far too long for an interface", "s3"])
    started = []

    async def run():
        async with forwarding(topology, backend, pcap=tmp_path, progress=lambda *count: started.append(count)) as net:
            assert started == [(1, 3), (2, 3), (3, 3)]
            addresses = {name: device.address for name, device in net.inventory.switches.items()}
            plain = {name: replace(device, thrift=None) for name, device in net.inventory.switches.items()}
            assert replace(net.inventory, switches=plain) == inventory_of(topology, addresses)
            assert [device.ports for device in net.inventory.switches.values()] == [(1, 2), (1, 2, 3), (1, 2)]
            assert ipaddress.ip_address(net.inventory.switches["s1"].address.split(":")[0]).is_loopback

            async with net.capture("h2") as frames:
                tagged = frame_to(2, kind="8100200588b5")
                sent = [frame_to(2, 1514), tagged, frame_to(2, 42)]
                await net.send("h1", frame_to(2, 1600), *sent)  # the first is too large for a host
                await until(lambda: len(frames) >= 3)
            assert frames == sent  # and no IPv6 chatter
            async with net.capture("h2") as frames, net.flood("h1", sent, 100):
                await until(lambda: len(frames) >= 6)
            assert frames[:6] == sent * 2

            assert await net.ping("h1", "h3", timeout=10) >= 0.080  # ARP goes there and back first
            assert await net.ping("h1", "h3", timeout=10) >= 0.040
            await net.forget_neighbours()
            assert await net.ping("h1", "h3", timeout=10) >= 0.080
            assert await net.pingall() == []

            # So few that BMv2's queues of 64 hold them all, however long it stalls.
            traffic = await net.start_traffic([Stream("h1", "h3", 100), Stream("h3", "h2", 50, (1472, 1472))])
            await counted(traffic, lambda tally: tally.received >= 20)
            for tally in await traffic.stop():
                assert tally.sent
                assert_unharmed(tally)

            if backend == "memory":
                with pytest.raises(HitlessError, match="Mininet"):
                    await net.tcp("h1", "h3", 1)
            else:
                assert await net.tcp("h1", "h2", 300_000)

    asyncio.run(run())
    assert len(list(tmp_path.iterdir())) == 7
    with RawPcapReader(str(tmp_path / "s1-eth1.pcap")) as reader:
        recorded = [frame for frame, _ in reader]
    assert recorded[:2] == [frame_to(2, 1600), frame_to(2, 1514)]
    assert any(frame[:6] == bytes.fromhex("020000000001") for frame in recorded)  # what the switch sent, too


async def test_a_slow_link_queues_a_burst_in_order_and_can_be_changed(backend):
    async with forwarding(line({"mbps": 8}), backend) as net, net.capture("h2") as frames:
        burst = [frame_to(2, 499) + bytes([number]) for number in range(200)]
        start = asyncio.get_running_loop().time()
        for end in range(50, 201, 50):  # BMv2's own queues hold 64
            await net.send("h1", *burst[end - 50 : end])
            await until(lambda end=end: len(frames) >= end, interval=0.001)
        assert asyncio.get_running_loop().time() - start >= 4 * 0.021  # 200,000 bits each time, less the bucket
        assert frames == burst

        # Each change takes another way through the kernel or the relay, and none loses or reorders a frame.
        for settings in (
            {"bw": 0},
            {"bw": 4, "queue": 99},
            {"delay": "3ms", "jitter": "3ms"},
            {"delay": 0, "jitter": 0},
        ):
            frames.clear()
            await net.send("h1", *burst[:25])
            await asyncio.gather(net.change_link("s1", "s2", **settings), net.send("h1", *burst[25:50]))
            await until(lambda: len(frames) >= 50)
            assert frames == burst[:50]
        assert net.inventory.links == [replace(net.topology.links[0], mbps=4, delay_ms=0, jitter_ms=0, queue=99)]
        await net.change_link("h1", "s1", loss=100)  # a cable that began plain
        assert await net.ping("h1", "h2", timeout=0.05) is None
        await net.change_link("h1", "s1", loss=0)
        assert await net.ping("h1", "h2", timeout=10)


async def test_faults_take_effect_and_can_be_undone(backend):
    async with forwarding(line({}, {"delay_ms": 1}), backend) as net:

        async def reaches(src="h1", dst="h3"):
            assert await net.ping(src, dst, timeout=5)

        async def cut_off(src="h1", dst="h3"):
            assert await net.ping(src, dst, timeout=0.05) is None

        await reaches()
        for a, b in [("s2", "s1"), ("s2", "s3"), ("h3", "s3")]:
            await net.set_link(a, b, False)
            async with net.capture("h1") as here, net.capture("h3") as there:
                await net.send("h3", frame_to(1))
                await cut_off()
            # An ARP probe may have been past the link already.
            assert [frame for frame in here + there if frame[12:14] != ETHERTYPE_ARP] == []
            await net.set_link(a, b, True)
            await reaches()

        await net.pause_switch("s2")
        await cut_off()
        await net.resume_switch("s2")
        await reaches()

        await net.stop_switch("s2")
        await cut_off()
        await net.start_switch("s2")
        await cut_off()  # it has no pipeline
        await program(net)
        await reaches()

        await net.set_mac("h3", "02:00:00:00:00:77")
        await cut_off()  # h1 still has the old one
        await net.forget_neighbours("h1")
        await reaches()

        h1, h2, h3 = net.topology.hosts
        await net.set_ip("h3", "10.0.0.9")
        await program(net, [h1, h2, replace(h3, ip="10.0.0.9")])
        await reaches()

        async with net.capture("h3") as frames:
            await net.swap_hosts("h2", "h3")
            await net.send("h1", frame_to(2))
            await until(lambda: frame_to(2) in frames)
        await program(net, [h1, replace(h2, switch="s3"), replace(h3, switch="s2", ip="10.0.0.9")])
        assert await net.pingall() == []
        await net.set_link("h3", "s2", False)
        await cut_off()


@pytest.mark.skipif(bool(why_unavailable("bmv2")), reason=str(why_unavailable("bmv2")))
async def test_pausing_bmv2_returns_only_once_every_thread_has_stopped(monkeypatch):
    monkeypatch.setenv("MARK", mark := secrets.token_hex(8))

    async with open_network(line(), "bmv2") as net:
        [pid] = [pid for pid in marked(mark) if b"--device-id" in Path("/proc", pid, "cmdline").read_bytes()]
        for _ in range(50):
            await net.pause_switch("s1")
            assert states(pid) == {"T"}
            await net.resume_switch("s1")


def test_gateways_and_host_commands(backend, caplog):
    commands = ("route add default gw 10.0.1.0 dev eth0", "arp -i eth0 -s 10.0.1.0 08:00:00:00:01:00", "ls /absent")
    hosts = [
        Host("h1", "s1", "10.0.1.1", 31, gateway="10.0.1.0", commands=commands),
        Host("h2", "s1", "10.0.2.2", 24, gateway="10.0.2.3"),
        Host("h3", "s1", "10.0.3.3", 24),
    ]

    async def run():
        async with forwarding(wire(Topology("t", {"s1": Switch("s1")}, [], hosts)), backend) as net:
            await net.set_mac("h1", "02:00:00:00:00:77")  # routes and static entries outlast both
            await net.forget_neighbours()
            async with net.capture("h2") as at_h2, net.capture("h3") as at_h3:
                assert await net.ping("h1", "h2", timeout=0.05) is None  # h2 takes no frame for another MAC
                await net.ping("h2", "h1", timeout=0.05)
                assert await net.ping("h3", "h2") is None  # no route
                await until(lambda: at_h2 and at_h3)
            assert [frame[:14].hex() for frame in at_h2] == ["080000000100" + "020000000077" + "0800"]
            assert at_h3[0][38:42] == bytes([10, 0, 2, 3])  # h2 asks for its gateway

    asyncio.run(run())
    warned = [record.getMessage() for record in caplog.records if record.name.startswith("topo.lab")]
    assert [message.split(":")[0] for message in warned] == (
        [] if backend == "memory" else ["`ls /absent` failed on h1"]
    )


async def test_a_lost_arp_request_is_repeated_and_losses_are_counted():
    async with forwarding(line({}), "memory") as net:
        await net.set_link("s1", "s2", False)
        pinging = asyncio.create_task(net.ping("h1", "h2", timeout=30))
        await asyncio.sleep(0)
        async with net.capture("h1") as frames:  # once this is back from s1, the request ahead of it is lost
            await net.send("h1", frame_to(1))
            await until(lambda: frames)
        await net.set_link("s1", "s2", True)
        assert await pinging >= 1

        traffic = await net.start_traffic([Stream("h1", "h2", 1000)])
        before = await counted(traffic, lambda tally: tally.received)
        await net.set_link("s1", "s2", False)
        await counted(traffic, lambda tally: tally.sent >= before.sent + 150)
        await net.set_link("s1", "s2", True)
        await counted(traffic, lambda tally: tally.lost)
        [tally] = await traffic.stop()
        assert tally.harmed == tally.lost == tally.sent - tally.received > 0
        assert tally.longest_gap >= 0.04


async def test_bad_input_is_named(tmp_path):
    async with open_network(line({}, {}), "memory") as net:
        for call, message in [
            (net.ping("h1", "H2"), "did you mean 'h2'"),
            (net.stop_switch("s9"), "no switch named 's9'"),
            (net.set_link("s1", "s3", False), "no link between s1 and s3"),
            (net.set_mac("h1", "ff:ff:ff:ff:ff:ff"), "not a host's MAC"),
            (net.set_ip("h1", "10.0.0"), "not an IPv4 address"),
            (net.send("h1", b"short"), "not 5"),
            (net.start_traffic([Stream("h1", "h1", 1)]), "two hosts"),
            (net.prompt({}, tmp_path / "absent"), "cannot read"),
        ]:
            with pytest.raises(InputError, match=message):
                await call
    with pytest.raises(InputError, match="lacks port numbers"):
        async with open_network(Topology("t", {"a": Switch("a"), "b": Switch("b")}, [Link("a", "b")]), "memory"):
            pass
