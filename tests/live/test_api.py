import asyncio
import contextlib
import json

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.api import server
from tests.live.support import FAST, SLOW, connect, diamond, lab, network, path_of, until
from topo.errors import HitlessError, InputError

MOVE = {"src": "h1", "dst": "h2", "via": ["b"]}


@contextlib.asynccontextmanager
async def api(topology, token=None):
    async with lab(topology, "memory", poll_interval=0.25) as (net, controller):
        await connect(net, controller, ("h1", "h2"))
        with server.bind("127.0.0.1", 0, token) as listener:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            async with (
                server.serve(controller, listener, token),
                httpx.AsyncClient(base_url=url, trust_env=False) as http,
            ):
                yield controller, http


async def test_other_origins_hosts_and_huge_requests_change_nothing():
    async with api(diamond(20)) as (controller, http):
        for status, headers in [
            (403, {"Origin": "http://elsewhere.example"}),
            (403, {"Origin": "http://127.0.0.1:1"}),
            (403, {"Origin": "null"}),
            (403, {"Host": "rebound.example", "Origin": "http://rebound.example"}),
            (415, {"Content-Type": "text/plain"}),
        ]:
            assert (await http.post("/v1/move", json=MOVE, headers=headers)).status_code == status
        reader, writer = await asyncio.open_connection("127.0.0.1", http.base_url.port)
        writer.write(b"POST /v1/apply HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n")
        writer.write(b"Content-Length: 99999999\r\n\r\n")
        assert b" 413 " in await reader.readline()
        writer.close()
        assert (controller.history.all(), path_of(controller, "h1", "h2")) == ([], FAST)
        job = (await http.post("/v1/move", json=MOVE, headers={"Origin": str(http.base_url)})).json()
        assert (await http.get(f"/v1/updates/{job['id']}?wait=10")).json()["state"] == "done"
        assert path_of(controller, "h1", "h2") == SLOW


async def test_any_address_but_loopback_needs_a_token():
    with pytest.raises(InputError, match="needs a token"):
        server.bind("0.0.0.0", 0, None)
    async with api(diamond(5), "sesame") as (_, http):
        for path in ("/v1/flows", "/metrics", "/map/state", "/page/../v1/flows"):
            assert (await http.get(path, headers={"Authorization": "Bearer wrong"})).status_code == 401
        assert (await http.post("/v1/move", json=MOVE)).status_code == 401
        assert len((await http.get("/v1/flows", headers={"Authorization": "Bearer sesame"})).json()) == 2


async def test_bad_requests_name_their_cause():
    async with api(diamond(5)) as (_, http):
        for route, body, cause in [
            ("move", MOVE | {"via": ["bb"]}, "no switch named 'bb'; did you mean 'b'?"),
            ("move", MOVE | {"via": ["b", "c"]}, "no link between b and c"),
            ("move", MOVE | {"via": ["b", "a", "c"]}, "visits a twice"),
            ("move", MOVE | {"dst": "10.0.0.9"}, "has not been seen"),
            ("move", MOVE | {"scheduler": "fcuf"}, "did you mean 'fcfu'"),
            ("move", {"src": "h1"}, "dst: Field required"),
            ("drain", {"switches": []}, "name one switch"),
            ("rebalance", {"deadline": -1}, "deadline"),
            ("apply", {"update": {"format": 9, "flows": []}}, "format"),
            (
                "apply",
                {"update": {"format": 1, "flows": [{"name": "f", "old": ["b", "d"], "new": ["b", "d"]}]}},
                "no host is known at b",
            ),
        ]:
            response = await http.post(f"/v1/{route}", json=body)
            assert response.status_code == 400 and cause in response.json()["error"], response.text
        broken = await http.post("/v1/move", content=b"{", headers={"Content-Type": "application/json"})
        assert broken.status_code == 400 and (await http.get("/v1/updates/77")).status_code == 404


async def test_large_wrong_bodies_get_short_refusals_that_stop_at_the_first_fault():
    zeros, name = [0] * 100_000, "x y" * 100_000
    async with api(diamond(5)) as (_, http):
        for route, body, cause in [
            ("drain", {"switches": zeros}, "switches.0: Input should be a valid string"),
            ("drain", dict.fromkeys(map(str, range(1000))), "it has 1,000 keys"),
            ("drain", {"switches": [name]}, "no switch named 'x y"),
            ("drain", {"switches": [], "k" * 100_000: 1}, "Extra inputs are not permitted"),
            ("move", MOVE | {"through": zeros[:60]}, "through.0"),
            ("move", MOVE | {"src": name}, "no host named"),
            ("apply", {"update": {"flows": [[]] * 1_000_001}}, "more keys and values than the limit of 2,000,000"),
            ("apply", {"update": {"flows": [{"name": name, "old": [], "new": []}]}}, "longer than the limit"),
            ("tables/add", {"entries": zeros, "switches": zeros}, "switches.0"),
            ("tables/add", {"entries": {"name": "f", "text": "[" * 100}}, "nested deeper"),
        ]:
            response = await http.post(f"/v1/{route}", json=body)
            error = response.json()["error"]
            assert response.status_code == 400 and cause in error and len(error) < 500, error
            assert ".1:" not in error


async def test_metrics_health_and_openapi():
    odd = 'b "\\ü'
    async with api(network([(f"a-{odd}", None, 20), f"{odd}-d", "a-c", "c-d"], "ad")) as (controller, http):
        job = (await http.post("/v1/move", json=MOVE | {"via": [odd]})).json()
        await http.get(f"/v1/updates/{job['id']}?wait=10")
        await until(lambda: controller.ready)
        families = text_string_to_metric_families((await http.get("/metrics")).text)
        samples = {
            (s.name, json.dumps(s.labels, sort_keys=True)): s.value for family in families for s in family.samples
        }
        assert samples["hitless_updates_total", '{"kind": "move", "result": "done"}'] == 1
        assert samples["hitless_setup_seconds_count", "{}"] == 1 and samples["hitless_write_seconds_count", "{}"] > 4
        assert samples["hitless_link_up", json.dumps({"a": "a", "b": odd})] == 1
        assert (await http.get("/health")).json()["links"] == {"up": 4, "listed": 4}
        move = (await http.get("/v1/openapi.json")).json()["paths"]["/v1/move"]["post"]
        assert move["responses"].keys() == {"202", "4XX"}  # and not FastAPI's 422, which is never sent


async def test_whoever_waits_for_an_update_is_told_that_the_controller_stops(monkeypatch):
    async with lab(diamond(0), "memory") as (_, controller), httpx.AsyncClient(trust_env=False) as http:
        waits = asyncio.Event()

        async def never_ends(id, wait):
            waits.set()
            await asyncio.Event().wait()

        monkeypatch.setattr(controller.history, "get", never_ends)
        with server.bind("127.0.0.1", 0, None) as listener:
            async with server.serve(controller, listener):
                url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1/updates/1?wait=30"
                answer = asyncio.create_task(http.get(url))
                await waits.wait()
        assert "the controller is stopping" in (await answer).text


def test_a_taken_address_is_named_once():
    with server.bind("127.0.0.1", 0, None) as first, pytest.raises(HitlessError) as caught:
        server.bind("127.0.0.1", port := first.getsockname()[1], None)
    assert str(caught.value) == f"cannot listen at 127.0.0.1:{port}: Address already in use; choose another --api"
