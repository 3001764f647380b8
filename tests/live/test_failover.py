"""Failover and the packet-in window on real switches, with the controller as a process.

tests/sim/test_failover.py has the rest.
"""

import asyncio
import signal

from bench.live import first_packets
from tests.live.support import flowing, lab_with_process, network, until
from tests.overload import LOSS_OR_TIME, assert_unharmed
from topo.graph import Host


async def test_a_link_fails_over_with_no_controller_and_is_repaired_by_the_next(switch, tmp_path):
    async with lab_with_process("ring:4", switch, tmp_path) as (net, child):
        await net.ping("h1", "h2")
        await until(lambda: child.get("/v1/links"), lambda links: links[0]["bypass"] == ["s1", "s4", "s3", "s2"])
        async with flowing(net, [("h1", "h2", 300)]) as tallies:
            await child.stop()
            await net.set_link("s1", "s2", up=False)
            await until(lambda: net.ping("h1", "h2", timeout=0.05))
        assert 0 < tallies[0].lost == tallies[0].harmed
        async with flowing(net, [("h1", "h2", 300)]) as tallies:
            await child.start()
            await until(lambda: "repair: done" in child.log.read_text())
        assert_unharmed(*tallies)
        link = (await child.get("/v1/links"))[0]
        assert (link["state"], link["failovers"]) == ("down", 1)
        assert (await child.get("/v1/flows"))[0]["path"] == ["s1", "s4", "s3", "s2"]


async def test_a_suspended_controller_does_not_stop_the_switch(switch, tmp_path):
    async with lab_with_process(network(["a-b"], "abaa"), switch, tmp_path) as (net, child):
        await net.ping("h1", "h2")
        await until(lambda: child.get("/v1/flows"), lambda flows: [row["state"] for row in flows] == ["installed"] * 2)
        (frame,) = first_packets(net.topology.hosts[2], [Host("nobody", "a", "10.0.0.99")])
        async with flowing(net, [("h1", "h2", 100)]) as tallies:
            child.process.send_signal(signal.SIGSTOP)
            try:
                async with net.flood("h3", [frame.ljust(1514, b"\0")], 1800):
                    await asyncio.sleep(3.5)
                assert await net.ping("h1", "h2") is not None, LOSS_OR_TIME
            finally:
                child.process.send_signal(signal.SIGCONT)
        assert_unharmed(*tallies)
        assert await net.ping("h3", "h4", timeout=5) is not None
        await until(lambda: child.get("/v1/switches"), lambda switches: switches[0]["drops"].get("no_credit", 0) > 1000)
