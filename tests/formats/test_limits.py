"""Input whose cost would be out of proportion is counted first, and a message quotes only a little of it."""

import json
import tracemalloc

import pytest

from controller.p4rt.program import Program
from controller.plan.files import plan_from_json, update_from_json
from topo.errors import LONGEST_MESSAGE, InputError, unknown
from topo.formats import load_topology, load_traffic, values
from topo.formats.inventory import read_inventory
from topo.formats.text import parse_json


def many(pattern, number):
    return "".join(pattern.format(n) for n in range(number))


def fan(number):
    return f"{{{many('a{} ', number)}}} -- {{{many('b{} ', number)}}}"


KEY, NODE = '<key id="k{}" for="node"><default>1</default></key>', '<node id="n{}"/>'
TOO_MUCH = {
    "lists": (lambda: "[" + "[]," * 2_600_000 + "[]]", "keys and values than the limit of 5,000,000"),
    "switches": (lambda: '{"switches": [' + "0," * 500_000 + "0]}", "500,001 items are more than the limit"),
    "nodes": (lambda: '{"links": [], "nodes": [' + "0," * 50_000 + "0]}", "more switches than"),
    "edges": (lambda: f"graph {{ {fan(1000)} }}", "more links than"),
    "edges in parts": (lambda: f"graph {{ {fan(600)} {fan(600)} }}", "more links than"),
    "edge defaults": (lambda: f"graph {{ edge [{many('k{}=1 ', 100)}] {fan(600)} }}", "defaults written out"),
    "node defaults": (lambda: f"graph {{ node [k={'1' * 100_000}] {many('a{} ', 700)} }}", "defaults written out"),
    "repeated name": (lambda: f"graph {{ {'x' * 50_000} -- {{{many('a{} ', 5000)}}} }}", "a name is longer"),
    "subgraphs": (lambda: "graph " + "{" * 100, "nested deeper"),
    "keys": (lambda: f"<graphml>{many(KEY, 3000)}<graph>{many(NODE, 3000)}</graph></graphml>", "defaults written"),
    "elements": (lambda: "<graphml>" + "<a/>" * 2_000_001, "more elements than"),
    "gml": (lambda: "graph [" + "a[]" * 1_700_000, "keys and values than"),
    "cells": (lambda: "a,b\ns1,s2\n" + "," * 1_000_001, "line 3: longer than the limit"),
    "repetita": (lambda: "NODES 1\n" + "a 0 0\n" * 10_000, "NODES says 1, but more follow"),
}


@pytest.mark.parametrize("kind", TOO_MUCH)
def test_too_much_is_refused_before_it_is_built(save, kind):
    make, cause = TOO_MUCH[kind]
    path = save(make())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause) as caught:
            load_topology(path)
        assert tracemalloc.get_traced_memory()[1] < 100 << 20  # reading any file sets 64 MiB aside
    finally:
        tracemalloc.stop()
    assert len(str(caught.value)) < 400


def test_what_is_inside_json_strings_counts_for_nothing():
    document = ['[,:{\\"' * 100 + "\\", "]"]
    assert parse_json(json.dumps(document), "x", most=3) == document
    with pytest.raises(InputError, match="line 65: nested deeper"):
        parse_json('["]",\n' * 70, "x")


def test_messages_quote_only_the_ends_of_what_is_long():
    assert str(unknown("host", "a b" * 5_000_000, ["h1"])).endswith("a b'; there are: h1")
    assert len(str(unknown("host", "a b" * 5_000_000, ["h1"]))) < 400
    assert len(str(InputError(f"no {'x' * 5000} here"))) < 400
    assert len(str(InputError("x " * 1_000_000))) < LONGEST_MESSAGE + 10


def test_only_the_first_remarks_are_made(save, caplog):
    keys = {f"k{n}": 1 for n in range(1000)}
    notes = load_topology(save(json.dumps({"links": [["a", "b"]]} | keys))).notes
    assert len(notes) == values.MAX_REMARKS + 1 and "there is more to warn of" in notes[-1]
    update_from_json({"flows": []} | keys)
    assert caplog.messages[-1] == "ignoring 950 more unknown keys"


@pytest.mark.parametrize("word", ["n/a", "", "-", "NaN"])
def test_a_word_does_not_pass_for_a_rate_that_was_left_out(save, word):
    flow = {"name": "f1", "old": ["a", "b"], "new": ["a", "b"]}
    assert update_from_json({"flows": [flow | {"mbps": None}]}).flows[0].mbps == 0
    with pytest.raises(InputError, match=f"flow f1: 'mbps': '{word}' is not a rate"):
        update_from_json({"flows": [flow | {"mbps": word}]})
    with pytest.raises(InputError, match=r"'limit_mbps': .* is not a rate"):
        plan_from_json({"steps": [[{"flow": "f1", "limit_mbps": word}]]})
    with pytest.raises(InputError, match=r"--capacity: .* is not a rate"):
        load_topology("ring:3", word)


def test_a_capacity_or_a_demand_that_is_a_word_is_named(save, caplog):
    update_from_json({"flows": [], "links": [{"a": "a", "b": "b", "mbps": "n/a"}]})
    assert caplog.messages == ["took a mbps of 'n/a' as unknown"]
    with pytest.raises(InputError, match="line 2: 'n/a' is not a rate"):
        load_traffic(save("DEMANDS 1\nd 0 1 n/a\n"), load_topology("ring:3"))


@pytest.mark.parametrize("twin", ["s1.", "ｓ１", "S1", "s1。"])
def test_names_that_look_alike_get_a_warning_in_every_kind_of_file(save, caplog, twin):
    load_topology(save(f'graph {{ s1 -- s2 -- "{twin}" }}'))
    read_inventory(save(json.dumps({"switches": {"s1": "127.0.0.1:1", twin: "127.0.0.1:2"}})))
    update_from_json({"flows": [{"name": "f", "old": ["s1", "s2"], "new": ["s1", twin, "s2"]}]})
    assert [f"took 's1' and '{twin}' as different switches" in message for message in caplog.messages] == [True] * 3


def test_dots_rarer_forms(save):
    text = r"""/* a */ Graph "g" { # b
        rankdir=LR; a [label=<<b>x</b>>, lat=-3.5][lon=2; fixed] "b" + "c" [label="\N"]
        a -- subgraph s { "bc":2:n -- d [bw=5M] } } graph { e }"""
    topology = load_topology(save(text))
    assert topology.switches["<<b>x</b>>"].lat == -3.5 and "read only the first of 2 graphs" in topology.notes
    assert [(link.a, link.b, link.mbps, link.a_port) for link in topology.links] == [
        ("bc", "d", 5, 2),
        ("<<b>x</b>>", "bc", None, None),
        ("<<b>x</b>>", "d", None, None),
    ]
    with pytest.raises(InputError, match="line 2: not valid DOT"):
        load_topology(save("graph {\n s-1 -- s2 }"))


def test_a_compiled_program_is_counted_like_any_other_file(tmp_path):
    (file := tmp_path / "program.json").write_text('{"pipelines": ' + TOO_MUCH["lists"][0]() + "}")
    with pytest.raises(InputError, match=TOO_MUCH["lists"][1]):
        Program(file)
