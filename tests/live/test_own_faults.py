"""A fault in the controller is reported as one, and is never blamed on a switch."""

import pytest
from finsy.proto import p4r

from controller.api import reports
from controller.p4rt import session
from tests.live.support import connect, count, diamond, lab, until
from tests.sim.lab import simulated, virtual


@pytest.fixture(autouse=True)
def no_tracebacks():
    """Here tracebacks are the point."""


def raise_once(owner, method):
    def fail(*_, **__):
        delattr(owner, method)
        raise KeyError((1, 2))

    setattr(owner, method, fail)


@virtual
async def test_a_fault_while_serving_a_switch_does_not_make_it_look_dead(caplog):
    async with simulated(diamond(0)) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        raise_once(controller, "on_corrected")
        switch = controller.state.switches["b"]
        switch._break(switch._broken, RuntimeError("a blip"))
        health = await until(lambda: reports.health(controller), lambda health: health["faults"])
        assert not health["ready"] and health["faults"] == ["the client of b: KeyError((1, 2))"]
        await until(lambda: controller.ready)
        assert "is down: (1, 2)" not in caplog.text and "Traceback" in caplog.text


@virtual
async def test_a_mistyped_table_is_the_controllers_fault_and_changes_nothing():
    async with simulated(diamond(0)) as (_, controller):
        switch = controller.state.switches["a"]
        before = await switch.session.read_entries()
        controller.state.wanted.declare("a test", {("a", ("rotues", (9,))): ("forward", (1, 0))})
        health = await until(lambda: reports.health(controller), lambda health: health["faults"])
        assert "no table 'rotues'" in health["faults"][0] and switch.state != "down"
        controller.state.wanted.declare("a test", {})
        await until(lambda: switch.session)
        assert await switch.session.read_entries() == before


@virtual
async def test_a_loop_that_raises_shows_in_health_and_starts_again():
    async with simulated(diamond(0)) as (net, controller):
        raise_once(controller.state.switches["a"], "inject")
        health = await until(lambda: reports.health(controller), lambda health: not health["ready"])
        assert health["faults"] == ["heartbeats: KeyError((1, 2))"]
        await until(lambda: controller.ready)
        await net.set_link("a", "b", up=False)
        await until(lambda: not controller.state.working("a", "b"))


async def test_dropped_packet_outs_and_stream_errors_are_counted(caplog):
    async with lab(diamond(0), "memory") as (net, controller):
        error = p4r.StreamError(canonical_code=3, message="bad metadata")
        for _ in range(2):
            net.switches["a"]._run._service.send(p4r.StreamMessageResponse(error=error))
        await until(lambda: count(controller, "stream_errors") == 2)
        assert caplog.text.count("switch a refused a message on its stream: INVALID_ARGUMENT bad metadata") == 1

        await net.stop_switch("c")
        await until(lambda: controller.state.switches["c"].state == "down")
        for name, reason, frames in ("c", "not_connected", 1), ("b", "outbox_full", session.OUTBOX_FRAMES + 1):
            before = count(controller, "packet_outs_dropped", reason=reason)
            for _ in range(frames):
                controller.state.switches[name].send(99, bytes(60))
            assert count(controller, "packet_outs_dropped", reason=reason) > before
