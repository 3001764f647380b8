"""The passes must change no program's behaviour. The tour uses nearly all of v1model, and BMv2 ran it without them."""

import json
from pathlib import Path

import pytest

from controller.p4rt import passes
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.program import default_build
from tests.live.support import released_pipeline
from tests.softswitch import traces
from tests.softswitch.programs import program
from tests.softswitch.rigs import BMV2, Bmv2, Embedded
from tests.softswitch.test_against_bmv2 import assert_same

NO_BMV2 = pytest.mark.skipif(BMV2 is None, reason="simple_switch_grpc is not on PATH")
SCENARIOS = ["tour-expressions", "tour-parsing", "tour-copies", "tour-counting", "tour-digests", "extras-unions"]


@pytest.mark.parametrize("rig", [Embedded, pytest.param(Bmv2, marks=NO_BMV2)])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_rewritten_program_does_what_bmv2_did_with_the_original(scenario, rig, monkeypatch):
    original = program(traces.SCENARIOS[scenario][0])
    rewritten = json.loads(original.json)
    all_are_the_users = {action["id"] for action in rewritten["actions"]}
    monkeypatch.setattr(passes, "_confine_hooks", lambda _: all_are_the_users)
    passes.rewrite(rewritten)
    monkeypatch.setattr(original, "json", json.dumps(rewritten).encode())
    assert_same(traces.play(scenario, rig), traces.load(scenario)["outcomes"])


def test_a_selectors_input_stays_where_bmv2_hashes_it():
    rewritten = json.loads(program("extras").json)
    selector = next(
        each["selector"] for part in rewritten["pipelines"] for each in part["action_profiles"] if "selector" in each
    )
    next(kind for kind in rewritten["header_types"] if kind["name"].startswith("scalars"))["fields"].append(
        ["x", 8, False]
    )
    selector["input"].append({"type": "field", "value": ["scalars", "x"]})
    passes.rewrite(rewritten)
    assert selector["input"][-1]["value"] == ["scalars", "x"]


def cleared_for_each_packet(program):
    """The fields that BMv2 sets to 0, at 650 instructions each: all of the metadata, and each header's validity."""
    fields = {kind["name"]: len(kind["fields"]) for kind in program["header_types"]}
    return sum(1 + fields[header["header_type"]] * header["metadata"] for header in program["headers"])


def test_what_bmv2_must_clear_for_each_packet_does_not_grow():
    firewall = Path(__file__).parents[2] / "examples/firewall/build/firewall.json"
    assert cleared_for_each_packet(json.loads(default_build().read_bytes())) <= 62
    assert cleared_for_each_packet(json.loads(firewall.read_bytes())) <= 72


def test_neither_a_rewritten_build_nor_an_earlier_one_is_rewritten(tmp_path):
    for pipeline in Pipeline(), released_pipeline(tmp_path, "0.2.0"):
        assert not passes.is_due(json.loads(pipeline.path.read_bytes()))
