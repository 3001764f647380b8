"""The same packets and requests must give the same bytes, ports and errors as on BMv2."""

import pytest

from tests.softswitch import traces
from tests.softswitch.programs import program
from tests.softswitch.rigs import BMV2, Bmv2, Embedded


def assert_same(steps, on_bmv2):
    for number, ((step, outcome), expected) in enumerate(zip(steps, on_bmv2, strict=True)):
        assert outcome == expected, f"step {number} differs from BMv2: {step[:400]}"


@pytest.mark.parametrize("scenario", traces.SCENARIOS)
def test_matches_the_recorded_trace(scenario):
    name, trace = traces.SCENARIOS[scenario][0], traces.load(scenario)
    if trace["build"] != program(name).fingerprint:
        pytest.fail(f"the trace was recorded for another build of {name}.p4; {traces.RECORD}", pytrace=False)
    steps = traces.play(scenario, Embedded)
    if trace["inputs"] != traces.inputs_of(steps):
        pytest.fail(f"the scenario has changed since it was recorded; {traces.RECORD}", pytrace=False)
    assert_same(steps, trace["outcomes"])


def test_a_trace_of_another_build_fails_and_says_how_to_record(monkeypatch):
    monkeypatch.setattr(program("fabric"), "fingerprint", "changed")
    with pytest.raises(pytest.fail.Exception, match=r"another build of fabric\.p4.*tests\.softswitch\.traces"):
        test_matches_the_recorded_trace("fabric-heartbeats")


@pytest.mark.skipif(BMV2 is None, reason="simple_switch_grpc is not on PATH; only the recorded traces were checked")
@pytest.mark.parametrize("scenario", traces.SCENARIOS)
def test_matches_live_bmv2(scenario):
    assert_same(traces.play(scenario, Embedded), [outcome for _, outcome in traces.play(scenario, Bmv2)])
