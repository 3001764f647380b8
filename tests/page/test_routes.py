"""What the controller serves for the map. These need no browser."""

import asyncio
import threading

import httpx

from controller.api import map_data
from tests.page.browser import served
from topo.formats import load_topology


async def test_only_the_files_are_open_and_they_carry_the_policy():
    async with (
        served(load_topology("ring:3"), token="secret") as lab,
        httpx.AsyncClient(base_url=lab.url, trust_env=False) as client,
    ):
        for path in ("/", "/page/main.js"):
            response = await client.get(path)
            policy = response.headers["content-security-policy"]
            assert response.status_code == 200
            assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy
        for path in ("/page/absent.js", "/page/..%2Fpage.py", "/page/..%2Fmap%2Fstate"):
            assert (await client.get(path)).status_code == 404
        for path in ("/map/state", "/map/layout"):
            assert (await client.get(path)).status_code == 401
        client.headers["Authorization"] = "Bearer secret"
        described = (await client.get("/v1/openapi.json")).json()["paths"]
        assert [path for path in described if path == "/" or path.startswith(("/map", "/page"))] == []


async def test_the_layout_is_made_once_off_the_loop_and_flows_are_filtered(monkeypatch):
    threads, place = [], map_data._place
    monkeypatch.setattr(
        map_data, "_place", lambda topology: threads.append(threading.current_thread()) or place(topology)
    )
    monkeypatch.setattr(map_data, "LISTED_FLOWS", 4)

    async with (
        served(load_topology("linear:3")) as lab,
        httpx.AsyncClient(base_url=lab.url, trust_env=False) as client,
    ):
        for response in await asyncio.gather(*(client.get("/map/layout") for _ in range(3))):
            assert [name for name, _, _ in response.json()] == ["s1", "s2", "s3"]
        assert len(threads) == 1 and threads[0] is not threading.current_thread()

        async def flows(**query):
            state = (await client.get("/map/state", params=query)).json()
            return state["counts"]["matching"], {f"{flow['src']}>{flow['dst']}" for flow in state["flows"]}

        assert await lab.net.pingall() == []
        await lab.installed()
        matching, listed = await flows()
        assert (matching, len(listed)) == (6, 4)
        assert await flows(at=["s2", "s1"]) == (4, {"h1>h2", "h2>h1", "h1>h3", "h3>h1"})
        assert await flows(at="s3", find="H1 >") == (1, {"h1>h3"})
        assert await flows(at="nowhere") == (0, set())
