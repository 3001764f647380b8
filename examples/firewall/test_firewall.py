"""s2 closes h3's TCP ports below 1024, but for port 80.

sudo hitless lab linear:3 --pipeline firewall.p4 --entries entries.json
"""

from pathlib import Path

from scapy.layers.inet import IP, TCP

import hitless

HERE = Path(__file__).parent


def test_the_middle_switch_stops_even_a_flows_first_packet():
    with hitless.Lab("linear:3", pipeline=HERE / "firewall.p4", entries=HERE / "entries.json") as lab:
        assert lab.flows() == []
        lab.send("h1", IP(dst=lab.ip("h3")) / TCP(dport=[22, 80, 8080]))
        lab.expect("h3", TCP(dport=80))
        lab.expect("h3", TCP(dport=8080))
        lab.expect_none("h3", TCP(dport=22))
        hits = {entry["priority"]: entry["packets"] for entry in lab.table_show("s2", "acl") if "priority" in entry}
        assert hits == {20: 1, 10: 1}
