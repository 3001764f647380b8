"""Waypoints on real switches, judged by captures of their ports."""

import random
import re

from scapy.utils import RawPcapReader

from controller.cli import trials
from controller.plan.model import Flow, Update
from controller.update.intent import Options
from tests.live.support import diamond, flowing, lab_with_process, move, wired
from tests.live.test_commands import hitless
from tests.overload import assert_unharmed
from tests.sim.test_waypoints import mesh, tangled
from topo.lab import open_network


def datagrams(folder, switch):
    """The UDP payloads that crossed any port of the switch."""
    frames = (frame for file in folder.glob(f"{switch}-eth*.pcap") for frame, _ in RawPcapReader(str(file)))
    return {frame[42:] for frame in frames if frame[12:14] == b"\x08\x00" and frame[23] == 17}


async def test_every_packet_of_tangled_updates_crosses_the_waypoint(switch, tmp_path, full):
    rng = random.Random(1)
    async with (
        open_network(wired(mesh(rng)), switch, pcap=tmp_path, control_delay=10) as net,
        trials.controlled(net) as controller,
    ):
        old, *paths = (path for _ in range(25 if full else 4) for path in tangled(rng))
        await move(controller, "h1", "h2", old)
        async with flowing(net, [("h1", "h2", 200)]) as tallies:
            for new in paths:
                update = Update((Flow("f", old, new, waypoints=("w",)),))
                job = await trials.ended(controller, controller.commands.apply(update, Options()))
                assert job.state == "done" and ("waypoints" in job.guarantees or new == old)
                old = new
    delivered = datagrams(tmp_path, "z")
    assert len(delivered) >= tallies[0].received > 100 and delivered <= datagrams(tmp_path, "w")
    assert_unharmed(*tallies)


async def test_move_through(tmp_path):
    async with lab_with_process(diamond(5), "memory", tmp_path) as (_, child):

        async def ask(*arguments):
            return await hitless(*arguments, HITLESS_API=child.api.address)

        assert (await ask("move", "h1", "h2", "--through", "b", "--through", "d", "--keep"))[0] == 0
        assert re.search(r"kept through b,d .* a,b,d", (await ask("show", "flows"))[1])
        code, _, err = await ask("move", "h1", "h2")
        assert code == 2 and "--via" in err and "--through" in err
