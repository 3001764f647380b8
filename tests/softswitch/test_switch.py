"""What a comparison with BMv2 cannot show: the Python interface, queues, time and refusals."""

import asyncio
import json
import shutil
import subprocess

import grpc
import pytest
from finsy.proto import p4r, p4r_grpc

from tests.softswitch.client import Client, Set, connected
from tests.softswitch.programs import INSERT, MODIFY, group, program, rates
from tests.softswitch.rigs import DEVICE_ID, Embedded
from tests.softswitch.tour_scenarios import Op, order
from topo.errors import HitlessError
from topo.softswitch import ServerTls, SoftSwitch, meters
from topo.softswitch.p4runtime import notifications
from topo.softswitch.p4runtime.pipeline import load

PLAIN = order(Op.ARITHMETIC)


def on_tour(test):
    """Runs an async test with a client that is primary on a switch that has the tour program."""

    async def run():
        async with connected(Embedded, program("tour")) as client:
            await client.start()
            await asyncio.wait_for(test(client), 60)

    asyncio.run(run())


def rule(client, n=1, **more):
    return client.program.entry("by_exact", {"n": n, "small": 0}, "NoAction", **more)


def test_receive_queues_and_never_transmits_at_once():
    @on_tour
    async def _(client):
        client.rig.switch.receive(1, PLAIN)
        assert client.rig.frames == []
        await asyncio.sleep(0)
        assert [port for port, _ in client.rig.frames] == [2]


def test_a_packet_that_circles_for_ever_starves_nothing():
    @on_tour
    async def _(client):
        client.rig.switch.receive(1, order(Op.SPIN))
        assert await client.write(INSERT, rule(client)) == ["OK"]
        left, _ = await client.exchange([(1, PLAIN)] * 3)
        assert len(left) == 3


def test_a_resubmitted_packet_overtakes_waiting_input():
    @on_tour
    async def _(client):
        left, _ = await client.exchange([(1, order(Op.RESUBMIT, 3, port=5)), (1, PLAIN)])
        assert [port for port, _ in left] == [5, 2]


def test_an_egress_queue_holds_64_packets():
    @on_tour
    async def _(client):
        await client.write(INSERT, group(1, *((3, instance) for instance in range(70)), (4, 0)))
        left, _ = await client.exchange([(1, order(Op.MULTICAST, 1))])
        assert sorted(port for port, _ in left) == [3] * 64 + [4]


def test_a_paused_switch_keeps_frames_and_requests_waiting():
    @on_tour
    async def _(client):
        client.rig.switch.pause()
        for _ in range(2050):
            client.rig.switch.receive(1, PLAIN)
        write = asyncio.create_task(client.write(INSERT, rule(client)))
        await asyncio.sleep(0.1)
        assert not write.done() and not client.rig.frames
        client.rig.switch.resume()
        assert await write == ["OK"]
        left, _ = await client.exchange()
        assert len(left) == 2048  # the input queue, and the interface's buffer


def test_a_restarted_switch_has_no_pipeline():
    @on_tour
    async def _(client):
        switch = client.rig.switch
        with pytest.raises(HitlessError, match="already running"):
            await switch.start()
        switch.pause()
        await switch.stop()
        assert await client.stream.standing() == ["UNAVAILABLE"]
        assert await switch.start(client.rig.address) == client.rig.address
        async with Client(client.rig, client.program) as again:
            assert await again.read(p4r.TableEntry()) == ["FAILED_PRECONDITION"]
            assert await again.exchange([(1, PLAIN)]) == ([], [])
            await again.start()
            assert len((await again.exchange([(1, PLAIN)]))[0]) == 1


def test_a_taken_address_is_refused():
    @on_tour
    async def _(client):
        with pytest.raises(HitlessError, match=f"cannot listen on {client.rig.address}"):
            await SoftSwitch(8, print).start(client.rig.address)


def test_a_client_that_vanishes_gives_up_its_place():
    @on_tour
    async def _(client):
        async with Client(client.rig, client.program) as rival:
            await rival.stream.bid(50)
            assert await client.stream.standing() == ["ALREADY_EXISTS", 50]
        assert await client.stream.standing() == ["OK", client.election_id]


def test_before_write_can_delay_or_fail_a_write():
    @on_tour
    async def _(client):
        arrived, gate = asyncio.Event(), asyncio.Event()

        async def interfere(request):
            arrived.set()
            await gate.wait()
            if len(request.updates) > 1:
                raise OSError("cable cut")

        client.rig.switch.before_write = interfere
        write = asyncio.create_task(client.write(INSERT, rule(client)))
        await arrived.wait()
        assert await client.fetch(client.program.entry("by_exact")) == []
        gate.set()
        assert await write == ["OK"]
        assert await client.write(INSERT, rule(client, 2), rule(client, 3)) == ["UNAVAILABLE"]
        assert len(await client.fetch(client.program.entry("by_exact"))) == 1


def test_too_much_growth_stops_the_switch_and_says_why(caplog):
    @on_tour
    async def _(client):
        client.rig.switch.receive(1, order(Op.GROW, 1))
        assert await client.stream.standing() == ["UNAVAILABLE"]
        assert await client.rig.switch.start(client.rig.address) == client.rig.address

    assert f"switch {DEVICE_ID} stops" in caplog.text and "may grow by only 512" in caplog.text


def test_an_idle_entry_is_reported_again_and_kept(monkeypatch):
    monkeypatch.setattr(notifications, "SWEEP_SECONDS", 0.01)

    @on_tour
    async def _(client):
        await client.write(INSERT, rule(client, 1, idle_timeout_ns=10**6), rule(client, 2, idle_timeout_ns=10**12))
        for _ in range(2):
            assert [entry.match for entry in (await client.notice()).table_entry] == [rule(client, 1).match]
        assert len(await client.fetch(client.program.entry("by_exact"))) == 2


def test_a_hit_restarts_the_idle_time():
    @on_tour
    async def _(client):
        await client.write(INSERT, rule(client, 2, idle_timeout_ns=10**12), rule(client, 1, idle_timeout_ns=10**12))
        await client.exchange([(1, order(Op.EXACT, 2))])
        wanted = client.program.entry("by_exact", time_since_last_hit=p4r.TableEntry.IdleTimeout())
        hit, missed = (found.table_entry.time_since_last_hit.elapsed_ns for found in await client.fetch(wanted))
        assert hit < missed


def test_a_meter_fills_at_its_two_rates(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(meters.clock, "seconds", lambda: clock[0])
    meter, colours = meters.Meter(cir=128, cburst=10, pir=384, pburst=20), []
    for tick in range(1, 1025):
        clock[0] = tick / 1024
        colours.append(meter.colour(1))
    assert colours.count(meters.GREEN) == pytest.approx(10 + 128, abs=1)
    assert colours.count(meters.RED) == pytest.approx(1024 - 20 - 384, abs=1)


def test_a_write_without_an_index_changes_no_meter():
    @on_tour
    async def _(client):
        outcome = await client.write(MODIFY, client.program.meter("byte_meter", None, rates(1, 1, 1, 1)))
        assert outcome == ["UNKNOWN", "UNIMPLEMENTED"]
        assert not any(found.meter_entry.HasField("config") for found in await client.fetch(p4r.MeterEntry()))


def test_switches_share_a_translation():
    assert load(program("tour").config(cookie=1)) is load(program("tour").config(cookie=2))


def _shorten_keys(config):
    for table in config["pipelines"][0]["tables"]:
        if "entries" not in table:
            del table["key"][1:]


def _use_primitive(config):
    for action in config["actions"]:
        action["primitives"].append({"op": "_Teleporter_beam", "parameters": []})


@pytest.mark.parametrize(
    ("change", "code", "named"),
    [
        (_use_primitive, "UNIMPLEMENTED", "primitive _Teleporter_beam"),
        (lambda c: c["extern_instances"].append({"name": "mine"}), "UNIMPLEMENTED", "extern mine"),
        (lambda c: c["calculations"][0].update(algo="random"), "UNIMPLEMENTED", "hash algorithm random"),
        (lambda c: c.pop("headers"), "UNKNOWN", "not a BMv2 JSON"),
        (_shorten_keys, "UNKNOWN", "disagree about 'the key of TourIngress"),
    ],
)
def test_a_program_is_refused_by_name_and_the_old_one_stays(change, code, named):
    @on_tour
    async def _(client):
        changed, config = json.loads(client.program.json), client.program.config()
        change(changed)
        config.p4_device_config = json.dumps(changed).encode()
        request = Set(device_id=DEVICE_ID, action=Set.VERIFY_AND_COMMIT, config=config)
        request.election_id.low = client.election_id
        with pytest.raises(grpc.aio.AioRpcError) as refusal:
            await client.stub.SetForwardingPipelineConfig(request)
        assert refusal.value.code().name == code and named in refusal.value.details()
        assert len((await client.exchange([(1, PLAIN)]))[0]) == 1


@pytest.mark.skipif(shutil.which("openssl") is None, reason="openssl is needed to make a certificate")
async def test_tls_admits_only_clients_with_a_certificate(tmp_path):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key -out cert"
    command += " -subj /CN=switch -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    cert, key = (tmp_path / "cert").read_bytes(), (tmp_path / "key").read_bytes()

    async def ask(address, credentials):
        async with grpc.aio.secure_channel(address, credentials, [("grpc.enable_http_proxy", 0)]) as channel:
            return await p4r_grpc.P4RuntimeStub(channel).Capabilities(p4r.CapabilitiesRequest(), timeout=20)

    switch = SoftSwitch(1, print)
    address = await switch.start(tls=ServerTls(cert, key, client_ca=cert))
    try:
        assert (await ask(address, grpc.ssl_channel_credentials(cert, key, cert))).p4runtime_api_version
        with pytest.raises(grpc.aio.AioRpcError, match="UNAVAILABLE"):
            await ask(address, grpc.ssl_channel_credentials(cert))
    finally:
        await switch.stop()
