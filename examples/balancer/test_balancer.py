"""h2 and h3 share the connections to port 80 of 10.0.0.100, an address that no host has.

sudo hitless lab linear:3 --pipeline balancer.p4 --entries entries.txt
"""

import zlib
from pathlib import Path
from socket import inet_aton

from scapy.layers.inet import IP, UDP

import hitless

HERE = Path(__file__).parent
SERVICE = "10.0.0.100"


def checksum(packet):
    return IP(bytes(packet))[UDP].chksum


def test_each_connection_has_its_server_which_answers_as_the_service():
    with hitless.Lab("linear:3", pipeline=HERE / "balancer.p4", entries=HERE / "entries.txt") as lab:
        client, served = lab.ip("h1"), set()
        for port in range(4000, 4006):
            server = ["h2", "h3"][zlib.crc32(inet_aton(client) + port.to_bytes(2)) % 2]
            served.add(server)
            lab.send("h1", IP(dst=SERVICE) / UDP(sport=port, dport=80))
            request = IP(src=client, dst=lab.ip(server)) / UDP(sport=port, dport=80)
            lab.expect(server, IP(dst=lab.ip(server)) / UDP(sport=port, chksum=checksum(request)))

            lab.send(server, IP(dst=client) / UDP(sport=80, dport=port))
            answer = IP(src=SERVICE, dst=client) / UDP(sport=80, dport=port)
            lab.expect("h1", IP(src=SERVICE) / UDP(dport=port, chksum=checksum(answer)))
        assert served == {"h2", "h3"}
