"""A Linux host, driven from the keeper through sockets opened in its namespace."""

import asyncio
import fcntl
import itertools
import random
import socket
import struct
import termios
import time
from collections.abc import Callable
from contextlib import suppress

from topo.graph import Host
from topo.lab import packets
from topo.lab.cables import ETHERNET_HEADER, HOST_INTERFACE
from topo.lab.linux.interfaces import (
    BATCH,
    LARGEST_READ,
    SO_TIMESTAMPNS,
    FramePort,
    Interfaces,
    arrival_time,
    close_ports,
    roomy_socket,
)
from topo.lab.linux.namespaces import batch, inside
from topo.lab.options import HEADROOM
from topo.lab.station import Receiver, Station
from topo.wiring import link_local

TCP_TIMEOUT = 10.0  # seconds without progress

_SO_NO_CHECK = 11  # UDP without a checksum
_DELETE_ARP, _GET_ARP, _COMPLETE, _PERMANENT = 0x8953, 0x8954, 2, 4  # SIOCDARP, SIOCGARP, ATF_COM, ATF_PERM
_ARP_REQUEST = struct.Struct("H2x4s8x16xi16x16s")  # of struct arpreq: the family, address, flags and interface


def other_name(host: str, interface: str) -> str:
    """A host's first interface answers to both eth0 and h1-eth0."""
    return f"{host}-{HOST_INTERFACE}" if interface == HOST_INTERFACE else HOST_INTERFACE


class LinuxHost(Station):
    def __init__(self, host: Host, pid: int, ipv6: str | None, interface: str = HOST_INTERFACE) -> None:
        """`pid` is the host's shell, which holds its namespace."""
        super().__init__(host)
        self.pid, self.interface = pid, interface
        self.ipv6 = ipv6
        self.port: FramePort | None = None  # opened when first needed
        self._taps: list[Receiver] = []
        self._listening = False
        self._echoes = itertools.count(1)
        with inside(pid):
            self.interfaces = Interfaces()

    async def bring_up(self, *more: str) -> None:
        # Given by hand, both IPv6 addresses are usable at once. The kernel would look for a duplicate for up to 2 s.
        ipv6 = [self.ipv6, link_local(self.mac)] if self.ipv6 else []
        commands = [
            "link set lo up",
            f"link set {self.interface} address {self.mac}",
            *(f"address add {address}/64 dev {self.interface} nodad" for address in ipv6),
            f"link set {self.interface} up",
            f"address add {self.ip}/{self.prefix} dev {self.interface}",
        ]
        await batch("ip", commands, self.pid)
        await batch("ip", more, self.pid, check=False)

    async def take_down(self) -> list[str]:
        """Returns the commands that bring back its routes and static ARP entries."""
        routes = await batch("ip", [f"route show dev {self.interface}"], self.pid)
        static = await batch("ip", [f"neigh show dev {self.interface} nud permanent"], self.pid)
        await batch("ip", [f"address flush dev {self.interface}", f"link set {self.interface} down"], self.pid)
        lines = sorted(routes.replace("linkdown", "").splitlines(), key=lambda line: " via " in line)
        return [f"route add {line} dev {self.interface}" for line in lines if "proto kernel" not in line] + [
            f"neigh replace {' '.join(line.split()[:3])} dev {self.interface} nud permanent"
            for line in static.splitlines()
        ]

    async def readdress(self, mac: str, ip: str, prefix: int) -> None:
        restore = await self.take_down()
        self.mac, self.ip, self.prefix = mac, ip, prefix
        await self.bring_up(*restore)

    async def follow_interface(self) -> None:
        """Call once its interface is another one of the same name."""
        old, self.port, self._listening = self.port, None, False
        if self._taps:
            self._listen()
        await close_ports([old] if old else [])

    async def forget_neighbours(self) -> None:
        await batch("ip", [f"neigh flush dev {self.interface}"], self.pid)

    def forget_neighbour(self, ip: str) -> None:
        """Drops one learnt entry, and leaves alone one that is static or being resolved."""
        request = _ARP_REQUEST.pack(socket.AF_INET, socket.inet_aton(ip), 0, self.interface.encode())
        with suppress(OSError):
            flags = _ARP_REQUEST.unpack(fcntl.ioctl(self.interfaces.socket, _GET_ARP, request))[2]
            if flags & (_COMPLETE | _PERMANENT) == _COMPLETE:
                fcntl.ioctl(self.interfaces.socket, _DELETE_ARP, request)

    async def ping(self, ip: str, timeout: float) -> float | None:
        loop = asyncio.get_running_loop()
        body = packets.echo_body(next(self._echoes))
        request, expected = packets.echo(packets.ECHO_REQUEST, body), packets.echo(packets.ECHO_REPLY, body)
        reply: asyncio.Future[int] = loop.create_future()

        def read() -> None:
            with suppress(OSError):
                packet, ancillary, _, (sender, _) = sock.recvmsg(2048, 64)
                if sender == ip and packet.endswith(expected) and not reply.done():
                    reply.set_result(arrival_time(ancillary))

        with self._socket(socket.SOCK_RAW, socket.IPPROTO_ICMP) as sock:
            sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            loop.add_reader(sock, read)
            try:
                start = time.time_ns()
                sock.sendto(request, (ip, 0))
                return (await asyncio.wait_for(reply, timeout) - start) / 1e9
            except OSError:  # no route, or no reply in time
                return None
            finally:
                loop.remove_reader(sock)

    async def transfer(self, target: "LinuxHost", nbytes: int) -> bool:
        """Sends seeded bytes over TCP, and checks them at the target."""
        loop = asyncio.get_running_loop()
        block = random.Random(nbytes).randbytes(65521)  # a prime, so that a displaced segment shows

        async def upload() -> None:
            await loop.sock_connect(client, (target.ip, server.getsockname()[1]))
            for offset in range(0, nbytes, len(block)):
                await loop.sock_sendall(client, block[: nbytes - offset])
            client.shutdown(socket.SHUT_WR)

        async def download() -> bool:
            connection, _ = await asyncio.wait_for(loop.sock_accept(server), TCP_TIMEOUT)
            count = 0
            with connection:
                while data := await asyncio.wait_for(
                    loop.sock_recv(connection, len(block) - count % len(block)), TCP_TIMEOUT
                ):
                    if not block.startswith(data, count % len(block)):
                        return False
                    count += len(data)
            return count == nbytes

        with target._socket(socket.SOCK_STREAM) as server, self._socket(socket.SOCK_STREAM) as client:
            server.listen()
            uploading = asyncio.create_task(upload())
            try:
                return await download()
            except OSError:
                return False
            finally:
                uploading.cancel()
                await asyncio.gather(uploading, return_exceptions=True)

    def open_udp(self, receiver: Receiver | None = None) -> "_Port":
        return _Port(self._socket(socket.SOCK_DGRAM), receiver)

    def send(self, frame: bytes) -> None:
        mtu = self.interfaces.mtu(self.interface)
        oversized = len(frame) > ETHERNET_HEADER + mtu
        if oversized:
            self.interfaces.set_mtu(self.interface, mtu + HEADROOM)
        self._frame_port().send(frame)
        if oversized:
            self.interfaces.set_mtu(self.interface, mtu)

    def tap(self, receiver: Receiver) -> Callable[[], None]:
        self._listen()
        self._frame_port().flush()  # earlier frames are not for this tap
        self._taps.append(receiver)

        def untap() -> None:
            self._frame_port().flush()
            self._taps.remove(receiver)

        return untap

    def _listen(self) -> None:
        if not self._listening:
            self._listening = True
            self._frame_port().listen(lambda frame: [tap(frame) for tap in self._taps])

    def _frame_port(self) -> FramePort:
        if self.port is None:
            with inside(self.pid):
                self.port = FramePort(self.interface)
        return self.port

    def _socket(self, kind: int, protocol: int = 0) -> socket.socket:
        with inside(self.pid):
            return roomy_socket(socket.AF_INET, kind, protocol)


class _Port:
    """Linux lets new datagrams overtake those that waited for ARP. So until the first has left, the rest wait here."""

    def __init__(self, sock: socket.socket, receiver: Receiver | None) -> None:
        sock.setsockopt(socket.SOL_SOCKET, _SO_NO_CHECK, 1)
        sock.bind(("", 0))
        self.number: int = sock.getsockname()[1]
        self._socket = sock
        self._started = False
        self._waiting: list[tuple[bytes, str, int]] = []
        self._next_look: asyncio.TimerHandle | None = None
        if receiver:
            asyncio.get_running_loop().add_reader(sock, self._read, receiver)

    def send(self, payload: bytes, ip: str, port: int) -> None:
        if self._next_look:
            self._waiting.append((payload, ip, port))
            return
        with suppress(OSError):  # with no route the datagram is lost, as on any other dead path
            self._socket.sendto(payload, (ip, port))
        if not self._started:
            self._started = True
            self._await_first()

    def _await_first(self) -> None:
        if any(fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4))):  # the bytes that the kernel still has
            self._next_look = asyncio.get_running_loop().call_later(0.001, self._await_first)
            return
        self._next_look, waiting, self._waiting = None, self._waiting, []
        for datagram in waiting:
            self.send(*datagram)

    def close(self) -> None:
        if self._next_look:
            self._next_look.cancel()
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self, receiver: Receiver) -> None:
        with suppress(BlockingIOError):
            for _ in range(BATCH):
                receiver(self._socket.recv(LARGEST_READ))
