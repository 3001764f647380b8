"""A leaf-spine with doubled cables and dual-homed servers is drained part by part, under TCP and numbered UDP."""

import asyncio

from controller.api import reports
from controller.cli import trials
from controller.update.intent import Options
from tests.conftest import available
from tests.live.support import connect, flowing, until
from tests.overload import LOSS_OR_TIME
from topo.lab import open_network, why_unavailable
from topo.lab.options import Script

FABRIC = """
from mininet.node import Host
from mininet.topo import Topo

class Server(Host):
    def config(self, by_second=(), **params):
        super().config(**params)
        self.cmd("sysctl -w net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.rp_filter=0")
        self.cmd(f"sysctl -w net.ipv4.conf.{self}-eth1.rp_filter=0")
        for peer in by_second:
            self.cmd(f"ip route add 10.0.0.{peer} via 10.1.0.{peer}")

class Fabric(Topo):
    def build(self):
        leaves = [self.addSwitch(f"l{n}") for n in range(1, LEAVES + 1)]
        for spine in self.addSwitch("s1"), self.addSwitch("s2"):
            for leaf in leaves:
                for delay in "4ms", "1ms":  # unequal, so that a careless change of cable would reorder
                    self.addLink(leaf, spine, delay=delay)
        for n in range(1, 5):
            server = self.addHost(f"h{n}", cls=Server, ip=f"10.0.0.{n}/24", by_second=[5 - n])
            self.addLink(server, leaves[n % LEAVES], bw=2)
            self.addLink(server, leaves[(n + 1) % LEAVES], bw=2, params1={"ip": f"10.1.0.{n}/24"})

topos = {"fabric": Fabric}
"""
# The servers' own links hold TCP back, so UDP goes between other interfaces, where no queue of TCP's drops it.
TCP = [("h1", "h2"), ("h3", "h4")]
UDP = [(f"h{n}", f"h{5 - n}", 100, (64, 400)) for n in range(1, 5)]


async def test_every_cable_and_spine_is_drained_in_turn_and_no_packet_is_harmed(full, tmp_path):
    leaves = 4 if full else 2  # with three, two servers that talk would share their leaves
    (script := tmp_path / "fabric.py").write_text(f"LEAVES = {leaves}\n{FABRIC}")
    backend = available("embedded" if why_unavailable("bmv2") else "bmv2")
    async with open_network(Script(str(script)), backend) as net, trials.controlled(net) as controller:
        await connect(net, controller, *TCP, *(stream[:2] for stream in UDP))
        cables = [("{a}:{a_port}".format(**row), "{b}:{b_port}".format(**row)) for row in reports.links(controller)]
        assert len(cables) == 4 * leaves

        def users(place):
            flows = reports.flows(controller)
            return {row["dst"] for row in flows if set(place).intersection([*row["cables"], *row["path"]])}

        moved = set()
        async with net.transfers(TCP, "cubic") as transfers, flowing(net, UDP, settle=0.5) as tallies:
            for place in [*cables, ("s1",), ("s2",)] * (3 if full else 1):
                moved |= users(place)
                for command in controller.commands.drain, controller.commands.undrain:
                    job = await trials.ended(controller, command(place, Options()))
                    assert job.state == "done", job.message
                    assert "in-order" in job.guarantees or not job.flows, LOSS_OR_TIME
                    assert command == controller.commands.undrain or not users(place)
                    await asyncio.sleep(0.3 if full else 0)
            before = await transfers.peek()
            await until(
                transfers.peek, lambda now: all(b.received > a.received for a, b in zip(before, now, strict=True))
            )
            assert not any(transfer.broken for transfer in await transfers.peek())
        assert {f"h{n}{interface}" for n in range(1, 5) for interface in ("", "-eth1")} <= moved
        total = sum(tallies)
        assert (total.reordered, total.doubled, total.changed) == (0, 0, 0)
        assert total.lost == 0 < total.sent, LOSS_OR_TIME
