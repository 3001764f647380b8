"""In a ring of five, the shortest way from h1 to h3 passes s2.

sudo hitless lab ring:5 --app app.py
"""

from pathlib import Path

import pytest
from scapy.layers.inet import IP, UDP

import hitless


@pytest.fixture(scope="module")
def lab():
    with hitless.Lab("ring:5", app=Path(__file__).with_name("app.py")) as lab:
        yield lab


def test_the_guest_reaches_all_but_the_server(lab):
    lab.send("h5", IP(dst=[lab.ip("h1"), lab.ip("h4")]) / UDP(dport=7000))
    lab.expect("h4", UDP(dport=7000))
    lab.expect_none("h1", UDP(dport=7000))


def test_a_new_flow_avoids_the_untrusted_switch(lab):
    assert lab.ping("h1", "h3")
    assert lab.wait_until(lambda: lab.path("h1", "h3")) == ["s1", "s5", "s4", "s3"]


def test_a_flow_passes_it_only_while_it_must(lab):
    lab.fail_link("s4", "s5")
    lab.wait_until(lambda: any(link["state"] == "down" for link in lab.links()))
    assert lab.ping("h4", "h1")
    assert lab.wait_until(lambda: lab.path("h4", "h1")) == ["s4", "s3", "s2", "s1"]
    lab.restore_link("s4", "s5")
    lab.wait_until(lambda: lab.path("h4", "h1") == ["s4", "s5", "s1"])
