"""Files of entries, and what is said of their faults. The program is the embedded switch's tour of v1model."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest

from controller.entries.deployment import BUILTIN, Deployment, prepare
from controller.entries.entry import describe
from topo.errors import HitlessError, InputError
from topo.formats import load_topology
from topo.graph import Switch

TOUR = Path(__file__).parents[1] / "softswitch/tour/tour.json"
SWITCHES = {name: Switch(name) for name in ("s1", "s2")}
MARK = {"action_name": "mark", "action_params": {"value": 1, "port": 2}}


def entries_of(deployment, switch="s1"):
    return [describe(*item, deployment.programs[switch].schema) for item in deployment.entries[switch].items()]


def read(folder, text, pipeline=TOUR):
    (folder / "entries").write_text(text if isinstance(text, str) else json.dumps(text, indent=1))
    return prepare(SWITCHES, pipeline, [str(folder / "entries")])


def test_commands_and_json_say_the_same(tmp_path):
    commands = """
        # a comment
        table_add by_lpm mark 1 10.1.2.3/16 => 1 2
        table_add TourIngress.by_ternary mark 0x13&&&0xf0 7&&&0x7f 0/0 => 1 2 1
        table_add by_range mark 5->9 0 => 0x1 2 10
        table_add by_exact NoAction 1 1 =>
        table_add by_exact NoAction 2 2 =>
        table_delete by_exact 0
        table_modify by_exact metered 1 => 9
        meter_set_rates exact_meter 1 0.001:10 0.002:20
        table_set_default keyless mark 1 2
        meter_set_rates byte_meter 3 0.5:1000 1:2000
        mc_mgrp_create 7
        mc_node_create 0 1 2
        mc_node_create 4 3
        mc_node_associate 7 0
        mc_node_associate 7 1
        mirroring_add 100 3
    """
    rates = {"cir": 1000, "cburst": 10, "pir": 2000, "pburst": 20}
    replicas = [{"egress_port": port, "instance": instance} for port, instance in [(3, 4), (1, 0), (2, 0)]]
    document = {
        "table_entries": [
            {"table": "by_lpm", "match": {"valid": [1], "a": ["10.1.0.0", 16]}, **MARK},
            {"table": "by_ternary", "match": {"a": [16, 240], "n": 7}, "priority": 2**31 - 2, **MARK},
            {"table": "by_range", "match": {"small": [5, 9], "n": 0}, "priority": 2**31 - 11, **MARK},
            {"table": "by_exact", "match": {"n": 2, "small": 2}, "meter": rates}
            | {"action_name": "metered", "action_params": {"value": 9}},
            {"table": "keyless", "default_action": True, **MARK},
        ],
        "meter_entries": [{"meter": "byte_meter", "index": 3, "cir": 5e5, "cburst": 1000, "pir": 1e6, "pburst": 2000}],
        "multicast_group_entries": [{"multicast_group_id": 7, "replicas": replicas}],
        "clone_session_entries": [{"clone_session_id": 100, "replicas": [{"egress_port": 3, "instance": 0}]}],
    }
    played = read(tmp_path, commands)
    assert played.entries == read(tmp_path, document).entries and len(played.entries["s2"]) == 8
    assert Deployment.read(Path(played.options(tmp_path)[1])).entries == played.entries


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"table": "by_ternery"}, "line 4: table: no table named 'by_ternery'; did you mean 'by_ternary'"),
        ({"table": "constants"}, "line 4: table: the program fixes the entries"),
        ({"match": {"a": 1, "c": 1}}, "line 7: c: no key field named 'c'"),
        ({"match": {"a": 1, "n": 256}}, "line 7: n: 256 is not a value of 7 bits"),
        ({"match": {"b": "10.0.0.0/33"}}, "line 6: b: '10.0.0.0/33' is not a prefix of 32 bits"),
        ({"match": {"b": None}}, "line 6: b: None is not a prefix"),
        ({"table": "by_range", "match": {"n": 0, "small": [9, 5]}}, "line 7: small: .* is not a range"),
        ({"table": "by_range", "match": {}}, "line 5: match: the key field n of TourIngress.by_range is missing"),
        ({"priority": None}, "line 8: priority: .* each needs one"),
        ({"priority": 0}, "line 8: priority: 0 is not a whole number from 1"),
        ({"action_name": "drop"}, "line 9: action_name: no action of TourIngress.by_ternary named 'drop'"),
        ({"action_name": "NoAction"}, "line 9: action_name: NoAction can only be the default action"),
        ({"action_params": {"value": 1}}, "line 10: action_params: the parameter port of TourIngress.mark is missing"),
        ({"action_params": {"value": 1, "port": 512}}, "line 12: port: 512 is not a value of 9 bits"),
        ({"meter": {}}, "line 14: meter: TourIngress.by_ternary has no direct meter"),
        ({"prio": 1}, "line 14: prio: no key named 'prio'; did you mean 'priority'"),
        ({"switch": "s3"}, "line 14: switch: no switch named 's3'"),
    ],
)
def test_a_fault_in_json_names_its_line_and_field(tmp_path, change, said):
    entry = {"table": "by_ternary", "match": {"a": 1}, "priority": 1, **MARK} | change
    with pytest.raises(InputError, match=f"entries, {said}"):
        read(tmp_path, {"table_entries": [entry]})


@pytest.mark.parametrize(
    ("commands", "said"),
    [
        ("\ntable_add by_lpm mark 1 1.2.3/8 => 1 2", "line 2: a: '1.2.3/8' is not a prefix"),
        ("table_add by_lpm mark 1 => 1 2", "line 1: the key of TourIngress.by_lpm is valid, a; found 1"),
        ("table_add by_range mark 1->2 0 => 1 2", "line 1: TourIngress.mark takes value, port, and .* its priority"),
        ("table_delete by_lpm 0", "line 1: there is no entry 0"),
        ("table_ad by_lpm", "line 1: no command named 'table_ad'; did you mean 'table_add'"),
        ("mirroring_add 1", "line 1: expected mirroring_add SESSION PORT"),
        ("register_write sums 8 1", "line 1: index: 8 is not a whole number from 0 to 7"),
        ("register_reset sums\nregister_reset sumz", "line 2: no register named 'sumz'"),
        ("port_remove 1", "line 1: port_remove is not supported"),
        ("set_queue_rate 1 2 3 4", r"line 1: expected set_queue_rate RATE \[PORT"),
        ("meter_set_rates byte_meter 4 1:1 1:1", "line 1: index: 4 is not a whole number from 0 to 3"),
        ("table_add by_lpm drop 1 1 =>\ntable_add by_lpm branch 1 1 => 1", "line 2: .* given twice.* line 1"),
        ("\n".join(f"table_add by_exact NoAction {n} 0 =>" for n in range(9)), "9 entries, but its size is 8"),
    ],
)
def test_a_fault_in_commands_names_its_line(tmp_path, commands, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, commands)


@pytest.mark.parametrize("commands", ["table_add ports link 1 =>", "mc_mgrp_create 1", "mirroring_add 2 1"])
def test_what_hitless_needs_for_itself_is_refused(tmp_path, commands):
    with pytest.raises(InputError, match=r"line 1: .* belongs to Hitless"):
        read(tmp_path, commands, BUILTIN)


@pytest.mark.parametrize(
    ("then", "values"),
    [
        ("", [1, 3]),
        ("table_modify by_range mark 1 => 4 1", [1, 3]),
        ("table_modify by_range mark 1 => 4 1\ntable_delete by_range 0", [3, 4]),
        ("table_delete by_range 0\ntable_add by_range mark 5->0x2000 0 => 5 1 7", [3, 5]),
        ("table_delete by_range 1\ntable_delete by_range 2", [1]),
    ],
)
def test_keys_that_differ_only_beyond_their_field_each_take_a_handle_and_the_first_counts(tmp_path, then, values):
    keys = enumerate(["5->0xfff 0", "5->0x1002 0", "5->0xfff 1"], 1)
    commands = "".join(f"table_add by_range mark {key} => {value} 1 7\n" for value, key in keys)
    assert sorted(entry["action_params"]["value"] for entry in entries_of(read(tmp_path, commands + then))) == values


def test_entries_go_to_the_switches_that_are_named(tmp_path):
    (tmp_path / "one").write_text("mirroring_add 1 1")
    (tmp_path / "two").write_text(
        '{"clone_session_entries": [{"switch": "s2", "clone_session_id": 2, "replicas": []}]}'
    )
    deployment = prepare(SWITCHES, TOUR, [f"s1={tmp_path / 'one'}", str(tmp_path / "two")])
    assert [[entry["clone_session_id"] for entry in entries_of(deployment, name)] for name in SWITCHES] == [[1], [2]]


def test_a_later_file_overrules_an_earlier_one(tmp_path):
    for port in "12":
        (tmp_path / port).write_text(f"mirroring_add 9 {port}")
    (entry,) = entries_of(prepare(SWITCHES, TOUR, [str(tmp_path / "1"), str(tmp_path / "2")]))
    assert entry["replicas"] == [{"egress_port": 2, "instance": 0}]


def test_without_p4c_a_build_that_came_with_the_source_serves_until_that_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    shutil.copytree(TOUR.parent, tmp_path / "build")
    (source := tmp_path / "tour.p4").write_text("// as it was built")
    (tmp_path / "build/tour.sha256").write_text(f"{hashlib.sha256(source.read_bytes()).hexdigest()}  tour.p4\n")
    assert prepare(SWITCHES, source).programs["s1"].path == tmp_path / "build/tour.json"
    source.write_text("// changed")
    with pytest.raises(HitlessError, match="needs compiling, but p4c-bm2-ss is not on PATH"):
        prepare(SWITCHES, source)


def test_a_lab_file_runs_its_own_program_once_that_is_built(tmp_path, caplog):
    runtime = {"bmv2_json": "build/tour.json", "table_entries": [{"table": "keyless", "default_action": True, **MARK}]}
    (tmp_path / "s1.json").write_text(json.dumps(runtime))
    lab = {"hosts": {"h1": {"ip": "10.0.0.1/8"}}, "switches": {"s1": {"runtime_json": "s1.json"}}}
    (tmp_path / "topology.json").write_text(json.dumps(lab | {"links": [["h1", "s1-p1"]]}))
    switches = load_topology(str(tmp_path / "topology.json")).switches

    unbuilt = prepare(switches)
    assert unbuilt.pipeline and unbuilt.entries is None
    assert "tour.json does not exist, so Hitless's own program runs" in caplog.text and "s1.json" in caplog.text
    assert len(prepare(switches, TOUR).entries["s1"]) == 1
    shutil.copytree(TOUR.parent, tmp_path / "build")
    built = prepare(switches)
    assert built.pipeline is None and "left alone" in built.remark and len(built.entries["s1"]) == 1
    assert prepare(switches, BUILTIN).pipeline
