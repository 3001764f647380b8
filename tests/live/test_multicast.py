"""Broadcast and multicast: what each switch does with a frame, and then, in virtual time, what happens over time."""

import asyncio
import random
from collections import Counter
from dataclasses import replace

import pytest
from scapy.layers.l2 import Ether

from controller import timing
from controller.cli.trials import controlled, ended
from controller.multicast import members, messages, replication
from controller.p4rt.switch import GROUPS, copy_to
from controller.update.intent import Options
from tests.conftest import available
from tests.live import groups
from tests.live.conversations import addresses, join
from tests.live.groups import BROADCAST, captures, datagram, listening, receivers, report, streaming, watch_links
from tests.live.machines import machines_of
from tests.live.support import count, drops, host, lab, network, released_pipeline, tamper, until, wired
from tests.sim.lab import Lab, virtual
from topo.lab import open_network

GROUP, GROUP6 = "239.0.0.1", "ff05::1"  # their MACs are those of all hosts' link-local groups
EITHER = pytest.mark.parametrize("group", [GROUP, GROUP6])


def looped():
    return network(["a-b", "b-c", "c-d", "d-a", "a-c"], "aabcd")


async def test_switches_alone_copy_frames_unchanged_to_those_who_should_get_them(switch):
    async with lab(looped(), switch) as (net, controller):
        h1, h3 = host(net, "h1"), host(net, "h3")
        await net.send("h3", report(h3, GROUP), report(h3, GROUP6))
        await until(lambda: len(controller.multicast.members.by_group) == 2 and not controller.multicast.busy)
        await controller.tasks.close()

        def raw(dst, ether_type=0x1234, size=1500):
            return bytes(Ether(src=h1.mac, dst=dst, type=ether_type) / bytes(size))

        tags = (), (10,), (10, 20)
        streams = [datagram(h1, group, vlans, 1400) for group in (GROUP, GROUP6) for vlans in tags]
        floods = [datagram(h1, to, vlans) for to in (BROADCAST, "224.0.0.251", "ff02::fb") for vlans in tags]
        floods += [
            raw("ff:ff:ff:ff:ff:ff", 0x88B5),
            raw("01:1b:19:00:00:00", size=1494),
            raw("01:80:c2:00:00:00", 60, 60),
        ]
        floods.append(bytes(Ether(src=h1.mac, dst="ff:ff:ff:ff:ff:ff"))[:12] + datagram(h1, GROUP)[12:])
        floods.append(bytes(Ether(src=h1.mac, dst="ff:ff:ff:ff:ff:ff") / groups.IP(src=h1.ip, dst="10.255.255.255")))
        refused = [datagram(h1, "239.128.0.1"), datagram(h1, "ff0e::1"), raw("01:80:c2:00:00:0e")]
        async with captures(net) as captured:
            await net.send("h1", *refused, *streams, *floods)
            await until(lambda: sum(map(len, captured.values())) >= len(streams) + 4 * len(floods))
            await asyncio.sleep(0.1)
        assert captured == {"h1": [], "h2": floods, "h3": streams + floods, "h4": floods, "h5": floods}


async def test_what_is_not_copied_is_counted_and_a_host_cannot_use_a_label(switch):
    async with lab(looped(), switch) as (net, controller):
        h1 = host(net, "h1")
        await until(lambda: not controller.multicast.busy)
        stamp = next(key[1][0] for key in controller.state.wanted.at["a"].entries if key[0] == "inlets").to_bytes(3)
        forged = [b"\x0b\x48" + bytes([form]) + stamp + datagram(h1, GROUP)[6:] for form in range(5)]
        lldp = bytes(Ether(src=h1.mac, dst="01:80:c2:00:00:0e", type=0x88CC) / groups.MARK)
        async with captures(net) as captured:
            await net.send("h1", *forged, lldp, datagram(h1, GROUP), datagram(h1, GROUP6))
            controller.state.switches["b"].send(controller.state.port("b", "a"), b"\x0b\x48" + bytes(4) + forged[0][6:])
            expected = {"forged": 5, "not_carried": 1, "no_members": 2, "off_tree": 1}
            await until(lambda: drops(controller, "a"), lambda got: expected.items() <= got.items())
        assert not any(captured.values())


async def test_linux_hosts_of_both_versions_that_joined_before_the_controller_ran_are_found():
    async with open_network(wired(network(["a-b"], "abbb")), available("embedded"), ipv6=True) as net:
        listeners = machines_of(net)[1:3]
        for machine, (igmp, mld) in zip(listeners, [(2, 1), (3, 2)], strict=True):
            machine.sysctl("ipv4/conf/eth0/force_igmp_version", igmp)
            machine.sysctl("ipv6/conf/eth0/force_mld_version", mld)
            # Hosts repeat their first report. That must be over before the controller starts.
            for family, name in (4, "igmpv2"), (4, "igmpv3"), (6, "mldv1"), (6, "mldv2"):
                machine.sysctl(f"ipv{family}/conf/eth0/{name}_unsolicited_report_interval", 10)
            await addresses(machine)
            for group in GROUP, GROUP6:
                join(machine, group)
        await asyncio.sleep(0.3)
        async with controlled(net):
            for group in GROUP, GROUP6:
                frame = datagram(host(net, "h1"), group)
                await until(lambda: receivers(net, "h1", frame, 0.1), lambda got: got == ["h2", "h3"], 5)  # noqa: B023
        for machine in listeners:
            machine.resources.close()


@virtual
async def test_under_the_released_program_the_controller_floods_and_asks_nobody(tmp_path, monkeypatch):
    released = released_pipeline(tmp_path)
    monkeypatch.setattr("tests.sim.lab.pipeline", lambda _: released)
    async with Lab(looped()) as sim, sim.net.capture("h2") as captured:
        sim.machines[""].crash()  # so that a controller's start is captured too
        sim.machines[""].start()
        await until(lambda: sim.ready)
        for to in BROADCAST, GROUP:
            assert await receivers(sim.net, "h1", datagram(host(sim.net, "h1"), to)) == ["h2", "h3", "h4", "h5"]
    assert not any(messages.parse(frame) for frame in captured)


@EITHER
@pytest.mark.parametrize("version", ["old", "any source", "one source"])
@virtual
async def test_a_stream_takes_only_the_links_to_its_members_until_they_leave(group, version):
    async with Lab(looped()) as sim:
        net, crossed = sim.net, watch_links(sim)
        h3, frame = host(net, "h3"), datagram(host(net, "h1"), group)
        sources = ["fd00::1" if ":" in group else "10.0.0.1"]
        join, leave = {
            "old": [groups.old_report(h3, group, leave) for leave in (False, True)],
            "any source": [report(h3, group, kind=kind) for kind in (groups.TO_EXCLUDE, groups.TO_INCLUDE)],
            "one source": [report(h3, group, kind=kind, sources=sources) for kind in (groups.ALLOW, groups.BLOCK)],
        }[version]
        assert await receivers(net, "h3", join) == []
        assert await receivers(net, "h1", frame) == ["h3"] and crossed == [("a", "b")]
        with listening(sim, "h3", group):  # another host behind the same port
            await receivers(net, "h3", leave, 2)
            assert await receivers(net, "h1", frame) == ["h3"]
        await receivers(net, "h3", leave, 1.5)
        assert await receivers(net, "h1", frame) == [] and len(crossed) == 2


@EITHER
@virtual
async def test_members_stay_while_they_answer_and_age_out_when_they_do_not(group):
    async with Lab(network(["a-b"], "abb"), heartbeat_interval=5, poll_interval=60, audit_interval=60) as sim:
        frame = datagram(host(sim.net, "h1"), group, [7])
        with listening(sim, "h2", group, [7]):
            with listening(sim, "h3", group):
                await asyncio.sleep(100)
                assert await receivers(sim.net, "h1", frame) == ["h2", "h3"]
            await asyncio.sleep(100)
            assert await receivers(sim.net, "h1", frame) == ["h2"]
        assert not count(sim.controller, "entries_repaired")


@EITHER
@virtual
async def test_a_router_gets_every_group_and_every_report_until_it_falls_silent(group):
    async with Lab(network(["a-b"], "abb"), heartbeat_interval=5, poll_interval=60, audit_interval=600) as sim:
        net = sim.net
        frame = datagram(host(net, "h1"), group)
        assert await receivers(net, "h2", groups.query(host(net, "h2"), ":" in group)) == ["h1", "h3"]
        assert await receivers(net, "h1", frame) == ["h2"]
        assert await receivers(net, "h1", datagram(host(net, "h1"), GROUP6 if group == GROUP else GROUP)) == []
        with listening(sim, "h3", group):
            assert await receivers(net, "h3", groups.old_report(host(net, "h3"), group)) == ["h2"]
            assert await receivers(net, "h1", frame) == ["h2", "h3"]
            await asyncio.sleep(timing.ROUTER + timing.QUERY_INTERVAL)
            assert await receivers(net, "h1", frame) == ["h3"]


@pytest.mark.parametrize("group", [GROUP, BROADCAST])
@virtual
async def test_drains_are_kept_off_and_cost_no_frame(group):
    topology = network([("a-b", None, 30), "b-c", ("c-d", None, 5), "d-e", "e-a", "b-d"], "abcde")
    async with Lab(topology) as sim:
        net, crossed, operations = sim.net, watch_links(sim), sim.controller.commands
        for name in "h2", "h3", "h4", "h5":
            await receivers(net, name, report(host(net, name), GROUP))
        async with streaming(net, "h1", group) as (sent, arrived):
            for place in ["b"], ["a", "b"], ["d"], ["b", "d"], ["a"]:
                assert (await ended(sim.controller, operations.drain(place, Options()))).state == "done"
                await asyncio.sleep(0.036)  # for the frames that are on their way
                crossed.clear()
                await asyncio.sleep(0.2)
                if len(place) == 2:
                    assert sorted(place) not in map(sorted, crossed)
                else:
                    assert len({frozenset(hop) for hop in crossed if place[0] in hop}) == 1
                await ended(sim.controller, operations.undrain(place, Options()))
        assert arrived == {"h1": {}} | {name: Counter(sent) for name in ("h2", "h3", "h4", "h5")}


@pytest.mark.parametrize("seed", range(3))
@virtual
async def test_nothing_loops_or_comes_twice_while_links_and_switches_fail(seed):
    rng = random.Random(seed)
    links = [(ends, None, rng.choice([None, 20])) for ends in ("a-b", "b-c", "c-d", "d-e", "e-a", "a-c", "b-e")]
    async with Lab(network(links, "abcde")) as sim:
        net, crossed = sim.net, watch_links(sim)
        async with streaming(net, "h1", BROADCAST, 40) as (sent, arrived):
            for _ in range(6):
                cut, frozen = [ends.split("-") for ends, *_ in rng.sample(links, 2)], rng.choice("bcde")
                for up in False, True:
                    for ends in cut:
                        await net.set_link(*ends, up)
                        await asyncio.sleep(rng.uniform(0, 0.7))
                    await (net.resume_switch if up else net.pause_switch)(frozen)
        assert max(times for frames in arrived.values() for times in frames.values()) == 1
        assert len(crossed) <= 4 * len(sent) and not arrived["h1"]
        await until(lambda: sim.ready and not sim.controller.multicast.busy, seconds=60)
        assert await receivers(net, "h1", sent[0]) == ["h2", "h3", "h4", "h5"]


@virtual
async def test_a_stream_is_back_within_a_second_of_a_failure_and_after_a_switch_restarts():
    async with Lab("ring:5") as sim:
        net, crossed = sim.net, watch_links(sim)
        frame = datagram(host(net, "h1"), GROUP)
        await receivers(net, "h3", report(host(net, "h3"), GROUP))
        with listening(sim, "h3", GROUP):
            assert await receivers(net, "h1", frame) == ["h3"]
            await net.set_link(*crossed[0], False)
            await asyncio.sleep(1)
            assert await receivers(net, "h1", frame) == ["h3"]
            await net.stop_switch(crossed[-1][0])
            await asyncio.sleep(1)
            await net.start_switch(crossed[-1][0])
            await asyncio.sleep(5)
            assert await receivers(net, "h1", frame) == ["h3"]


@virtual
async def test_a_restart_costs_no_frame_and_finds_who_joined_or_left_meanwhile():
    async with Lab(looped()) as sim:
        net, machine = sim.net, sim.machines[""]
        await receivers(net, "h4", report(host(net, "h4"), GROUP))
        with listening(sim, "h3", GROUP):
            await asyncio.sleep(3)
            async with streaming(net, "h1", GROUP, 50) as (sent, arrived):
                machine.crash()
                with listening(sim, "h5", GROUP):
                    await asyncio.sleep(1)
                    machine.start()
                    await asyncio.sleep(4)
            assert arrived["h3"] == Counter(sent)
            assert await receivers(net, "h1", sent[0]) == ["h3", "h5"]

            machine.crash()
            sim.store.records.clear()
            machine.start()
            await asyncio.sleep(2)
            assert await receivers(net, "h1", sent[0]) == ["h3"]


@virtual
async def test_a_storm_is_limited_at_its_port_and_a_stream_is_not():
    async with Lab(network(["a-b"], "aab")) as sim:
        net, (rate, burst) = sim.net, replication.STORM_LIMIT[1][:2]
        storm, stream, polite = [
            datagram(host(net, n), to) for n, to in (("h1", BROADCAST), ("h1", GROUP), ("h2", BROADCAST))
        ]
        await receivers(net, "h3", report(host(net, "h3"), GROUP))
        async with net.capture("h3") as captured:
            for _ in range(50):
                await net.send("h1", *[storm, stream] * 30)
                await net.send("h2", polite)
                await asyncio.sleep(0.01)
        assert (captured.count(stream), captured.count(polite)) == (1500, 50)
        assert captured.count(storm) == pytest.approx(burst + rate / 2, rel=0.05)
        assert (await drops(sim.controller, "a"))["storm_limit"] == 1500 - captured.count(storm)


@virtual
async def test_the_controller_relays_what_a_switch_cannot_copy():
    async with Lab(looped()) as sim:
        net, h1 = sim.net, host(sim.net, "h1")
        await receivers(net, "h3", report(host(net, "h3"), GROUP))
        for n, (to, meant) in enumerate([(GROUP, ["h3"]), ("239.9.9.9", []), (BROADCAST, ["h2", "h3", "h4", "h5"])]):
            frame = datagram(replace(h1, mac=f"02:00:00:00:07:0{n}", ip=f"10.0.7.{n + 1}"), to)
            assert await receivers(net, "h1", frame) == meant
            before = count(sim.controller, "packet_ins")
            assert await receivers(net, "h1", frame, 0.001) == meant and count(sim.controller, "packet_ins") == before
        full = bytes(Ether(src=h1.mac, dst="01:1b:19:00:00:00", type=0x1234) / bytes(1500))
        assert await receivers(net, "h1", full) == ["h2", "h3", "h4", "h5"]


@virtual
async def test_a_port_that_may_be_a_link_gets_broadcasts_and_makes_no_loop():
    async with Lab(network(["a-b", "b-c", "c-a"], "abc")) as sim:
        net, machine = sim.net, sim.machines[""]
        machine.crash()
        sim.store.records.clear()
        sim.inventory = replace(sim.inventory, links=[], hosts=[])
        await net.set_link("a", "c", False)
        machine.start()
        await asyncio.sleep(2)
        assert await receivers(net, "h1", datagram(host(net, "h1"), BROADCAST)) == ["h2", "h3"]
        await asyncio.sleep(2)
        await net.set_link("a", "c", True)
        async with streaming(net, "h1", BROADCAST, 20) as (sent, arrived):
            await asyncio.sleep(5)
        assert arrived == {"h1": {}, "h2": Counter(sent), "h3": Counter(sent)}
        assert sim.controller.state.working("a", "c")


@virtual
async def test_streams_cross_domains_through_a_drain_and_a_takeover():
    topology = network(["a-b", "b-c", "c-d", "d-a"], "abcd")
    topology.switches = {n: replace(s, domain="west" if n in "ab" else "east") for n, s in topology.switches.items()}
    async with Lab(topology) as sim:
        net, crossed = sim.net, watch_links(sim)
        with listening(sim, "h3", GROUP6):
            await asyncio.sleep(0.5)
            async with streaming(net, "h1", GROUP6, 50) as (sent, arrived):
                await asyncio.sleep(0.2)
                first = crossed[0]
                assert (await ended(sim.controller, sim.controller.commands.drain(first, Options()))).state == "done"
                crossed.clear()
                await asyncio.sleep(1)
                sim.machines["east"].crash()
                await asyncio.sleep(10)
            assert arrived == {"h1": {}, "h2": {}, "h3": Counter(sent), "h4": {}} and first not in crossed
            await receivers(net, "h4", report(host(net, "h4"), GROUP6))
            assert await receivers(net, "h1", sent[0]) == ["h3", "h4"]


@virtual
async def test_read_back_mends_multicast_entries_and_removes_stray_groups():
    async with Lab(network(["a-b"], "abb"), audit_interval=1) as sim:
        net, switch = sim.net, sim.controller.state.switches["b"]
        with listening(sim, "h2", GROUP):
            await asyncio.sleep(3)
            wanted, stray = await switch.session.read_entries(), (GROUPS, (replication.JOINED_GROUPS[0],))
            await tamper(switch, {key: None for key in wanted if key[0] == "members"} | {stray: copy_to(1)})
            assert await receivers(net, "h1", datagram(host(net, "h1"), GROUP), 0.01) == []
            await asyncio.sleep(3)
            assert await switch.session.read_entries() == wanted
            assert await receivers(net, "h1", datagram(host(net, "h1"), GROUP)) == ["h2"]


@virtual
async def test_members_are_bounded_and_one_port_cannot_take_all_the_room():
    async with Lab(network(["a-b"], "abb")) as sim:
        net, wanted = sim.net, [f"239.1.0.{n}" for n in range(members.MAX_MEMBERS_A_PORT + 20)]
        await receivers(net, "h2", report(host(net, "h2"), *wanted))
        await receivers(net, "h3", report(host(net, "h3"), wanted[-1]))
        got = [await receivers(net, "h1", datagram(host(net, "h1"), group), 0.01) for group in wanted]
        assert got == [["h2"]] * members.MAX_MEMBERS_A_PORT + [[]] * 19 + [["h3"]]
        assert count(sim.controller, "packets_discarded", reason="member_limit") == 1


def test_damaged_messages_are_refused_or_harmless():
    rng, sender = random.Random(0), replace(looped().hosts[0], mac="02:00:00:00:00:01")
    for group in GROUP, GROUP6:
        for whole in report(sender, group, group, vlans=[3]), groups.old_report(sender, group):
            assert set(messages.parse(whole).joins) == {messages.group_of(datagram(sender, group))}
            flipped = bytearray(whole)
            flipped[-rng.randint(1, 4)] ^= 1
            for frame in bytes(flipped), *(whole[:length] for length in range(len(whole))):
                try:
                    assert messages.parse(frame) is None
                except ValueError:
                    assert len(frame) >= 34
