"""hitless.Lab and hitless.connect, used as the manual says. The examples run them on the most real backend."""

import pytest
from mininet.topo import SingleSwitchTopo
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether

import hitless
from hitless._packets import Addresses
from tests.overload import assert_unharmed
from topo.graph import Host


@pytest.fixture(scope="module")
def lab():
    with hitless.Lab("ring:4", backend="memory") as lab:
        yield lab
        assert "Traceback" not in lab.log()


def test_a_packet_gets_its_senders_addresses_and_is_taken_once(lab):
    lab.send("h1", IP(dst=lab.ip("h3")) / UDP(dport=53) / b"hello")
    packet = lab.expect("h3", IP(src=lab.ip("h1")) / UDP(dport=53) / b"hello")
    assert (packet.src, packet.dst) == (lab.mac("h1"), lab.mac("h3"))
    lab.expect_none("h3", UDP(dport=53), timeout=0.1)
    lab.expect_none("h2", UDP(dport=53), timeout=0)


def test_expectations_that_are_not_met_fail_and_say_what_came(lab):
    lab.send("h2", IP(dst=lab.ip("h4")) / TCP(dport=[80, 81, 82]))
    lab.expect("h4", lambda packet: TCP in packet and packet[TCP].dport == 82)
    for pattern in TCP(dport=83), IP(src=lab.ip("h1")) / TCP(), TCP(dport=80) / b"more", TCP() / IP():
        with pytest.raises(AssertionError, match=r"(?s)h4 did not get .* > 10.0.0.4:81"):
            lab.expect("h4", pattern, timeout=0.1)
    with pytest.raises(AssertionError, match=r"h4 got .*:81"):
        lab.expect_none("h4", TCP(dport=81))
    assert [packet.dport for packet in lab.received("h4", TCP)] == [80]


def test_frames_go_as_they_are_and_arp_is_filled_in(lab):
    frame = Ether(src=lab.mac("h1"), dst=lab.mac("h2")) / IP(src=lab.ip("h1"), dst=lab.ip("h2")) / UDP(dport=9)
    lab.send("h1", bytes(frame), ARP(pdst=lab.ip("h4")))
    assert bytes(lab.expect("h2", UDP(dport=9))) == bytes(frame)
    lab.expect("h1", ARP(op="is-at", hwsrc=lab.mac("h4")))


def test_addresses_are_never_taken_from_this_machine():
    hosts = [Host(f"h{n}", "s1", f"10.0.0.{n}", mac=f"02:00:00:00:00:0{n}") for n in (1, 2)]
    for packet, mac in [
        (Dot1Q(vlan=7) / IP(dst="10.0.0.2"), "02:00:00:00:00:02"),
        (IPv6(dst="fd00:0::2"), "02:00:00:00:00:02"),
        (IP(dst="239.129.2.3"), "01:00:5e:01:02:03"),
        (IPv6(dst="ff02::1:ff00:2"), "33:33:ff:00:00:02"),
        (IP(dst="10.0.0.9"), "ff:ff:ff:ff:ff:ff"),
        (Ether(dst="02:00:00:00:00:99") / IP(dst="10.0.0.2"), "02:00:00:00:00:99"),
    ]:
        [frame] = map(Ether, Addresses(hosts).frames(packet, hosts[0]))
        assert (frame.src, frame.dst) == (hosts[0].mac, mac)
        assert frame.lastlayer().src in ("10.0.0.1", "fd00::1")


def test_traffic_is_moved_unharmed_by_a_client(lab):
    client = hitless.connect(lab.api)
    with lab.traffic("h1", "h3") as traffic:
        for via in "s2", "s4":
            assert client.move("h1", "h3", via)["state"] == "done"
            assert lab.path("h1", lab.ip("h3")) == ["s1", via, "s3"]
        with pytest.raises(hitless.HitlessError, match="still runs"):
            assert traffic.lost == 0
    assert_unharmed(traffic)
    assert traffic.received == traffic.sent > 20


def test_a_failed_link_loses_packets_until_its_flow_is_repaired(lab):
    with lab.traffic("h2", "h3") as traffic:
        lab.fail_link("s2", "s3")
        lab.wait_until(lambda: lab.path("h2", "h3") == ["s2", "s1", "s4", "s3"])
    assert 0 < traffic.lost < traffic.sent
    with pytest.raises(hitless.HitlessError, match="is down"):
        lab.move("h2", "h3", [])
    lab.restore_link("s2", "s3")
    lab.wait_until(lambda: all(link["state"] == "up" for link in lab.links()))
    assert lab.pingall() == []


def test_the_controller_is_told_a_links_new_rate_and_delay(lab):
    def link():
        return next(link for link in lab.links() if (link["a"], link["b"]) == ("s3", "s4"))

    lab.set_link("s4", "s3", bw=2, delay="30ms")
    assert link()["mbps"] == 2 and link()["delay_ms"] >= 29
    lab.set_link("s3", "s4", bw=None, delay=None)
    assert link()["mbps"] is None


def test_mistakes_are_named(lab):
    for mistake, said in [
        (lambda: lab.set_link("s1", "s2", los=1), "did you mean 'loss'"),
        (lambda: lab.set_link("s1", "s3", loss=1), "no link between s1 and s3"),
        (lambda: lab.run("h1", "ls"), "hosts in memory run no commands"),
        (lambda: lab.send("h9", IP()), "no host named 'h9'"),
        (lambda: lab.send(IP()), "send: `host` cannot be <IP"),
        (lambda: lab.send("h1", "text"), "scapy packets or bytes"),
        (lambda: lab.move("h1", "h3", "s2", dryrun=True), "dryrun"),
        (lambda: lab.send("h1", IP(ttl=999)), "scapy cannot build the packet: .*'ttl'"),
        (lambda: lab.move("h1", "h3", 5), "move: `via` cannot be 5"),
        (lambda: lab.drain(["s1"]), "`switches` cannot be"),
        (lambda: lab.rebalance(deadline=object()), "cannot be sent"),
        (lambda: lab.traffic("h1", "h2", size=200.5), "`size` cannot be 200.5"),
        (lambda: lab.ping("h1"), "missing a required argument: 'dst'"),
        (lambda: hitless.Lab("ring:3", entries=[5]), "Lab: `entries` cannot be"),
        (lambda: hitless.Lab("ring:3", options="'"), "no closing quotation"),
        (lambda: hitless.Lab("ring:3", backend="bmv3"), "did you mean 'bmv2'"),
    ]:
        with pytest.raises(hitless.HitlessError, match=said):
            mistake()


def test_a_second_lab_opens_from_a_mininet_object_and_closes_alone(lab):
    first = lab
    with hitless.Lab(SingleSwitchTopo(3), backend="memory") as lab:
        assert lab.ping("h1", "h3") > 0
        assert [host["switch"] for host in lab.hosts()] == ["s1"] * 3
    assert first.ping("h1", "h4")
    assert "API and map at" in lab.log()
    with pytest.raises(hitless.HitlessError, match="closed"):
        lab.ping("h1", "h2")
    with pytest.raises(hitless.HitlessError, match="no controller listens"):
        hitless.connect(lab.api)
