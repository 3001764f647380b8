"""In a ring of five, the shortest way from h1 to h3 passes s2.

sudo hitless lab ring:5 --app app.py
"""

from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP

import hitless

TRUSTED = ["s1", "s5", "s4", "s3"]


@pytest.fixture(scope="module")
def lab():
    with hitless.Lab("ring:5", app=Path(__file__).with_name("app.py")) as lab:
        yield lab


def test_the_guest_reaches_all_but_the_server(lab):
    lab.send("h5", IP(dst=[lab.ip("h1"), lab.ip("h4")]) / UDP(dport=7000))
    lab.expect("h4", UDP(dport=7000))
    lab.expect_none("h1", UDP(dport=7000))


def test_a_flow_passes_the_untrusted_switch_only_while_it_must(lab):
    assert lab.ping("h1", "h3")
    assert lab.wait_until(lambda: lab.path("h1", "h3")) == TRUSTED
    lab.fail_link("s4", "s5")
    lab.wait_until(lambda: lab.path("h1", "h3") == ["s1", "s2", "s3"])
    lab.restore_link("s4", "s5")
    lab.wait_until(lambda: lab.path("h1", "h3") == TRUSTED)
