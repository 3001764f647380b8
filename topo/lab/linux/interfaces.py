"""Frames in and out of a network interface, and the settings that `ip` cannot make."""

import array
import asyncio
import errno
import fcntl
import logging
import socket
import struct
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from topo.errors import HitlessError
from topo.lab.station import Receiver

log = logging.getLogger(__name__)

BUFFER_BYTES = 16 << 20  # a limit; nothing is set aside
BATCH = 64  # read from one socket before the loop serves others
LARGEST_READ = 66_000  # more than any MTU that Linux allows, so that no frame is cut short
SO_TIMESTAMPNS = 35

# Linux's numbers and structs that Python does not name; see socket(7), packet(7) and netdevice(7).
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SOL_PACKET, _PACKET_AUXDATA, _ALL_PROTOCOLS, _HAS_VLAN = 263, 8, 3, 0x10
_AUXDATA = struct.Struct("IIIHHHH")
_TIMESPEC = struct.Struct("ll")
_GET_FLAGS, _GET_ADDRESS, _GET_MTU, _SET_MTU, _ETHTOOL = 0x8913, 0x8915, 0x8921, 0x8922, 0x8946
_UP, _RUNNING = 0x1, 0x40
_OFFLOADS = (0x15, 0x17, 0x19, 0x1F, 0x24, 0x2C)  # rx and tx checksums, scatter-gather, TSO, GSO, GRO

Ancillary = list[tuple[int, int, bytes]]
AddReader = Callable[[socket.socket, Callable[[], object]], object]


def roomy_socket(family: int, kind: int, protocol: int = 0) -> socket.socket:
    """A non-blocking socket that outlasts a stall of its reader."""
    sock = socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol)
    sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, BUFFER_BYTES)
    sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, BUFFER_BYTES)
    return sock


def arrival_time(ancillary: Ancillary) -> int:
    """The kernel's time stamp, in nanoseconds, on a socket that has SO_TIMESTAMPNS."""
    seconds, nanoseconds = _TIMESPEC.unpack(next(data for _, kind, data in ancillary if kind == SO_TIMESTAMPNS))
    return int(seconds * 10**9 + nanoseconds)


class FramePort:
    """A packet socket on an interface of the thread's current namespace."""

    def __init__(self, interface: str) -> None:
        self.socket = roomy_socket(socket.AF_PACKET, socket.SOCK_RAW)
        self.socket.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
        self.socket.bind((interface, 0))  # hears nothing until it listens
        self._interface = interface
        self._too_long = 0
        self._deliver: Callable[[bytes, bool, Ancillary], object] | None = None

    def is_on(self, interface: str | None) -> bool:
        """False also if its interface was deleted, and another has taken the name."""
        return bool(self.socket.getsockname()[0] == interface)

    def send(self, frame: bytes) -> None:
        try:
            self.socket.send(frame)
        except OSError as error:  # a link that is down or full drops the frame, and the kernel counts that
            if error.errno == errno.EMSGSIZE:
                self._too_long += 1
                if self._too_long.bit_count() == 1:  # ever more rarely
                    log.warning("frames dropped for exceeding the MTU of %s: %d", self._interface, self._too_long)

    def listen(self, receiver: Receiver, add_reader: AddReader | None = None) -> None:
        """Passes on the frames that arrive. `add_reader` is that of another loop than asyncio's."""
        self._watch(lambda frame, outgoing, _: outgoing or receiver(frame), add_reader)

    def record(self, arriving: Callable[[bytes, int], object], leaving: Callable[[bytes, int], object]) -> None:
        """Passes on the frames of both directions, with their times."""
        self.socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._watch(lambda frame, out, ancillary: (leaving if out else arriving)(frame, arrival_time(ancillary)))

    def flush(self) -> None:
        """Passes on what is waiting, but gives up on a stream that never pauses."""
        for _ in range(1000):
            if not self._read():
                break

    def _watch(self, deliver: Callable[[bytes, bool, Ancillary], object], add_reader: AddReader | None = None) -> None:
        self._deliver = deliver
        self.socket.bind((self._interface, _ALL_PROTOCOLS))
        (add_reader or asyncio.get_running_loop().add_reader)(self.socket, self._read)

    def _read(self) -> bool:
        """True if there may be more."""
        if self._deliver is None:
            return False
        for _ in range(BATCH):
            try:
                frame, ancillary, _, address = self.socket.recvmsg(LARGEST_READ, 128)
            except OSError:
                return False
            status, _, _, _, _, tag, tag_type = _AUXDATA.unpack(ancillary[-1][2])
            if status & _HAS_VLAN:  # the kernel takes the tag out before any socket sees the frame
                frame = frame[:12] + struct.pack("!HH", tag_type, tag) + frame[12:]
            self._deliver(frame, address[2] == socket.PACKET_OUTGOING, ancillary)
        return True


async def close_ports(ports: Collection[FramePort]) -> None:
    """Closing a packet socket waits some milliseconds for the kernel; many threads share one wait."""
    loop = asyncio.get_running_loop()
    for port in ports:
        loop.remove_reader(port.socket)
    with ThreadPoolExecutor(128) as pool:
        await asyncio.gather(*(loop.run_in_executor(pool, port.socket.close) for port in ports))


class Interfaces:
    """Reads and changes interfaces in the namespace that the thread was in when this was made."""

    def __init__(self) -> None:
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def turn_off_offloads(self, name: str) -> None:
        """With them, frames lack checksums or exceed the MTU, and BMv2's receive ring holds only a few."""
        for command in _OFFLOADS:
            setting = array.array("I", [command, 0])
            self._request(_ETHTOOL, name, struct.pack("P", setting.buffer_info()[0]))

    def mtu(self, name: str) -> int:
        """0 if there is no such interface."""
        with suppress(OSError):
            return int(struct.unpack_from("i", self._request(_GET_MTU, name))[0])
        return 0

    def set_mtu(self, name: str, mtu: int) -> None:
        self._request(_SET_MTU, name, struct.pack("i", mtu))

    def address(self, name: str) -> str | None:
        with suppress(OSError):
            return socket.inet_ntoa(self._request(_GET_ADDRESS, name)[4:8])
        return None

    def is_up(self, name: str) -> bool:
        return bool(self._flags(name) & _UP)

    async def wait_until_running(self, name: str) -> None:
        """An interface drops what is sent in the moment after it comes up."""
        deadline = time.monotonic() + 30
        while not self._flags(name) & _RUNNING:
            if time.monotonic() > deadline:
                raise HitlessError(f"the lab's interface {name} did not come up")
            await asyncio.sleep(0.005)

    def _flags(self, name: str) -> int:
        return int(struct.unpack_from("H", self._request(_GET_FLAGS, name))[0])

    def _request(self, request: int, name: str, argument: bytes = b"") -> bytes:
        return fcntl.ioctl(self.socket, request, struct.pack("16s24s", name.encode(), argument))[16:]
