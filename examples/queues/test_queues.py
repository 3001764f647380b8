"""Ordinary packets wait in a slow queue and are marked, while an expedited one passes them.

sudo hitless lab linear:2 --pipeline queues.p4 --entries entries.txt --priority-queues 2
"""

from pathlib import Path

from scapy.layers.inet import IP, UDP

import hitless

HERE = Path(__file__).parent
ECN_CAPABLE, MARKED, EXPEDITED = 1, 3, 46 << 2


def test_an_expedited_packet_overtakes_a_queue_whose_packets_are_marked():
    options = {"pipeline": HERE / "queues.p4", "entries": HERE / "entries.txt", "priority_queues": 2}
    with hitless.Lab("linear:2", **options) as lab:
        assert lab.ping("h1", "h2")
        ordinary = IP(dst=lab.ip("h2"), tos=ECN_CAPABLE) / UDP(sport=9000, dport=9000)
        lab.send("h1", *[ordinary] * 20, IP(dst=lab.ip("h2"), tos=EXPEDITED) / UDP(sport=9000, dport=9000))
        arrived = [lab.expect("h2", UDP(dport=9000)).tos for _ in range(21)]
        assert ECN_CAPABLE in arrived and EXPEDITED in arrived and arrived[-1] == MARKED
