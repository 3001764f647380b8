"""A switch as its owner sees it: ports, a P4Runtime address, and a process to start, stop and pause."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import grpc
from finsy.proto import p4r

from topo.errors import HitlessError
from topo.grpc_options import LEAN_GRPC
from topo.inventory import CPU_PORT
from topo.softswitch import clock
from topo.softswitch.datapath import Datapath
from topo.softswitch.p4runtime.device import Device
from topo.softswitch.p4runtime.service import Service
from topo.softswitch.queues import Queues

log = logging.getLogger(__name__)

_SERVER_OPTIONS = (
    *LEAN_GRPC,
    ("grpc.so_reuseport", 0),  # otherwise two switches could share an address unnoticed
)

MakeServer = Callable[..., grpc.aio.Server]


@dataclass(frozen=True)
class ServerTls:
    """PEM data. With `client_ca`, clients must present a certificate that it signed."""

    cert: bytes
    key: bytes = field(repr=False)
    client_ca: bytes | None = None


class SoftSwitch:
    """Runs whatever v1model program is pushed to it, and forwards nothing until then.

    `transmit(port, frame)` is called on the event loop for each frame that leaves, except by the CPU port.
    `before_write`, if set, is awaited before each Write; if it raises, the Write fails with UNAVAILABLE.
    A port that is in `line_rates` sends no more than so many Mbit/s, so that its queues fill.
    A simulation passes its own `make_server`, which needs no socket.
    """

    def __init__(
        self,
        device_id: int,
        transmit: Callable[[int, bytes], None],
        cpu_port: int | None = CPU_PORT,
        make_server: MakeServer = grpc.aio.server,
        priority_queues: int = 1,
    ) -> None:
        self.priority_queues = priority_queues
        self.line_rates: dict[int, float] = {}
        self.make_server = make_server
        self.device_id = device_id
        self.transmit = transmit
        self.cpu_port = cpu_port
        self.before_write: Callable[[p4r.WriteRequest], Awaitable[None]] | None = None
        self._run: _Run | None = None

    @property
    def device(self) -> Device | None:
        """The running pipeline and its entries, to look at."""
        return self._run.device if self._run else None

    async def start(self, address: str = "127.0.0.1:0", tls: ServerTls | None = None) -> str:
        """Serves P4Runtime, with no pipeline, and returns the host:port that was bound."""
        if self._run is not None and not self._run.ended:
            raise HitlessError(f"switch {self.device_id} is already running")
        await self.stop()
        run = _Run(self)
        port = await run.listen(address, tls)
        self._run = run
        return f"{address.rpartition(':')[0]}:{port}"

    async def stop(self) -> None:
        """Ends every RPC and forgets all state."""
        if self._run is not None:
            await asyncio.shield(self._run.end())

    def pause(self) -> None:
        """Like SIGSTOP: frames and requests wait until `resume`."""
        if self._run is not None:
            self._run.pause()

    def resume(self) -> None:
        if self._run is not None:
            self._run.resume()

    def receive(self, port: int, frame: bytes) -> None:
        """Queues a frame. It is processed in a later turn of the event loop."""
        if self._run is not None and self._run.datapath is not None:
            self._run.datapath.receive(port, frame)


class _Run:
    """A switch from one start to the next stop: joins the gRPC service to the datapath."""

    def __init__(self, switch: SoftSwitch) -> None:
        self.device_id = switch.device_id
        self.datapath: Datapath | None = None
        self._switch = switch
        self.device: Device | None = None
        self.queues = Queues(switch.priority_queues, lambda: switch.line_rates)
        self._started = clock.seconds()
        self._unpaused = asyncio.Event()
        self._unpaused.set()
        self._service = Service(self)
        self._server = switch.make_server(handlers=[self._service.handler()], options=_SERVER_OPTIONS)
        self._ending: asyncio.Task[None] | None = None

    async def listen(self, address: str, tls: ServerTls | None) -> int:
        try:
            if tls is None:
                port = self._server.add_insecure_port(address)
            else:
                credentials = grpc.ssl_server_credentials([(tls.key, tls.cert)], tls.client_ca, bool(tls.client_ca))
                port = self._server.add_secure_port(address, credentials)
        except RuntimeError as error:
            causes = "the address is taken or not local" + (", or the certificate or key is bad" if tls else "")
            raise HitlessError(f"switch {self.device_id} cannot listen on {address}: {causes}") from error
        await self._server.start()
        return port

    @property
    def ended(self) -> bool:
        return self._ending is not None

    def end(self) -> asyncio.Task[None]:
        if self._ending is None:
            self.pause()
            self.datapath = self.device = None
            self._ending = asyncio.create_task(self._shut_down())
        return self._ending

    async def _shut_down(self) -> None:
        await self._server.stop(grace=None)
        self._service.close()
        self._unpaused.set()  # lets the handlers of the cancelled RPCs finish

    def pause(self) -> None:
        self._unpaused.clear()
        if self.datapath is not None:
            self.datapath.halt()

    def resume(self) -> None:
        if not self.ended:
            self._unpaused.set()
        if self.datapath is not None:
            self.datapath.resume()

    # For the service

    @property
    def before_write(self) -> Callable[[p4r.WriteRequest], Awaitable[None]] | None:
        return self._switch.before_write

    async def running(self) -> None:
        while not self._unpaused.is_set():
            await self._unpaused.wait()

    def commit(self, device: Device) -> None:
        if self.ended:
            return
        if self.datapath is not None:
            self.datapath.halt()
        self.device = device
        self.datapath = Datapath(f"switch {self.device_id}", device.state, self, self._started, self.queues)

    async def inject(self, frame: bytes) -> None:
        while self.datapath is not None and self.datapath.input_full:
            await asyncio.sleep(0.001)  # a full input queue holds the stream back, and loses no packet-out
        if self._switch.cpu_port is not None and self.datapath is not None:
            self.datapath.receive(self._switch.cpu_port, frame)

    # For the datapath

    def emit(self, port: int, frame: bytes) -> None:
        if port != self._switch.cpu_port:
            self._switch.transmit(port, frame)
        elif self.device is not None and (message := self.device.pipeline.packet_in.message(frame)):
            self._service.send(message)

    def learn(self, digest: str, sample: tuple[int, ...]) -> None:
        if self.device is not None:
            self.device.digests.learn(digest, sample)

    def abort(self, reason: str) -> None:
        log.error("switch %d stops, as BMv2 would: %s", self.device_id, reason)
        self.end()
