"""Seeded files of commands, played by Hitless to one BMv2 and by the real simple_switch_CLI to another."""

import asyncio
import random
import re
import shutil
import subprocess
from collections import Counter

import pytest

from controller.p4rt.program import Program
from controller.p4rt.switch import GROUP, GROUPS, MEMBER, TO_GROUP, TO_MEMBER
from controller.p4rt.thrift import over_thrift
from tests.entries.lone import listening, lone
from tests.softswitch.rigs import BMV2, DEVICE_ID, Bmv2, has_thrift
from topo.errors import HitlessError
from topo.inventory import Device

CLI = shutil.which("simple_switch_CLI")
PLAIN = ("by_exact", "by_lpm", "by_mask", "by_range")
# A group always has member 0, since P4Runtime cannot point an entry at an empty one.
START = [
    "act_prof_create_member spread pass",
    "act_prof_create_group spread",
    "act_prof_add_member_to_group spread 0 0",
]
QUESTIONS = [
    *(f"meter_get_rates limits {index}" for index in range(3)),
    *(f"counter_read frames {index}" for index in range(4)),
    "register_read cells",
    "register_read signed_cells",
]


def draw(seed, count):
    rng = random.Random(seed)

    def one(*choices):
        return rng.choice(choices)

    def key(table):
        small, priority = one(1, 2, "0x3", "0b100", 5, 6, 7, "0xf001", "0x10000"), one(0, 1, 1, 7)
        masked = f"{small}&&&{one(0, '0xf', '0xfff', '0xffff')}"
        prefix = one("10.0.0.0/8", "10.1.2.3/16", "010.1.2.3/32", "0x0a000000/9", "0.0.0.0/0", "1.2.3/8")
        mac = one("0&&&0", "a:b:c:d:e:f&&&ff:ff:ff:0:0:0", "1&&&0xffffffffffff")
        wide = one("0&&&0", "2001:db8::1&&&ffff:ffff::", f"5&&&{2**128 - 1:#x}", f"1&&&{2**128}")
        return {
            "by_lpm": (prefix, ""),
            "by_mask": (f"{masked} {mac} {wide}", priority),
            "by_range": (f"{one('1->9', '0->4095', '0->0x1005', '5->5', '9->1')} {one('0&&&0', '3&&&0xff')}", priority),
            "metered": (f"{prefix} {masked}", priority),
        }.get(table, (small, ""))

    def call():
        return one(
            ("send", one(1, "0x1ff", "0x10000", "x")), ("stamp", "0:1:2:3:4:5 10.0.0.1"), ("pass", ""), ("send", "")
        )

    def rates():
        return one("0.001:10 0.002:20", "0.0000005:1 0.00001:1", "0:0 0.0000012:7", "1:1000 1.5:2000", "x:1 1:1")

    def ports():
        return " ".join(map(str, rng.sample(range(1, 6), rng.randrange(1, 4)))) + one("", "", " |", " | 3", " 1")

    lines = list(START)
    for rid in range(count):
        table, profile, (action, values) = one(*PLAIN), one("hops", "spread"), call()
        low, handle, group = rng.randrange(4), one(0, 0, 1, 2, 3, 1 << 24, 1 << 24 | 1, 2 << 24), one(1, 2, 3)
        indirect = one("by_member", "by_group")
        choices = {
            f"table_add {table} {action} {(k := key(table))[0]} => {values} {k[1]}": 14,
            "table_add metered measure {} => {}".format(*key("metered")): 4,
            f"table_modify {table} {action} {handle} => {values}": 4,
            f"table_delete {one(table, 'metered')} {handle}": 8,
            f"table_clear {table}": 0.5,
            one(f"table_set_default {table} {action} {values}", f"table_reset_default {table}"): 2,
            f"act_prof_create_member {profile} {action} {values}": 5,
            f"table_indirect_create_member {one(indirect, table)} {action} {values}": 1,
            f"act_prof_modify_member {profile} {action} {low} => {values}": 2,
            f"act_prof_delete_member {profile} {low + 1}": 2,
            "\n".join(
                [f"act_prof_create_group {profile}", *(f"act_prof_add_member_to_group spread 0 {n}" for n in range(3))]
            ): 1,
            f"act_prof_delete_group spread {one(1, 2)}": 0.5,
            f"act_prof_add_member_to_group spread {low + 1} {low % 3}": 4,
            f"act_prof_remove_member_from_group spread {one(1, 2)} {low % 3}": 1,
            # The keys are new: BMv2 counts even a refused entry as a user of its member.
            f"table_indirect_add by_member {rid} => {low}": 2,
            f"table_indirect_add by_group {rid}&&&0xfff => {low} 1": 1,
            f"table_indirect_add_with_group by_group {rid}&&&0xffff => {low % 3} {low}": 3,
            f"table_indirect_delete {indirect} {handle}": 2,
            one(f"meter_set_rates limits {low} {rates()}", f"meter_set_rates own_limit {low} {rates()}"): 4,
            f"meter_array_set_rates {one('limits', 'own_limit')} {rates()}": 1,
            one(f"register_write cells {low + 1} {one(7, 4095, 5000)}", f"register_write signed_cells {low} -3"): 2,
            one("register_reset cells", "counter_reset frames", "counter_reset hits", "register_reset none"): 1,
            f"counter_write In.frames {low + 1} {low} {rid}": 1,
            f"mc_mgrp_create {group}": 2,
            f"mc_node_create {rid} {ports()}": 3,
            f"mc_node_update {low} {ports()}": 1,
            f"mc_node_associate {group} {low}": 4,
            f"mc_node_dissociate {group} {low}": 1,
            # The CLI dies if it destroys a node whose group is gone.
            f"mc_mgrp_destroy {group}" if seed % 2 else f"mc_node_destroy {low}": 1,
        }
        lines += rng.choices(list(choices), list(choices.values()))[0].split("\n")
    return [*lines, "table_add metered measure 9.9.9.9/32 0&&&0 => 9"]


async def answers(rig, lines):
    host, port = rig.thrift.split(":")
    command = [CLI, "--thrift-ip", host, "--thrift-port", port]
    done = await asyncio.to_thread(subprocess.run, command, input="\n".join(lines), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split("RuntimeCmd: ")[1 : len(lines) + 1]


async def contents(rig, schema):
    """With what an entry or a group points at in place of its handle."""
    names = [*(name for name in schema.tables if name != "In.listed"), *schema.profiles, GROUPS]
    device = Device("s1", rig.address, DEVICE_ID, thrift=rig.thrift)
    rows = await over_thrift(device, schema, lambda thrift: [row for name in names for row in thrift.rows(name)])
    found = {key: action for key, action, _ in reversed(rows)}  # of two with one key, packets find the first

    def meaning(key):
        name, numbers = found[key]
        if name == "members":
            return sorted(found[key[0], (MEMBER, number)] for number in numbers)
        if name in (TO_MEMBER, TO_GROUP):
            return meaning((schema.tables[key[0]].profile, (GROUP if name == TO_GROUP else MEMBER, numbers[0])))
        return name, numbers

    return Counter(f"{key[0] if key[0] in schema.profiles else key} {meaning(key)}" for key in found)


async def compare(seed, commanded, file, caplog):
    # BMv2 aborts if it makes a group after a reset_state that has removed one.
    undone = [*(line for line in draw(seed + 1000, 40) if "group" not in line), "reset_state"] if seed % 3 == 1 else []
    lines, program = undone + draw(seed, 250), Program(commanded)
    questions = [*QUESTIONS, *(f"table_dump {table}" for table in PLAIN)]
    file.write_text("\n".join(lines))
    caplog.clear()
    async with Bmv2(program=commanded) as theirs, lone(Bmv2(), commanded, file) as ours:
        await listening(theirs.thrift)
        said = await answers(theirs, lines + questions)
        refused = {number for number, text in enumerate(said[: len(lines)], 1) if re.search("Error|Invalid", text)}
        skipped = set(map(int, re.findall(r"line (\d+): skipped", caplog.text)))
        assert [(number, lines[number - 1], said[number - 1]) for number in sorted(refused ^ skipped)] == [], seed
        assert 20 < len(refused) < len(lines) - 80
        here, there = await contents(ours.rig, program.schema), await contents(theirs, program.schema)
        assert here == there, f"seed {seed}: only here {here - there}, only there {there - here}"
        # Of a table's dump, only the default action is free of handles.
        both = said[len(lines) :], await answers(ours.rig, questions)
        assert [text.split("default entry")[-1] for text in both[0]] == [
            text.split("default entry")[-1] for text in both[1]
        ], seed


@pytest.fixture(autouse=True, scope="module")
def real_cli():
    if not (BMV2 and has_thrift() and CLI) or subprocess.run([CLI, "--help"], capture_output=True).returncode:
        pytest.skip("this needs simple_switch_grpc with Thrift, and a simple_switch_CLI that runs")


async def test_a_file_leaves_what_the_real_cli_leaves_and_both_refuse_the_same_lines(commanded, tmp_path, caplog, full):
    for seed in range(60) if full else [1]:
        await compare(seed, commanded, tmp_path / "commands.txt", caplog)


async def test_what_the_real_cli_wrote_is_shown_and_said_to_be_out_of_reach(commanded):
    lines = [*START, "table_indirect_add_with_group by_group 1&&&1 => 0 1", "table_add by_lpm send 10.0.0.0/8 => 2"]
    lines += ["table_set_default by_lpm send 3", "mc_mgrp_create 4", "mc_node_create 0 1 2", "mc_node_associate 4 0"]
    async with lone(Bmv2(), commanded) as theirs, lone(Bmv2(), commanded) as ours:
        await answers(theirs.rig, lines)
        await ours.play("\n".join(lines))
        assert await theirs.tables.read("s1") == await ours.tables.read("s1")
        with pytest.raises(HitlessError, match="may have been written through Thrift"):
            await theirs.play("table_clear by_lpm")
