"""gRPC without sockets: as much of grpc.aio's channel and server as the controller and the embedded switch use."""

import asyncio
import math
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import grpc
from grpc import StatusCode

from tests.sim.loop import later, now

LATENCY_SECONDS = (0.0001, 0.002)  # each way, drawn for each channel
WORK_SECONDS = 0.002  # that a call takes on average


class Fate(NamedTuple):
    """What happens to one write."""

    before: float = 0.0  # seconds until it lands
    after: float = 0.0  # and from then until the answer
    lands: bool = True
    fails: bool = False  # the answer is an error, whether it landed or not


def _error(code, details, trailers=()):
    return grpc.aio.AioRpcError(code, grpc.aio.Metadata(), grpc.aio.Metadata(*trailers), details)


class ControlNetwork:
    def __init__(self, random):
        self.random = random
        self.servers = {}  # by address
        self.delays = {}  # seconds each way, by address, besides the latency that is drawn
        self.fate = lambda address: Fate()  # is asked for each write
        self.on_call = lambda address, method, request: None  # when a switch has carried out one that is no stream
        self.on_write = lambda channel: None  # when a switch has accepted one
        self._ports = iter(range(50001, 60000))

    def make_server(self, handlers, options):
        return _Server(self, *handlers)

    def bind(self, address, server):
        host, _, port = address.rpartition(":")
        port = int(port) or next(self._ports)
        self.servers[f"{host}:{port}"] = server
        return port


class _Server:
    def __init__(self, network, handler):
        self._handler = handler
        self.add_insecure_port = partial(network.bind, server=self)
        self.running = False
        self.calls = {}

    def method(self, path):
        return self._handler.service(SimpleNamespace(method=path))

    async def start(self):
        self.running = True

    async def stop(self, grace):
        self.running = False
        for call, task in list(self.calls.items()):
            call.answer(_error(StatusCode.UNAVAILABLE, "Socket closed"))
            task.cancel()


class Channel:
    def __init__(self, network, address, owner=None):
        """`owner` is the etcd client of the controller that dials, if it has one."""
        self.network, self.address, self.owner, self.opened = network, address, owner, now()
        self.latency = network.random.uniform(*LATENCY_SECONDS) + network.delays.get(address, 0)
        self.calls = {}
        self._closed = False

    def unary_unary(self, path, request_serializer=None, **_):
        return partial(self._call, path, request_serializer)

    unary_stream = stream_stream = unary_unary

    def _call(self, path, serialize, request=None, timeout=None):
        if self._closed:
            raise grpc.aio.UsageError("Channel is closed.")
        return _Call(self, path, serialize(request) if isinstance(request, tuple) else request, timeout)

    def hang_up(self):
        """Calls that are on their way are still carried out."""
        self._closed = True
        for call in list(self.calls):
            call.finish(asyncio.CancelledError())
            later(self.latency, call.requests.put_nowait, grpc.aio.EOF)

    async def close(self):
        self.hang_up()


class _Call:
    """The client's end of a call of any kind."""

    def __init__(self, channel, path, request, timeout):
        self._channel, self._path = channel, path
        self.requests, self._responses = asyncio.Queue(), asyncio.Queue()
        self._end = None
        channel.calls[self] = None
        self._deadline = timeout and later(timeout, self.finish, _error(StatusCode.DEADLINE_EXCEEDED, "Deadline"))
        later(channel.latency, self._arrive, request)

    async def write(self, message):
        if self._end is not None:
            raise asyncio.InvalidStateError("RPC already finished.")
        later(self._channel.latency, self.requests.put_nowait, message)

    async def read(self):
        message = self._end if self._end is not None and self._responses.empty() else await self._responses.get()
        if isinstance(message, BaseException):
            raise message
        return message

    def __await__(self):
        return self.read().__await__()

    async def __aiter__(self):
        while (message := await self.read()) is not grpc.aio.EOF:
            yield message

    def finish(self, end):
        if self._end is None:
            self._end = end
            self._responses.put_nowait(end)
            del self._channel.calls[self]
            if self._deadline:
                self._deadline.cancel()

    # At the server

    def send(self, message):
        later(self._channel.latency, self._responses.put_nowait, message)

    def answer(self, end):
        later(self._channel.latency, self.finish, end)

    def _arrive(self, request):
        server = self._channel.network.servers.get(self._channel.address)
        if server is None or not server.running:
            return self.answer(_error(StatusCode.UNAVAILABLE, "Connection refused"))
        server.calls[self] = asyncio.create_task(self._serve(server.method(self._path), request))
        return server.calls[self].add_done_callback(lambda _: server.calls.pop(self))

    async def _serve(self, method, request):
        network, address, name = self._channel.network, self._channel.address, self._path.rpartition("/")[2]
        behaviour = method.unary_unary or method.unary_stream or method.stream_stream
        fate = network.fate(address) if name == "Write" else Fate()
        if isinstance(request, bytes):
            request = method.request_deserializer(request)
        await asyncio.sleep(fate.before + network.random.expovariate(1 / WORK_SECONDS))
        end = None
        if fate.lands:
            try:
                end = await behaviour(request, _Context(self))
                if name == "Write":
                    network.on_write(self._channel)
            except grpc.aio.AioRpcError as error:
                end = error
            if request is not None:
                network.on_call(address, name, request)
        if fate.fails:
            end = _error(StatusCode.UNAVAILABLE, "Socket closed")
        if fate.after < math.inf:
            await asyncio.sleep(fate.after)
            self.answer(grpc.aio.EOF if end is None else end)


class _Context:
    """The server's end."""

    def __init__(self, call):
        self._call = call
        self._trailers = ()
        self.read = call.requests.get

    async def write(self, message):
        self._call.send(message)

    def set_trailing_metadata(self, trailers):
        self._trailers = trailers

    def trailing_metadata(self):
        return self._trailers

    async def abort(self, code, details, trailers):
        raise _error(code, details, trailers)
