"""Registers, counters, queues and the rest that P4Runtime alone cannot do on BMv2, on both switches."""

import asyncio

import grpc
import pytest
from finsy.proto import U128, p4d, p4r, p4r_grpc

from controller.entries import registers
from controller.p4rt.program import Program, read_p4info
from controller.p4rt.session import Connection
from tests.entries.lone import frame, lone
from tests.entries.test_files import TOUR
from tests.softswitch.rigs import BMV2, DEVICE_ID, Bmv2, Embedded, channel, has_thrift
from topo.errors import HitlessError, InputError
from topo.softswitch.copy import traced_pipeline
from topo.softswitch.p4runtime.registers import Registers
from topo.softswitch.p4runtime.status import Refusal
from topo.softswitch.program import State

needs_bmv2 = pytest.mark.skipif(not BMV2, reason="simple_switch_grpc is not on PATH")


@pytest.fixture(params=[Embedded, pytest.param(Bmv2, marks=needs_bmv2)])
def kind(request):
    if request.param is Bmv2 and not has_thrift():
        pytest.skip("this BMv2 was built without Thrift")
    return request.param


async def ports(switch, *frames):
    return [port for port, _ in await switch.send(*frames)]


async def test_registers_and_counters_are_read_written_and_reset(kind, commanded):
    async with lone(kind(), commanded) as switch:
        tables = switch.tables
        await switch.play("table_add by_exact pass 5 =>")
        await registers.write(tables, None, "cells", 3, "0xfff")
        await registers.write(tables, ["s1"], "signed_cells", 1, -128)
        await switch.send(frame(5, wide=2**63 - 2), frame(5, wide=2**63 - 2))
        found = [await registers.show(tables, "s1", name) for name in ("cells", "signed_cells", "long_cells")]
        assert found == [[2, 0, 0, 4095], [-2, -128], [2**63 - 2, 0]]
        await registers.reset(tables, None, "cells", 3)
        assert await tables.read("s1", "cells") == [{"register": "In.cells", "index": 0, "value": 2}]
        assert [(await tables.read("s1", name))[0]["packets"] for name in ("frames", "by_exact")] == [2, 2]

        report = await switch.play("register_write cells 2 9\nregister_reset cells\nregister_write cells 0 7")
        assert report == {"entries": 1, "pending": [], "reset": ["In.cells"]}
        await switch.send(frame())
        assert await registers.show(tables, "s1", "cells") == [8, 0, 0, 0]
        await switch.play("register_write cells 0 7\ncounter_reset frames\ncounter_reset hits")
        assert await registers.show(tables, "s1", "cells", 0) == [7]
        assert await tables.read("s1", "frames") == [] and (await tables.read("s1", "by_exact"))[0]["packets"] == 0

        for name, index, value in ("cells", 4, 0), ("cells", 0, 4096), ("signed_cells", 0, 128), ("cell", 0, 0):
            with pytest.raises(InputError):
                await registers.write(tables, None, name, index, value)
        await switch.send(frame(wide=2**63 + 5))
        if kind is Embedded:
            assert await registers.show(tables, "s1", "long_cells", 0) == [2**63 + 5]
        else:
            with pytest.raises(HitlessError, match="over 63 bits"):
                await registers.show(tables, "s1", "long_cells", 0)


@pytest.mark.parametrize(
    ("index", "data", "code"),
    [
        (-1, {"bitstring": b"\1"}, "INVALID_ARGUMENT"),
        (4, {"bitstring": b"\1"}, "OUT_OF_RANGE"),
        (0, {"bitstring": b"\x10\0"}, "OUT_OF_RANGE"),
        (0, {"bitstring": b""}, "OUT_OF_RANGE"),
        (0, {"bool": True}, "INVALID_ARGUMENT"),
    ],
)
def test_the_embedded_switch_refuses_a_register_entry_with_the_specifications_code(commanded, index, data, code):
    program = Program(commanded)
    pipeline = traced_pipeline(program.p4info.SerializeToString(), program.program)
    cell = {"register_id": program.schema.registers["In.cells"].id, "index": p4r.Index(index=index)}
    with pytest.raises(Refusal) as refused:
        Registers(pipeline, State(pipeline.program)).write(
            p4r.Update.MODIFY, p4r.RegisterEntry(**cell, data=p4d.P4Data(**data))
        )
    assert refused.value.code == grpc.StatusCode[code]


@needs_bmv2
async def test_without_thrift_bmv2_resets_counters_and_says_what_it_lacks(commanded):
    async with lone(Bmv2(), commanded, thrift=False) as switch:
        await switch.play("table_add by_exact pass 5 =>")
        await switch.send(frame(5))
        await switch.play("counter_reset frames\ncounter_reset hits")
        rows = await switch.tables.read("s1")
        assert [row["packets"] for row in rows if row.get("table") == "In.by_exact" and "match" in row] == [0]
        assert not any("counter" in row for row in rows)
        for work in (
            lambda: registers.show(switch.tables, "s1", "cells"),
            lambda: registers.reset(switch.tables, None, "cells"),
            lambda: switch.play("set_queue_rate 5"),
        ):
            with pytest.raises(HitlessError, match=r"^s1: this BMv2 was built without Thrift"):
                await work()


async def test_each_queue_has_its_own_rate_and_depth_and_tells_how_full_it_is(kind, commanded):
    async with lone(kind(priority_queues=2), commanded) as switch:
        await switch.play("set_queue_rate 1 2 1\nset_queue_rate 0\nset_queue_rate 4 2 0\nset_queue_depth 3 2 0")
        left = await switch.send(*[frame(port=2, priority=n) for n in (2, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1)])
        while left[-1][1][-5] & 7 or left[-1][1][-1] or len(left) < 8:  # until the slow queue is empty
            await asyncio.sleep(0.05)
            left += await switch.send()
        # Whether the first of the slow queue has left before the others come is up to the switch.
        assert sorted(data[-5] & 7 for _, data in left) in ([0] * 3 + [1] * 5, [0] * 4 + [1] * 5)
        found, behind, waited = left[-1][1][-2], [data[-1] for _, data in left[-2:]], int.from_bytes(left[-1][1][6:10])
        assert found == 2 and behind == [1, 0] and waited > 400_000
        with pytest.raises(InputError, match="s1 has no queue of priority 2"):
            await switch.play("set_queue_rate 1 2 2")


async def test_a_slow_line_fills_the_embedded_switchs_queue_and_the_higher_priority_goes_first(commanded):
    async with lone(Embedded(priority_queues=2), commanded) as switch:
        switch.rig.switch.line_rates[2] = len(frame()) * 8e-6 / 0.1
        left = await switch.send(*[frame(port=2)] * 3, frame(port=2, priority=1))
        while len(left) < 4:
            await asyncio.sleep(0.05)
            left += await switch.send()
        assert [(data[-5] & 7, data[-2]) for _, data in left] == [(0, 0), (1, 0), (0, 0), (0, 1)]


async def test_members_groups_and_fractional_rates_work_and_are_undone(kind, commanded):
    commands = """
        act_prof_create_member hops send 3
        table_indirect_add by_member 1 => 0
        act_prof_create_member spread send 4
        act_prof_create_member spread send 5
        act_prof_create_group spread
        act_prof_add_member_to_group spread 1 0
        act_prof_add_member_to_group spread 0 0
        table_indirect_add_with_group by_group 2&&&0xffff => 0 1
        meter_array_set_rates own_limit 0.0000005:1000 0.0000015:2000
        table_add metered measure 0.0.0.0/0 9&&&0xfff => 1
        meter_set_rates limits 0 0.0000001:1 0.0000002:2
        mc_mgrp_create 2
        mc_set_lag_membership 0 5 6
        mc_node_create 7 1 | 0
        mc_node_associate 2 0
    """
    async with lone(kind(), commanded) as switch:
        before = await switch.tables.read("s1")
        await switch.play(commands)
        left = await switch.send(frame(1), frame(2, ip=0), frame(2, ip=1))
        assert sorted((port, data[-3]) for port, data in left) == [(3, 0), (4, 1), (5, 2)]  # green, yellow, red
        rows = await switch.tables.read("s1")
        assert {"action_profile": "In.spread", "group_id": 1, "members": [1, 2]} in rows
        assert [row["meter"]["cir"] for row in rows if row.get("table") == "In.metered" and "match" in row] == [0.5]
        assert [copy["egress_port"] for copy in rows[-1]["replicas"]] == [1, 6]
        with pytest.raises(InputError, match=r"needs member 1 of In\.hops, which would not exist"):
            await switch.tables.delete(None, [{"action_profile": "hops", "member_id": 1}])
        await switch.play("reset_state")
        assert await switch.tables.read("s1") == [
            row for row in before if row.get("table") != "In.listed" or "match" not in row
        ]


async def test_listed_entries_are_shown_and_changed(kind, commanded, tmp_path):
    (file := tmp_path / "commands").write_text("table_modify listed send 1 => 8")
    async with lone(kind(), commanded, file) as switch:
        first, second, _ = await switch.tables.read("s1", "listed")
        assert first["match"] == {"hdr.order.small": "0x700&&&0xf00", "hdr.order.ip": "10.0.0.0/8"}
        assert await ports(switch, frame(0x777, 10 << 24)) == [7] and await ports(switch, frame(0x777)) == [8]
        await switch.tables.delete(None, [first])
        await switch.tables.add(None, [second | {"action_params": {"port": 9}}])
        assert await ports(switch, frame(0x777, 10 << 24)) == [9]


async def test_tables_are_shown_and_changed_after_another_controller_has_pushed_its_program(kind, commanded):
    async with lone(kind(), commanded) as switch:
        async with (
            Connection(switch.device, None, Program(TOUR), 1 << 64) as other,
            channel(switch.device.address) as line,
        ):
            assert await other.arbitrate()
            text, request = TOUR.read_bytes(), p4r.SetForwardingPipelineConfigRequest(device_id=DEVICE_ID)
            request.action = request.VERIFY_AND_COMMIT
            request.election_id.CopyFrom(U128.encode(1 << 64))
            request.config.p4info.CopyFrom(read_p4info(TOUR))
            # As the tutorials wrap it: a flag in field 1, and the JSON in field 3, where a packet has its payload in 1.
            request.config.p4_device_config = b"\x08\x01\x1a" + p4r.PacketOut(payload=text).SerializeToString()[1:]
            await p4r_grpc.P4RuntimeStub(line).SetForwardingPipelineConfig(request)
            await other.write(other.batch([(("TourIngress.by_exact", (1, 2)), ("NoAction", ()), False)]))
            theirs, _ = await switch.tables.read("s1", "by_exact")
            assert theirs["match"] == {"n": 1, "small": 2}
            if kind is Bmv2:  # Thrift has no primary
                await registers.write(switch.tables, None, "sums", 0, 1)
        await switch.tables.delete(None, [theirs])
        assert len(await switch.tables.read("s1", "by_exact")) == 1


@needs_bmv2
async def test_entries_that_bmv2_loaded_by_itself_are_shown(commanded):
    if not has_thrift():
        pytest.skip("this BMv2 was built without Thrift")
    async with lone(Bmv2(), commanded) as switch:
        ours = await switch.tables.read("s1", "listed")
        async with Connection(switch.device, None, raw := Program(commanded), 1 << 64) as other:
            raw.program, raw.cookie = commanded.read_bytes(), 0  # BMv2 then loads the listed entries by itself
            assert await other.arbitrate()
            await other.push_pipeline()
        assert await switch.tables.read("s1", "listed") == ours
        with pytest.raises(InputError, match="the program fixes the entries"):
            await switch.tables.delete(None, ours[:1])
