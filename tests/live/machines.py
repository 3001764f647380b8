"""Linux hosts to run programs and open sockets on: those of a lab, or the same hosts on a Linux bridge."""

import asyncio
import contextlib
import os
import socket
import subprocess
from pathlib import Path

from tests.live.support import until
from topo.lab.cables import HOST_INTERFACE
from topo.lab.linux.host import LinuxHost
from topo.lab.linux.interfaces import FramePort, roomy_socket
from topo.lab.linux.namespaces import batch, inside, set_ipv6, set_sysctl
from topo.lab.packets import checksum, mac_bytes
from topo.wiring import ipv6_addresses

TIMEOUT = 10.0
ECHOES = {socket.AF_INET: (socket.IPPROTO_ICMP, 8, 0), socket.AF_INET6: (socket.IPPROTO_ICMPV6, 128, 129)}


def family(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


class Machine:
    """What it opens or starts lasts until `resources` is closed."""

    def __init__(self, host, pid, ipv6):
        self.name, self.ip, self.ipv6, self.pid = host.name, host.ip, ipv6, pid
        self.mac, self.mac_bytes = host.mac, mac_bytes(host.mac)
        self.resources = contextlib.ExitStack()
        with inside(pid):
            self.index = socket.if_nametoindex(HOST_INTERFACE)

    async def configure(self, *commands):
        return await batch("ip", commands, self.pid)

    def sysctl(self, key, value):
        with inside(self.pid):
            set_sysctl(key, value)

    def start(self, *argv):
        with inside(self.pid):
            process = subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        self.resources.enter_context(process)
        self.resources.callback(process.kill)
        return process

    def socket(self, kind_of_address, kind=socket.SOCK_DGRAM, protocol=0):
        with inside(self.pid):
            sock = self.resources.enter_context(roomy_socket(kind_of_address, kind, protocol))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, HOST_INTERFACE.encode())
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # a child that is starting holds closed ones too
        return sock

    def listen(self, sock):
        """A list that fills with the sender, the data and the ancillary data of what the socket receives."""
        received = []

        def read():
            with contextlib.suppress(OSError):
                data, ancillary, _, sender = sock.recvmsg(65536, 256)
                received.append((sender[0], data, [value for *_, value in ancillary]))

        asyncio.get_running_loop().add_reader(sock, read)
        self.resources.callback(self.close, sock)
        return received

    def close(self, sock):
        if sock.fileno() >= 0:
            asyncio.get_running_loop().remove_reader(sock)
            sock.close()

    def tap(self):
        """A function that sends a frame, and a list that fills with those that a network card would let in."""
        with inside(self.pid):
            port = FramePort(HOST_INTERFACE)
        frames = []
        port.listen(lambda frame: (frame[0] & 1 or frame[:6] == self.mac_bytes) and frames.append(frame))
        self.resources.callback(self.close, port.socket)
        return port.send, frames

    async def ping(self, address, payload=b"", answers=1):
        """Who answered one request, and whether with the same payload."""
        protocol, request, reply = ECHOES[family(address)]
        sock = self.socket(family(address), socket.SOCK_RAW, protocol)
        received, body = self.listen(sock), os.urandom(4) + payload
        sock.sendto(bytes((request, 0)) + checksum(bytes((request, 0)) + body).to_bytes(2) + body, (address, 0))

        def replies():
            echoes = [(sender, data if ":" in address else data[20:]) for sender, data, _ in received]
            ours = [(sender, echo) for sender, echo in echoes if echo[0] == reply and echo[4:8] == body[:4]]
            return sorted((sender, echo[4:] == body) for sender, echo in ours)

        return await until(replies, lambda got: len(got) >= answers, TIMEOUT)


def machines_of(net):
    """Mininet names each host's shell after the host. Only this process's descendants are looked at."""
    shells, pids = {}, [os.getpid()]
    for pid in pids:
        with contextlib.suppress(OSError):
            shells[Path(f"/proc/{pid}/cmdline").read_text().rstrip("\0").rpartition("\0")[2]] = pid
            pids += [int(n) for file in Path(f"/proc/{pid}/task").glob("*/children") for n in file.read_text().split()]
    addresses = ipv6_addresses(net.topology.hosts)
    return [Machine(host, shells[f"mininet:{host.name}"], addresses[host.name]) for host in net.topology.hosts]


@contextlib.asynccontextmanager
async def on_a_bridge(hosts):
    """The bridge snoops, and is its own querier, for which it needs IPv6 itself."""
    with contextlib.ExitStack() as stack:

        def namespace():
            argv = ["unshare", "--net", "cat"]
            holder = stack.enter_context(subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            holder.stdin.write(b"\n")
            holder.stdin.flush()
            holder.stdout.readline()  # it is in its namespace by now
            return holder.pid

        bridge, addresses, machines = namespace(), ipv6_addresses(hosts), []
        with inside(bridge):
            set_ipv6("default", False)
        options = "mcast_igmp_version 3 mcast_mld_version 2 mcast_query_response_interval 10"
        await batch("ip", [f"link add br0 type bridge {options} mcast_last_member_interval 20"], bridge)
        with inside(bridge):
            set_sysctl("ipv6/conf/br0/accept_dad", 0)
            set_sysctl("ipv6/conf/br0/accept_ra", 0)
            set_sysctl("ipv6/icmp/echo_ignore_all", 1)
            set_ipv6("br0", True)
        await batch("ip", ["link set br0 up type bridge mcast_querier 1", "address add fe80::b/64 dev br0"], bridge)
        for host in hosts:
            station = LinuxHost(host, namespace(), addresses[host.name])
            cable = f"link add {host.name} up master br0 type veth peer name {HOST_INTERFACE} netns {station.pid}"
            await batch("ip", [cable], bridge)
            with station.interfaces.socket:
                station.interfaces.turn_off_offloads(HOST_INTERFACE)
                await station.bring_up()
                await station.interfaces.wait_until_running(HOST_INTERFACE)
            machines.append(Machine(host, station.pid, station.ipv6))
        yield machines
