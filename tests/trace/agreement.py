"""Holds traces of seeded random packets against what the switches then do with them."""

import random

from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Raw

PORTS = (22, 53, 80, 8080, 40000)


def random_packet(rng, lab, hosts, addresses=()):
    """A sender and a packet, which ends in bytes that no other has."""
    src, dst = rng.sample(hosts, 2)
    transport = rng.choice([TCP, UDP, UDP])(sport=rng.choice(PORTS), dport=rng.choice(PORTS))
    ip = IP(src=lab.ip(src), dst=lab.ip(dst), tos=rng.choice([0, 0, 46 << 2]), ttl=rng.choice([1, 64]))
    ether = Ether(src=lab.mac(src), dst=lab.mac(dst))
    other = IP(src=lab.ip(src), dst=rng.choice([*addresses, lab.ip(dst)]))
    packet = rng.choice(
        [
            *[ether / ip / transport] * 4,
            ether / other / transport,
            ether / ip / ICMP(type="echo-reply"),
            ether / IP(src=lab.ip(src), dst=lab.ip(dst), options=[IPOption_NOP()] * 4) / transport,
            ether / IP(src=lab.ip(src), dst=lab.ip(dst), frag=100, proto=17),
            ether / Dot1Q(vlan=rng.randrange(1, 4095)) / ip / transport,
            ether / IPv6(src="fd00::1", dst="fd00::2") / transport,
            Ether(src=lab.mac(src), dst=lab.mac(dst), type=0x1234),
            Ether(src=lab.mac(src), dst="ff:ff:ff:ff:ff:ff") / IP(src=lab.ip(src), dst="255.255.255.255") / UDP(),
            Ether(src=lab.mac(src), dst="01:00:5e:01:02:03") / IP(src=lab.ip(src), dst="239.1.2.3") / UDP(),
            Ether(src=lab.mac(src), dst="03:00:00:00:00:07", type=0x1234),
            Ether(src=lab.mac(src), dst="01:80:c2:00:00:0e", type=0x88CC),
        ]
    )
    return src, packet / Raw(rng.randbytes(rng.choice([32, 200, 1200])))


def mark(packet):
    """None for a host's own answer, which may quote a packet to its end."""
    is_error = (ICMP in packet and packet[ICMP].type != 0) or "ICMPv6" in packet.summary()
    return None if is_error else bytes(packet)[-16:]


def check(lab, hosts, count, seed, make=random_packet, **options):
    """Each packet is traced and then sent, and the hosts must get the very frames foretold. Returns the traces."""
    rng, traces, marks = random.Random(seed), [], set()
    for _ in range(count):
        src, sent = make(rng, lab, hosts, **options)
        marks.add(own := bytes(sent)[-16:])
        traces.append(trace := lab.trace(src, sent))
        lab.send(src, sent)
        for out in (out for hop in trace["hops"] for out in hop["out"] if out["fate"] == "delivered"):
            got = lab.expect(out["to"], lambda got, own=own: mark(got) == own)
            assert got.original.hex() == out["frame"], str(trace)
    lab.expect_none(hosts[0], lambda got: mark(got) in marks, timeout=0.3)
    assert not [(host, got.summary()) for host in hosts for got in lab.received(host) if mark(got) in marks]
    return traces
