"""Only the reconciler sends table writes, and only the engine changes a flow's path."""

import ast
import traceback
from pathlib import Path

import pytest

from controller.p4rt.session import Connection
from controller.p4rt.wanted import Wanted
from tests.live.support import FAST, SLOW, connect, diamond, key
from tests.sim.lab import simulated, virtual
from tests.sim.seeds import Narrowing, run_seed

ROOT = Path(__file__).parents[2]
RECONCILER = {"controller/p4rt/reconciler.py"}
ENGINE = {"controller/update/rollout.py", "controller/update/turn.py"}


def users_of(*names):
    """The product's files that mention one of these attributes."""
    return {
        str(path.relative_to(ROOT))
        for folder in ("controller", "hitless")
        for path in (ROOT / folder).rglob("*.py")
        if any(isinstance(node, ast.Attribute) and node.attr in names for node in ast.walk(ast.parse(path.read_text())))
    }


def callers():
    stack = (Path(frame.f_code.co_filename) for frame, _ in traceback.walk_stack(None))
    return [str(path.relative_to(ROOT)) for path in stack if path.is_relative_to(ROOT / "controller")]


def test_only_the_reconciler_can_make_a_write():
    assert users_of("batch", "push_pipeline") == RECONCILER
    copies = "controller/p4rt/copies.py"  # fills a trace's copy of a switch, in this process
    assert users_of("WriteRequest", "Write") == {"controller/p4rt/schema.py", "controller/p4rt/session.py", copies}


def test_only_the_engine_can_change_a_flow():
    assert users_of("move_flow", "set_step") == ENGINE | {"controller/update/upgrade.py"}  # which stores a step anew
    assert users_of("_save_flow", "_set_flow") == {"controller/network/state.py"}


@virtual
async def test_setup_cannot_move_a_flow():
    async with simulated(diamond(0)) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        flow = controller.state.flows[key("h1", "h2")]
        with pytest.raises(ValueError, match="only an update may move h1>h2"):
            controller.state.set_up_flow(flow.along(flow.src, flow.dst, SLOW if flow.path == FAST else FAST))


def test_in_drawn_scenarios_nothing_else_writes_or_turns_packets(monkeypatch):
    writers, turners, write = set(), set(), Connection.write

    def watched_write(connection, batch):
        writers.add(callers()[0])
        return write(connection, batch)

    def steering(entries):
        return {place: want for place, want in entries.items() if place[1][0] in ("routes", "classes")}

    def watched(change, wanted, owner, entries):
        """A flow's first entries and its removal turn no packet, and a controller that starts only loads."""
        before, after, stack = steering(wanted.of(owner)), steering(entries), callers()
        if before and after and before != after and "controller/core.py" not in stack:
            turners.add(next(path for path in stack if not path.startswith("controller/network/state")))
        return change(wanted, owner, entries)

    monkeypatch.setattr(Connection, "write", watched_write)
    for change in Wanted.declare, Wanted.amend:
        monkeypatch.setattr(Wanted, change.__name__, lambda *arguments, change=change: watched(change, *arguments))
    for seed in range(8):
        run_seed(seed, Narrowing(controllers=1))
    assert (writers, turners) == (RECONCILER, ENGINE)
