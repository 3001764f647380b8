"""build/ here has what p4c made of each release's program, which users' own programs are built on."""

import contextlib
import re
from pathlib import Path

import pytest

from controller.api import reports
from controller.cli import trials
from controller.core import Controller
from controller.p4rt.pipeline import Pipeline
from controller.settings import MODES
from controller.store.sqlite import SqliteStore
from controller.update.intent import Options
from tests.live.numbered import unharmed
from tests.live.support import (
    FAST,
    SLOW,
    connect,
    diamond,
    flowing,
    move,
    move_class,
    path_of,
    released_pipeline,
    until,
    wired,
)
from tests.overload import LOSS_OR_TIME, assert_unharmed
from topo.errors import InputError
from topo.lab import open_network


@contextlib.asynccontextmanager
async def running(net, pipeline, database):
    async with Controller(net.inventory, store=SqliteStore(database), pipeline=pipeline) as controller:
        await until(lambda: controller.ready and len(controller.state.hosts) == len(net.topology.hosts))
        yield controller


async def test_it_connects_hosts_and_moves_flows_and_an_upgrade_keeps_flows_and_drains(switch, tmp_path, caplog):
    async with open_network(wired(diamond(50, hosts="adad")), switch) as net:
        async with running(net, released_pipeline(tmp_path), tmp_path / "state.db") as controller:
            assert "lacks src_macs" in caplog.text
            for mode in reversed(MODES):
                await trials.first_ping(net, controller, "h1", "h2", mode, known=False)
            await move(controller, "h1", "h2", SLOW)
            async with flowing(net, [("h1", "h2", 500)]) as tallies:
                assert (await move(controller, "h1", "h2", FAST)).held, LOSS_OR_TIME
            assert_unharmed(*tallies)
            with pytest.raises(InputError, match="table `classes`"):
                await move_class(controller, "tcp", SLOW)
            await connect(net, controller, ("h3", "h4"))
            await trials.ended(controller, controller.commands.drain(["c"], Options("auto")))
            flows = {(row["src"], row["dst"]): row["path"] for row in reports.flows(controller)}

        async with running(net, Pipeline(), tmp_path / "state.db") as controller:
            assert {(row["src"], row["dst"]): row["path"] for row in reports.flows(controller)} == flows
            async with unharmed(net, "h1", "h2", ["udp 7000", "ipv6"], pps=250):
                await trials.ended(controller, controller.commands.undrain(["c"], Options("auto")))
            assert path_of(controller, "h1", "h2") == FAST


@pytest.mark.parametrize("name", ["fabric", "firewall"])
async def test_the_second_releases_builds_move_flows_and_classes_by_a_write_and_a_marker(switch, name, tmp_path):
    pipeline = released_pipeline(tmp_path, "0.2.0", name)
    async with open_network(wired(diamond(50)), switch) as net, running(net, pipeline, tmp_path / "db") as controller:
        await move(controller, "h1", "h2", SLOW)
        async with unharmed(net, "h1", "h2", ["udp 7000", "ipv6"], pps=100):
            jobs = await move_class(controller, "ipv6", FAST), await move(controller, "h1", "h2", FAST)
        assert [(job.state, job.message) for job in jobs] == [("done", "")] * 2
        assert all(job.held for job in jobs), LOSS_OR_TIME


def top_level_names(source):
    source = re.sub(r"//.*|@\w+\([^)]*\)", "", source)
    kinds = r"control|parser|header|struct|action|(?:const|typedef|enum) \S+|(?:register|counter|meter)\S*\(.*\)|\w+_t"
    return set(re.findall(rf"^ ?(?:#define|{kinds}) (\w+)", source, re.M))


def test_no_new_name_can_clash_with_one_that_a_program_on_the_hooks_has_chosen():
    here = Path(__file__).parent
    names = top_level_names("".join(path.read_text() for path in here.parents[1].glob("p4src/**/*.p4")))
    released = (here / "build/0.2.0/names.txt").read_text().split()
    assert {"ipv4_t", "Punt", "TCP", "heard_at", "drops"} <= names
    assert {name for name in names.difference(released) if not name.lower().startswith(("fabric", "user_"))} == set()
