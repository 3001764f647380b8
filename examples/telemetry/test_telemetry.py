"""Packets tell their own path. The app prints it in the controller's log.

sudo hitless lab ring:4 --pipeline telemetry.p4 --app app.py
"""

import re
from pathlib import Path

import hitless

HERE = Path(__file__).parent


def test_packets_show_their_path_before_and_after_a_move():
    with hitless.Lab("ring:4", pipeline=HERE / "telemetry.p4", app=HERE / "app.py") as lab:

        def paths():
            return re.findall(r"10.0.0.1 > 10.0.0.2 came by (.*)", lab.log())

        with lab.traffic("h1", "h2") as traffic:
            lab.wait_until(lambda: paths() == ["s1 s2"])
            lab.move("h1", "h2", ["s4", "s3"])
            lab.wait_until(lambda: paths() == ["s1 s2", "s1 s4 s3 s2"])
        assert traffic.harmed == 0
