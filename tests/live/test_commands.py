"""The commands as a user types them."""

import asyncio
import json
import os
import re
import secrets
import select
import subprocess
import sys
from pathlib import Path

import pytest

from controller.cli.main import build_app
from tests.conftest import available
from tests.lab.watching import asleep, until
from tests.live.support import FAST, SLOW, diamond, lab_with_process
from tests.overload import LOSS_OR_TIME


async def hitless(*arguments, stdin="", **env):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-m", "hitless", *map(str, arguments)]
    process = await asyncio.create_subprocess_exec(*command, env=os.environ | env, **pipes)
    out, err = (text.decode() for text in await process.communicate(stdin.encode()))
    assert "Traceback" not in out + err
    return process.returncode, out, err


def test_every_command_has_examples():
    for command in build_app().registered_commands:
        assert f"hitless {command.callback.__name__}" in command.callback.__doc__.partition("Examples:")[2]


async def test_help_cuts_no_summary_short():
    code, out, _ = await hitless("--help", COLUMNS="80")
    summaries = out.partition("Commands:\n")[2].splitlines()
    assert code == 0 and len(summaries) == len(build_app().registered_commands)
    assert [line for line in summaries if line.endswith("...")] == []


async def test_the_version_is_the_one_to_which_the_manual_upgrades():
    code, out, _ = await hitless("--version")
    assert code == 0 and re.fullmatch(r"hitless \d+\.\d+\.\d+\n", out)
    assert f"`{out.strip()}`" in (Path(__file__).parents[2] / "docs/upgrading.md").read_text()


async def test_show_move_drain_and_apply(tmp_path):
    async with lab_with_process(diamond(20), "memory", tmp_path, "--log-json") as (net, child):

        async def ask(*arguments, stdin=""):
            return await hitless(*arguments, stdin=stdin, HITLESS_API=child.api.address)

        await net.ping("h1", "h2")
        code, out, _ = await ask("move", "h1", "10.0.0.2", "--via", "b", "--dry-run")
        assert code == 0 and "h1>h2: a,c,d -> a,b,d" in out and "dry run" in out
        assert "a,b,d" not in (await ask("show", "flows"))[1]
        update = json.dumps({"format": 1, "flows": [{"name": "f", "old": FAST, "new": SLOW}]})
        code, out, _ = await ask("apply", "-", "--json", stdin=update)
        assert (code, json.loads(out)["rounds"], json.loads(out)["writes"]) == (0, 1, 3)
        code, out, _ = await ask("drain", "b")
        assert code == 0 and "drain b: flows 1, rounds 1, writes 3" in out
        code, _, err = await ask("drain", "c")
        assert (code, err) == (1, "error: draining c would cut off h1 from h2\n")
        assert (await ask("move", "h1", "h22", "--via", "b"))[::2] == (
            2,
            "error: no host named 'h22'; did you mean 'h2'?\n",
        )
        shown = await asyncio.gather(*(ask("show", what) for what in ("switches", "links", "hosts", "updates")))
        for (code, out, _), text in zip(shown, ["up, drained", "a:2", "10.0.0.2", "refused"], strict=True):
            assert code == 0 and text in out, out
    assert [json.loads(line)["level"] for line in child.log.read_text().splitlines()].count("info") > 3
    code, _, err = await hitless("show", "flows", HITLESS_API=child.api.address)
    assert code == 1 and "no controller listens" in err


async def test_the_demo_needs_no_root_and_shows_the_difference():
    code, out, _ = await hitless("demo", "--switch", "memory", "--json")
    report = json.loads(out)
    at_once, ours = report["moves"]
    assert code == 0 and report["first_ping_ms"].keys() == {"hop-by-hop", "relay"}
    assert ours["reordered"] == 0
    assert ours["lost"] == 0 < ours["held"] and at_once["lost"] + at_once["reordered"] > 0, LOSS_OR_TIME


@pytest.mark.parametrize("kind", ["embedded", "bmv2"])
async def test_two_labs_side_by_side_run_their_scripts(kind, tmp_path):
    available(kind)
    script = "pingall\nsh hitless move h1 h2 --via s3\nsh hitless check $HITLESS_INVENTORY\nsh hitless show flows\n"
    labs = [hitless("lab", f"ring:{size}", "--switch", kind, "--script", "-", stdin=script) for size in (3, 5)]
    (code, out, err), (other_code, other_out, other_err) = await asyncio.gather(*labs)
    assert code == 0 and "h1>h2: s1,s2 -> s1,s3,s2" in out, out + err
    assert ("BMv2" in err) == (kind == "bmv2")
    assert other_code == 1 and "no link between s1 and s3" in other_out + other_err and "s5" in other_out


async def test_a_tutorials_lab_comes_up_unchanged(tmp_path):
    available("embedded")
    hosts = {
        f"h{n}": {
            "ip": f"10.0.{n}.{n}/24",
            "mac": f"08:00:00:00:0{n}:{n}{n}",
            "commands": [
                f"route add default gw 10.0.{n}.{n}0 dev eth0",
                f"arp -i eth0 -s 10.0.{n}.{n}0 08:00:00:00:0{n}:00",
            ],
        }
        for n in (1, 2)
    }
    links = [["h1", "s1-p3"], ["h2", "s2-p1"], ["s1-p1", "s2-p7", "2ms", 5]]
    (tmp_path / "topology.json").write_text(
        json.dumps({"hosts": hosts, "switches": {"s1": {}, "s2": {}}, "links": links})
    )
    code, out, err = await hitless("lab", tmp_path / "topology.json", stdin="pingall\nsh hitless show links\n")
    assert code == 0 and "s2:7" in out, out + err


async def test_a_lab_made_from_an_update_can_apply_it_and_a_dry_run_foresees_a_refusal(tmp_path):
    available("embedded")
    links = [{"a": a, "b": b, "mbps": 10} for a, b in ("ab", "ac", "bd", "cd")]
    for name, second in [("swap", SLOW), ("crowd", FAST)]:
        flows = [
            {"name": "f", "mbps": 7, "old": SLOW, "new": FAST},
            {"name": "g", "mbps": 7, "old": FAST, "new": second},
        ]
        (tmp_path / f"{name}.json").write_text(json.dumps({"format": 1, "links": links, "flows": flows}))
    script = f"sh hitless apply {tmp_path}/crowd.json --dry-run\nsh hitless apply {tmp_path}/swap.json\n"
    code, out, err = await hitless("lab", tmp_path / "swap.json", "--switch", "embedded", stdin=script)
    assert code == 1 and "would carry 14 Mbps of 10" in err and "h5>h4: a,c,d -> a,b,d" in out, out + err


def test_ctrl_c_at_the_prompt_spares_the_lab(monkeypatch):
    available("embedded")
    monkeypatch.setenv("MARK", mark := secrets.token_hex(8))
    terminal, its_end = os.openpty()
    command = ["setsid", "--ctty", "--wait", sys.executable, "-m", "hitless", "lab", "linear:2", "--switch", "embedded"]

    def read_until(text):
        said = b""
        while text not in said:
            assert select.select([terminal], [], [], 60)[0], said
            said += os.read(terminal, 4096)

    with subprocess.Popen(command, stdin=its_end, stdout=its_end, stderr=its_end) as lab:
        try:
            os.close(its_end)
            read_until(b"mininet>")
            asyncio.run(until(lambda: asleep(mark)))  # Python misses a signal that comes just before it waits
            os.write(terminal, b"\x03")
            read_until(b"mininet>")
            os.write(terminal, b"pingall\n")
            read_until(b" 0% dropped")
            os.write(terminal, b"exit\n")
            assert lab.wait(30) == 0
        finally:
            lab.kill()
            os.close(terminal)
