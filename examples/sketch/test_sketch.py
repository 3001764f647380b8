"""`h1 ping -c1 -t1 h2` has the app print, in the controller's log, what h1's switch has counted.

sudo hitless lab linear:3 --pipeline sketch.p4 --app app.py
"""

import re
from pathlib import Path

from scapy.layers.inet import IP, UDP

import hitless

HERE = Path(__file__).parent


def test_the_app_reads_the_sketch_and_resets_it():
    with hitless.Lab("linear:3", pipeline=HERE / "sketch.p4", app=HERE / "app.py") as lab:

        def estimates():
            return dict(re.findall(r"10.0.0.1 > (\S+) sent about (\d+)", lab.log()))

        for dst, count in ("h2", 20), ("h3", 3):
            lab.send("h1", *[IP(dst=lab.ip(dst)) / UDP(dport=9000)] * count)
            for _ in range(count):
                lab.expect(dst, UDP(dport=9000))
        assert sum(lab.register_show("s1", "cells")) == 3 * 23
        lab.send("h1", IP(dst=lab.ip("h2"), ttl=1) / UDP())
        lab.wait_until(lambda: estimates() == {"10.0.0.2": "20", "10.0.0.3": "3"})
        assert not any(lab.register_show("s1", "cells"))
