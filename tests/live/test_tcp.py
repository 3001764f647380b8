"""Linux's TCP is moved and drained."""

import asyncio
import random

from controller.cli.trials import ended
from controller.update.intent import Options
from tests.conftest import available
from tests.live.support import connect, flowing, lab, move, network, until
from tests.overload import LOSS_OR_TIME
from topo.lab import why_unavailable

LINKS = [("a-b", 5, 10), ("b-d", 5, None), ("a-c", 5, None), ("c-d", 5, None), ("a-e", 3, 2), ("e-d", 3, None)]
TCP = [("h1", "h2"), ("h2", "h1"), ("h3", "h4"), ("h6", "h5")]
UDP = [("h7", "h8", 100, (958, 958)), ("h3", "h4", 50, (958, 958))]  # the second shares its flow with TCP


async def test_tcp_both_ways_and_beside_udp_is_moved_and_drained_without_a_refusal(full):
    rng = random.Random(11)
    async with lab(network(LINKS, "ad" * 4), available("embedded" if why_unavailable("bmv2") else "bmv2")) as (
        net,
        controller,
    ):
        await connect(net, controller, *TCP, ("h7", "h8"))
        operations, slowed = controller.commands, 0
        async with net.transfers(TCP, "cubic") as transfers, flowing(net, UDP, settle=1.2) as tallies:
            for _ in range(100 if full else 2):
                src, dst = rng.choice([*TCP, ("h7", "h8")])
                jobs = [await move(controller, src, dst, rng.choice("bce"))]
                place = [rng.choice("bce")]
                for command in operations.drain, operations.undrain:
                    await asyncio.sleep(rng.uniform(0, 0.3))
                    jobs.append(await ended(controller, command(place, Options())))
                for job in jobs:
                    assert job.state == "done" and "stay where they are" not in job.message, job
                    assert not [
                        write for step in job.details["plan"]["steps"] for write in step if write.get("limit_mbps") == 0
                    ]
                    assert "in-order" in job.guarantees, LOSS_OR_TIME
                    slowed += "TCP will slow down" in job.message
            before = await transfers.peek()
            await until(
                transfers.peek, lambda now: all(b.received > a.received for a, b in zip(before, now, strict=True))
            )
            assert not any(transfer.broken for transfer in await transfers.peek())
        assert slowed or not full  # two rounds may never crowd a path; tests/sim/test_elastic.py always does
        assert (sum(tallies).reordered, sum(tallies).doubled, sum(tallies).changed) == (0, 0, 0)


async def test_udp_is_refused_a_narrower_path_unless_congestion_is_allowed(switch):
    async with lab(network([("a-b", 10, None), ("b-d", 10, None), *LINKS[4:]], "ad"), switch) as (net, controller):
        await move(controller, "h1", "h2", "b")
        async with flowing(net, [("h1", "h2", 413, (1472, 1472))], settle=0.6):  # 5 Mb/s
            refused = await move(controller, "h1", "h2", "e")
            allowed = await move(controller, "h1", "h2", "e", allow_congestion=True)
        assert refused.state == "refused", LOSS_OR_TIME
        assert "of 3" in refused.message and "--allow-congestion" in refused.message
        assert (allowed.state, allowed.guarantees) == (
            "done",
            ["loop-free", "blackhole-free", "in-order", "per-packet"],
        )
