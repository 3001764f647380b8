"""A program that is not built on Hitless's, under `hitless run` and `hitless table`."""

import asyncio
import json
import subprocess
import sys

from controller.cli.launch import Child, running
from controller.p4rt.program import Program
from controller.p4rt.session import Connection
from tests.entries.test_files import TOUR
from tests.live.support import wired
from topo.formats.inventory import write_inventory
from topo.lab import open_network

RATES = {"cir": 1000, "cburst": 10, "pir": 2000, "pburst": 20}


def entry(table, action, params, **rest):
    return {"table": f"TourIngress.{table}", "action_name": f"TourIngress.{action}", "action_params": params, **rest}


EVERY_KIND = {
    "table_entries": [
        entry("by_exact", "metered", {"value": 3}, match={"n": 0, "small": 4095}, meter=RATES),
        entry("by_lpm", "branch", {"limit": 7}, match={"valid": 1, "a": "256/24"}),
        entry("by_lpm", "drop", {}, default_action=True),
        entry("by_ternary", "branch", {"limit": 0}, match={"a": "0x10&&&0xf0", "n": 0, "b": "0/1"}, priority=5),
        entry("by_ternary", "branch", {"limit": 1}, match={}, priority=1),
        entry("by_range", "mark", {"value": 1, "port": 2}, match={"small": "5->9", "n": 1}, priority=2),
    ],
    "meter_entries": [{"meter": "TourIngress.byte_meter", "index": 2, **RATES}],
    "multicast_group_entries": [{"multicast_group_id": 1, "replicas": [{"egress_port": 2, "instance": 0}]}],
    "clone_session_entries": [{"clone_session_id": 1, "replicas": [{"egress_port": 1, "instance": 1}]}],
}


async def test_it_is_loaded_with_every_kind_of_entry_and_then_left_alone(switch, tmp_path):
    async def hitless(command):
        words = [sys.executable, "-m", "hitless", *command.split(), "--api", child.api.address]
        result = await asyncio.to_thread(subprocess.run, words, capture_output=True, text=True)
        return result.returncode, result.stdout + result.stderr

    async with open_network(wired("linear:2"), switch) as net:
        write_inventory(net.inventory, tmp_path / "inventory.json")
        (tmp_path / "entries.json").write_text(json.dumps(EVERY_KIND))
        options = ["--pipeline", str(TOUR), "--entries", str(tmp_path / "entries.json")]
        async with running([child := Child(tmp_path / "inventory.json", options)]):
            await child.ready()
            assert "loaded with 18 entries and then left alone" in child.log.read_text()
            found = await child.get("/v1/tables/s2")
            found = [{key: value for key, value in row.items() if key not in ("packets", "bytes")} for row in found]
            assert [given for entries in EVERY_KIND.values() for given in entries if given not in found] == []

            assert await hitless("table add all by_exact n=0 small=0xfff leave") == (0, "added 2 entries\n")
            assert await hitless("table delete s1 by_ternary --priority 1") == (0, "deleted 1 entry\n")
            assert (await hitless("table delete s1 by_lpm --default"))[0] == 0
            assert [row.get("priority") for row in await child.get("/v1/tables/s1?name=by_ternary")] == [5, None]
            assert (await child.get("/v1/tables/s1?name=by_lpm"))[-1]["action_params"] == {"value": 5, "port": 2}
            assert (await hitless("table show s1 by_exact"))[1].splitlines() == [
                "TourIngress.by_exact",
                "match           action    packets  bytes",
                "n=0 small=4095  leave     0        0",
                "(default)       NoAction  -        -",
            ]
            status, said = await hitless("show flows")
            assert status == 1 and "not built on Hitless's program" in said

            async with Connection(net.inventory.switches["s1"], None, Program(TOUR), 2) as own_controller:
                assert await own_controller.arbitrate()
                status, said = await hitless("table add s1 by_exact n=1 small=1 leave")
                assert status == 1 and "another P4Runtime client is its primary" in said
