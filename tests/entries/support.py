"""Entries for hooked.p4, and questions about them."""

import asyncio
import contextlib

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from controller.core import Controller
from tests.live.support import host, until, wired
from topo.lab import open_network


def rule(action, port, dst="*", /, **parameters):
    match = {"ipv4.dst": dst, "udp.dst": port}
    return {"table": "acl", "match": match, "priority": 1, "action_name": action, "action_params": parameters}


def signature(number):
    return {"table": "whoami", "default_action": True, "action_name": "sign", "action_params": {"number": number}}


async def counts(controller, switch, counter):
    return {cell["index"]: cell["packets"] for cell in await controller.tables.read(switch, counter)}


@contextlib.asynccontextmanager
async def hooked_lab(topology, backend, pipeline):
    async with open_network(wired(topology), backend) as net, Controller(net.inventory, None, None, pipeline) as up:
        await until(lambda: up.ready and len(up.state.hosts) == len(net.topology.hosts))
        yield net, up


async def exchange(net, src, dst, *frames):
    """The UDP packets that `dst` gets for these frames. A last one to port 9 shows that all before it have passed."""

    def arrived():
        return [packet for packet in map(Ether, captured) if UDP in packet and packet[IP].proto == 17]

    a, b = host(net, src), host(net, dst)
    head = Ether(src=a.mac, dst=b.mac) / IP(src=a.ip, dst=b.ip)
    whole = [frame if Ether in frame else head / frame for frame in (*frames, UDP(dport=9))]
    async with net.capture(dst) as captured:
        await net.send(src, *map(bytes, whole))
        await until(lambda: any(packet.dport == 9 for packet in arrived()))
        await asyncio.sleep(0.05)
        return [packet for packet in arrived() if packet.dport != 9]
