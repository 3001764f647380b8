"""A trace's outcome and bytes are those of the real packet."""

from pathlib import Path

import pytest

import hitless
from tests.trace.agreement import check

EXAMPLES = Path(__file__).parents[2] / "examples"
HOSTS = ["h1", "h2", "h3", "h4"]


def fates(traces):
    return {out["fate"] for trace in traces for hop in trace["hops"] for out in hop["out"]}


def test_under_our_program(switch, full):
    with hitless.Lab("ring:4", backend=switch) as lab:
        lab.ping("h1", "h3")
        lab.move("h1", "h3", ["s4"], match="udp:53")
        traces = check(lab, HOSTS, 200 if full else 20, seed=1)
    assert fates(traces) == {"forwarded", "delivered", "controller", "dropped"}
    assert {len(trace["delivered"]) for trace in traces} == {0, 1, 3}


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("firewall", {"entries": "entries.json"}),
        ("balancer", {"entries": "entries.txt"}),
        ("telemetry", {"app": "app.py"}),
        ("sketch", {"app": "app.py"}),
        ("queues", {"entries": "entries.txt"}),
    ],
)
def test_under_the_examples(name, files, switch, full):
    if not full and (name, switch) != ("balancer", "memory"):
        pytest.skip("needs --full")
    files = {option: EXAMPLES / name / file for option, file in (files | {"pipeline": f"{name}.p4"}).items()}
    with hitless.Lab("ring:4", backend=switch, priority_queues=2 if name == "queues" else None, **files) as lab:
        traces = check(lab, HOSTS, 200 if full else 20, seed=2, addresses=["10.0.0.100"] * (name == "balancer"))
    assert any(not step["own"] for trace in traces for hop in trace["hops"] for step in hop["steps"])


def test_under_the_example_that_is_not_built_on_our_program(switch, full):
    if not full:
        pytest.skip("needs --full")
    folder = EXAMPLES / "mistakes"
    files = {"pipeline": folder / "router.p4", "entries": folder / "entries.txt"}
    with hitless.Lab(folder / "topo.json", backend=switch, **files) as lab:
        traces = check(lab, [f"h{number}" for number in range(1, 7)], 200, seed=3)
    assert fates(traces) == {"delivered", "dropped", "lost"}
