from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP

import hitless

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def lab():
    files = {"pipeline": HERE / "mine.p4", "entries": HERE / "entries.txt", "app": HERE / "app.py"}
    with hitless.Lab(HERE / "topo.py", **files) as lab:
        yield lab


def test_only_the_denied_port_is_dropped(lab):
    lab.send("h1", IP(dst=lab.ip("h2")) / UDP(dport=[666, 667]))
    lab.expect("h2", UDP(dport=667))
    lab.expect_none("h2", UDP(dport=666))


def test_the_app_gets_its_packets(lab):
    lab.send("h1", IP(dst=lab.ip("h2")) / UDP(dport=777))
    lab.wait_until(lambda: f"s1 sent up a packet from {lab.ip('h1')}" in lab.log())


def test_a_move_harms_no_packet(lab):
    with lab.traffic("h1", "h2") as traffic:
        lab.move("h1", "h2", ["s3"])
        lab.move("h1", "h2", ["s2"])
    assert traffic.harmed == 0
