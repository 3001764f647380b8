"""The controller is killed, as a process, under numbered traffic."""

import asyncio
import itertools
import signal
import sqlite3
from pathlib import Path

import pytest

from controller.cli.launch import Child
from controller.store.sqlite import SqliteStore
from controller.tasks import Tasks
from tests.live.support import FAST, SLOW, diamond, flowing, lab_with_process, stray_entries, until
from tests.overload import assert_unharmed
from topo.errors import HitlessError


async def test_kill_and_restart_lose_no_packet_and_no_state(switch, tmp_path):
    async with lab_with_process(diamond(20), switch, tmp_path) as (net, child):
        await net.ping("h1", "h2")
        assert (await child.change("drain", switches=["c"]))["flows"] == 2
        flows = await child.get("/v1/flows")
        async with flowing(net, [("h1", "h2", 150), ("h2", "h1", 150)]) as tallies:
            for how in (signal.SIGKILL, signal.SIGTERM):
                child.process.send_signal(how)
                assert await child.process.wait() == (0 if how == signal.SIGTERM else -how)
                await child.start()
                await child.ready()
        assert_unharmed(*tallies)
        assert [flow["path"] for flow in await child.get("/v1/flows")] == [list(SLOW), list(SLOW[::-1])]
        assert [row["name"] for row in await child.get("/v1/switches") if row["drained"]] == ["c"]
        assert await stray_entries(net, flows) == set()
        # A pipeline push would have wiped the counters.
        await until(lambda: child.get("/v1/flows"), lambda rows: rows[0]["packets"] >= tallies[0].sent)


def swap(there):
    paths = (SLOW, FAST) if there else (FAST, SLOW)
    return {
        "format": 1,
        "flows": [
            {"name": "f", "src": "h1", "dst": "h2", "mbps": 7, "old": paths[0], "new": paths[1]},
            {"name": "g", "src": "h3", "dst": "h4", "mbps": 7, "old": paths[1], "new": paths[0]},
        ],
    }


@pytest.mark.parametrize("scheduler", ["auto", "two-phase"])
async def test_a_kill_at_any_write_of_an_update_ends_in_a_clean_state(switch, scheduler, tmp_path, monkeypatch, full):
    """`auto` has to throttle here, and `two-phase` tags. Without --full, only every seventh moment is tried."""
    fuse = tmp_path / "fuse"
    monkeypatch.setenv("FUSE", str(fuse))
    monkeypatch.setattr(Child, "PROGRAM", [str(Path(__file__).with_name("doomed.py"))])
    topology = diamond(20, mbps=10 if scheduler == "auto" else None, hosts="adad")
    moments = (f"{number} {moment}" for number in itertools.count(1) for moment in ("before", "after"))
    async with lab_with_process(topology, switch, tmp_path) as (net, child):
        await child.change("apply", update=swap(False))
        for src, dst in [("h1", "h2"), ("h3", "h4")]:
            await net.ping(src, dst)
        kills = 0
        async with flowing(net, [("h1", "h2", 100, (32, 400)), ("h3", "h4", 100, (32, 400))]) as tallies:
            for moment in itertools.islice(moments, 0 if full else 3, None, 1 if full else 7):
                fuse.write_text(moment)
                try:
                    await child.change("apply", update=swap(kills % 2 == 0), scheduler=scheduler)
                    await asyncio.wait_for(child.process.wait(), 0.5)
                except TimeoutError:
                    break  # the update has no more writes
                except HitlessError:
                    await child.process.wait()
                await child.start()
                await child.ready()
                await until(lambda: child.get("/v1/updates"), lambda jobs: jobs[-1]["state"] == "done")
                flows = await child.get("/v1/flows")
                assert [tuple(flow["path"]) for flow in flows if flow["src"] in ("h1", "h3")] == [
                    flow["new"] for flow in swap(kills % 2 == 0)["flows"]
                ]
                await until(lambda: stray_entries(net, flows), lambda stray: not stray)  # noqa: B023
                kills += 1
        assert "repaired" not in child.log.read_text()
        assert kills >= 2
        assert_unharmed(*tallies)


async def test_a_damaged_or_newer_state_file_is_refused_and_left_untouched(tmp_path):
    async with lab_with_process(diamond(0), "memory", tmp_path) as (net, child):
        await net.ping("h1", "h2")
        rival = Child(tmp_path / "inventory.json", name="rival")
        await rival.start()
        assert await rival.process.wait() == 1 and "another controller is using" in rival.log.read_text()
        await child.stop()
        state = tmp_path / "inventory.state.db"
        good = state.read_bytes()

        def changed(statement):
            state.write_bytes(good)
            db = sqlite3.connect(state, isolation_level=None)
            db.execute(statement)
            db.close()
            return state.read_bytes()

        for content, complaint in [
            (changed("PRAGMA user_version = 99"), "has format 99, from a newer Hitless"),
            (changed("PRAGMA application_id = 5"), "is not a Hitless state file"),
            (changed("UPDATE records SET json = '{\"a\": 1}' WHERE kind = 'host'"), "is damaged"),
            (good[:5000], "is damaged"),
        ]:
            state.write_bytes(content)
            await child.start()
            assert await child.process.wait() == 2
            message = child.log.read_text().splitlines()[-1]
            assert complaint in message and str(state) in message and state.read_bytes() == content


async def test_a_full_state_file_shows_in_the_stores_status_until_there_is_room(tmp_path):
    store, tasks = SqliteStore(tmp_path / "state.db"), Tasks()
    await store.open(tasks, print)
    store._db.execute("PRAGMA max_page_count = 4")
    store.put(("note", "long"), {"text": "x" * 50_000})
    await until(lambda: store.status == "full")
    store._db.execute("PRAGMA max_page_count = 1000")
    await until(lambda: store.status == "ok")
    await tasks.close()
    await store.close()
