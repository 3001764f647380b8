"""A user's entries outlive switches, controllers and other clients. The program is hooked.p4."""

import asyncio
import functools

import pytest
from scapy.layers.inet import UDP

from controller.core import Controller
from controller.entries import registers
from controller.entries.check import check
from controller.entries.files import EntryFile
from controller.entries.tables import numbered
from controller.p4rt.pipeline import Pipeline
from tests.entries.support import exchange, rule, signature
from tests.live.clusters import two_domains
from tests.live.support import move, tamper
from tests.sim.lab import Lab, until, virtual
from topo.errors import HitlessError, InputError
from topo.lab.options import Options
from topo.lab.survey import inventory_of

METER = {"meter": "limit", "index": 1, "cir": 1000, "cburst": 10, "pir": 1000, "pburst": 10}
GROUP = {"multicast_group_id": 2, "replicas": [1, 2]}
EVERY_KIND = [rule("deny", 22), signature(7), METER, GROUP, {"clone_session_id": 5, "replicas": [1]}]


@pytest.fixture(autouse=True)
def program(hooked, monkeypatch):
    monkeypatch.setattr("tests.sim.lab.pipeline", lambda _: hooked)


async def entries(lab, switch):
    controller = next(machine.controller for machine in lab.machines.values() if machine.controller)
    rows = [row for row in await controller.tables.read(switch) if "counter" not in row]
    return [{key: value for key, value in row.items() if key not in ("packets", "bytes")} for row in rows]


async def denied(lab, switch):
    return [row["match"]["hdr.user.udp.dst"] for row in await entries(lab, switch) if "match" in row]


async def restart_switch(lab, name):
    await lab.net.stop_switch(name)
    await asyncio.sleep(1)
    await lab.net.start_switch(name)
    await asyncio.sleep(5)


async def restart_controller(lab):
    lab.machines[""].crash()
    lab.machines[""].start()
    assert await until(lambda: lab.ready, 30)


@virtual
async def test_entries_survive_restarts_of_the_switch_and_the_controller():
    async with Lab("linear:3") as lab:
        bare = await entries(lab, "s2")
        await lab.controller.tables.add(["s2"], EVERY_KIND)
        full = await entries(lab, "s2")
        assert len([row for row in full if row not in bare]) == len(EVERY_KIND)
        await restart_controller(lab)
        await restart_switch(lab, "s2")
        assert await entries(lab, "s2") == full
        assert await exchange(lab.net, "h1", "h3", UDP(dport=22)) == []

        lab.net.switches["s2"].before_write = unreachable
        assert (await lab.controller.tables.delete(["s2"], EVERY_KIND))["pending"] == ["s2"]
        lab.net.switches["s2"].before_write = None
        await restart_controller(lab)
        assert await entries(lab, "s2") == bare
        await asyncio.sleep(1)
        assert not [name for name in lab.store.records if name[0] == "entry"]


async def unreachable(request):
    raise ConnectionError


@virtual
async def test_another_controller_restores_them():
    async with Lab(two_domains()) as lab:
        await lab.machines["west"].controller.tables.add(["c"], EVERY_KIND)
        full = await entries(lab, "c")
        await restart_switch(lab, "c")
        assert await entries(lab, "c") == full and await denied(lab, "c") == [22]
        lab.machines["east"].crash()
        await asyncio.sleep(10)
        await restart_switch(lab, "c")
        assert await entries(lab, "c") == full


@virtual
async def test_a_start_applies_only_what_has_changed_in_the_files(hooked, monkeypatch):
    def give_files(*ports):
        given = {"s1": check(numbered([rule("deny", port) for port in ports]), hooked)}
        monkeypatch.setattr("tests.sim.lab.Controller", functools.partial(Controller, entries=given if ports else None))

    give_files(1, 2, 3)
    async with Lab("linear:2") as lab:
        await lab.controller.tables.delete(["s1"], [rule("deny", 1)])
        await lab.controller.tables.add(["s1"], [rule("deny", 4)])
        give_files(1, 2, 5)
        await restart_controller(lab)
        assert await denied(lab, "s1") == [2, 4, 5]
        give_files()
        for program in (Pipeline(), hooked):  # the first has no such table
            monkeypatch.setattr("tests.sim.lab.pipeline", lambda _, program=program: program)
            await restart_controller(lab)
        assert await denied(lab, "s1") == [2, 4, 5]


@virtual
async def test_read_back_says_when_it_removes_someone_elses_entry(hooked, caplog):
    async with Lab("linear:2", audit_interval=1) as lab:
        await lab.controller.tables.add(["s1"], [rule("deny", 22)])
        for switch in lab.controller.state.switches.values():
            await tamper(switch, check(numbered([rule("deny", 23), GROUP]), hooked))
        await asyncio.sleep(5)
        assert (await denied(lab, "s1"), await denied(lab, "s2")) == ([22], [23])
        assert (await entries(lab, "s1"))[-1]["multicast_group_id"] == 2
        assert "s1: removed 1 entries that someone else wrote" in caplog.text and "acl udp.dst=23" in caplog.text


@virtual
async def test_nothing_is_written_unless_all_is_right_and_stored():
    async with Lab("linear:2") as lab:
        tables = lab.controller.tables
        await tables.add(["s2"], [rule("deny", port) for port in (1, 2, 3)])
        with pytest.raises(InputError, match=r"entry 2: udp.dst: 65536 is not"):
            await tables.add(None, [rule("deny", 4), rule("deny", 65536)])
        with pytest.raises(InputError, match=r"s2: MyIngress.acl would have 5 entries, but its size is 4"):
            await tables.add(None, [rule("deny", 4), rule("deny", 5)])
        with pytest.raises(InputError, match=r"acl udp.dst=4 priority 1 was not added to s2"):
            await tables.delete(["s2"], [rule("deny", 1), rule("deny", 4)])
        await tables.add(None, [rule("deny", 4)], dry_run=True)
        lab.store.full = True
        with pytest.raises(HitlessError, match="disk is full"):
            await tables.add(None, [rule("deny", 4)])
        lab.store.full = False
        await asyncio.sleep(2)
        await restart_controller(lab)
        assert (await denied(lab, "s1"), await denied(lab, "s2")) == ([], [1, 2, 3])


@virtual
async def test_only_a_register_write_from_a_file_comes_back_and_only_after_a_restart():
    async with Lab(two_domains(), audit_interval=1) as lab:
        tables = lab.machines["west"].controller.tables  # c is the other controller's
        await tables.add(["c"], EntryFile("file", "register_write first 1 5", ["c"]))
        await registers.write(tables, ["c"], "first", 1, 6)
        await registers.write(tables, ["c"], "first", 2, 7)
        await asyncio.sleep(5)
        assert await registers.show(tables, "c", "first") == [0, 6, 7]
        await restart_switch(lab, "c")
        assert await registers.show(tables, "c", "first") == [0, 5, 0]
        with pytest.raises(InputError, match="forks belongs to Hitless"):
            await registers.reset(tables, ["c"], "forks")
        await lab.net.stop_switch("c")
        with pytest.raises(HitlessError, match=r"^c: "):
            await registers.write(tables, ["c"], "first", 2, 8)
        await restart_switch(lab, "c")
        assert await registers.show(tables, "c", "first") == [0, 5, 0]


@virtual
async def test_queue_settings_are_restored_and_spare_hitlesss_own_ports():
    def rates():
        return {scope: rate for scope, rate in lab.net.switches["s1"]._run.queues.rates.items() if rate}

    async with Lab("linear:2") as lab:
        await lab.controller.tables.add(["s1"], [{"queue_rate": 500, "port": 2}, {"queue_rate": 900}])
        await restart_controller(lab)
        await restart_switch(lab, "s1")
        assert rates() == {(1,): 900, (2,): 500}
        await lab.controller.tables.delete(["s1"], [{"queue_rate": 500, "port": 2}])
        assert rates() == {(1,): 900, (2,): 900}
        await lab.controller.tables.delete(["s1"], [{"queue_rate": 900}])
        assert rates() == {}
        with pytest.raises(InputError, match="port 255 belongs to Hitless"):
            await lab.controller.tables.add(["s1"], [{"queue_rate": 1, "port": 255}])


@pytest.mark.parametrize("queues", [1, 2])
@virtual
async def test_a_priority_is_delivered_or_counted_and_several_queues_cost_a_move_its_order(queues, monkeypatch):
    options = Options(priority_queues=queues)
    monkeypatch.setattr("tests.sim.lab.Options", lambda: options)
    monkeypatch.setattr("tests.sim.lab.inventory_of", functools.partial(inventory_of, options=options))
    async with Lab("ring:4") as lab:
        controller = lab.controller
        assert len(await exchange(lab.net, "h1", "h2", UDP(dport=46))) == queues - 1
        await controller.stats.refresh_drops()
        assert controller.stats.drops["s1"]["no_queue_for_priority"] == 2 - queues
        job = await move(controller, "h1", "h2", ["s1", "s4", "s3", "s2"])
        assert job.state == "done" and ("in-order" in job.guarantees) == (queues == 1)
