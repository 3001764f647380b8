"""build/ here is what p4c made of the first release's program, which users' own programs are built on."""

import contextlib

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
