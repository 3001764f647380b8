"""h1 can ping h2 and nobody else. docs/how-to/find-a-dropped-packet.md says why.

sudo hitless lab topo.json --pipeline router.p4 --entries entries.txt
"""

from pathlib import Path

import hitless

HERE = Path(__file__).parent


def test_a_trace_says_why_a_ping_fails():
    with hitless.Lab(HERE / "topo.json", pipeline=HERE / "router.p4", entries=HERE / "entries.txt") as lab:
        assert lab.ping("h1", "h2") and lab.trace("h1", "h2")["summary"] == "Delivered to h2."
        for host, cause in ("h3", "has no entry"), ("h4", "not to h4"), ("h5", "checksum"), ("h6", "Router.acl"):
            assert lab.ping("h1", host, timeout=0.2) is None
            assert cause in lab.trace("h1", host)["summary"]
