"""A switch that turns a replica's port above 255 into 255, as BMv2 1.15.0 does."""

import pytest

from controller.core import Controller
from controller.p4rt.diagnosis import examine_all
from controller.p4rt.switch import GROUPS, SESSIONS
from tests.live.support import released_pipeline, until
from tests.live.test_p4runtime import lone_switch, problem
from topo.softswitch.datapath import Datapath


@pytest.fixture
def old_switch(monkeypatch):
    replicate = Datapath._replicate

    def truncating(self, packet, replicas):
        replicate(self, packet, [(instance, min(port, 255)) for instance, port in replicas])

    monkeypatch.setattr(Datapath, "_replicate", truncating)


async def test_a_program_with_high_token_ports_is_refused_there(old_switch, tmp_path):
    pipeline = released_pipeline(tmp_path)
    async with lone_switch("embedded") as inventory:
        for _ in range(2):  # the second controller finds the program in place
            async with Controller(inventory, pipeline=pipeline) as controller:
                await problem(controller, "install BMv2 1.15.1 or later")
                assert not controller.ready
        [(_, state, remark)] = await until(lambda: examine_all(inventory, pipeline), lambda rows: rows[0][1] != "ok")
        assert state == "wrong" and "1.15.1" in remark


async def test_our_own_program_needs_no_high_port(old_switch):
    async with lone_switch("embedded") as inventory, Controller(inventory) as controller:
        await until(lambda: controller.ready)
        entries = await controller.state.switches["s1"].session.read_entries()
    ports = [port for (table, _), action in entries.items() if table in (GROUPS, SESSIONS) for port in action[1][::2]]
    assert max(ports) == 255
