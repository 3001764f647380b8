"""The process that gives Thrift controllers the digests of simple_switch_grpc, as simple_switch would.

Such a controller asks Thrift for the address of a nanomsg socket, subscribes there, and acknowledges each digest by
Thrift. simple_switch_grpc has no such socket. So this process stands in front of its Thrift port, answers those two
calls itself, and fetches the digests by P4Runtime while anyone subscribes.
"""

import asyncio
import json
import os
import struct
from asyncio import StreamReader, StreamWriter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import grpc
from finsy.proto import p4i, p4r, p4r_grpc

from topo.lab.linux.channel import answer_parent
from topo.lab.linux.gate import LOOPBACK
from topo.lab.linux.switches import Launch

ACK_TIMEOUT_NS = 10 * 10**9  # for so long, the switch does not repeat a digest that has not been acknowledged
LOWEST = p4r.Uint128(high=0, low=0)  # an election id that gives way to every other client

_GREETING = b"\0SP\0\0\x20\0\0"  # of a nanomsg publisher
_HEADER = struct.Struct("<4sQiiQi")  # topic, device, context, list, buffer and number of samples
_ACK = struct.Struct("!3xi3xi3xqx")  # the arguments of that call: context, list and buffer
_CALL, _REPLY, _STOP = b"\x80\x01\0\x01", b"\x80\x01\0\x02", b"\0"
_I32, _I64, _STRING, _STRUCT = 8, 10, 11, 12  # Thrift's types
_CHANNEL = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)]


class _Digest(NamedTuple):
    list_id: int  # BMv2's number for it
    sizes: list[int]  # of its fields, in bytes


class Front:
    """Of one switch, whose own Thrift server is at `behind`."""

    def __init__(self, launch: Launch, behind: int, warn: Callable[[str], object]) -> None:
        self._launch, self._behind, self._warn = launch, behind, warn
        self._servers: list[asyncio.Server] = []
        self._clients: set[StreamWriter] = set()
        self._subscribers: set[StreamWriter] = set()
        self._fetching: asyncio.Task[None] | None = None
        self._requests: asyncio.Queue[p4r.StreamMessageRequest] = asyncio.Queue()
        self._digests: dict[int, _Digest] = {}  # by their ids in the P4Info

    async def open(self) -> None:
        host = self._launch.address.rpartition(":")[0]
        self._servers.append(await asyncio.start_server(self._subscribe, LOOPBACK, 0))
        self._servers.append(await asyncio.start_server(self._pass_calls, host, self._launch.thrift_port))

    def close(self) -> None:
        for server in self._servers:
            server.close()
        for writer in self._clients | self._subscribers:
            writer.close()
        if self._fetching:
            self._fetching.cancel()

    async def _pass_calls(self, reader: StreamReader, writer: StreamWriter) -> None:
        """A client sends a call in one piece, and waits for the reply before it sends the next."""
        self._clients.add(writer)
        try:
            with suppress(OSError):
                replies, calls = await asyncio.open_connection(LOOPBACK, self._behind)
                returning = asyncio.create_task(_copy(replies, writer))
                try:
                    while call := await reader.read(1 << 16):
                        if reply := self._answer(call):
                            writer.write(reply)
                        else:
                            calls.write(call)
                finally:
                    returning.cancel()
                    calls.close()
        finally:
            self._clients.discard(writer)
            writer.close()

    def _answer(self, call: bytes) -> bytes | None:
        """None for a call that is the switch's to answer."""
        end = 8 + int.from_bytes(call[4:8])
        name, sequence, arguments = call[8:end], call[end : end + 4], call[end + 4 :]
        if not call.startswith(_CALL):
            return None
        if name == b"standard:bm_mgmt_get_info":
            address = f"tcp://{LOOPBACK}:{self._servers[0].sockets[0].getsockname()[1]}".encode()
            ids = struct.pack("!bhqbhi", _I64, 1, self._launch.device_id, _I32, 2, self._launch.thrift_port)
            result = struct.pack("!bh", _STRUCT, 0) + ids + struct.pack("!bh", _STRING, 3) + _text(address) + _STOP
        elif name == b"standard:bm_learning_ack_buffer" and len(arguments) == _ACK.size:
            _, list_id, buffer_id = _ACK.unpack(arguments)
            for digest_id in (key for key, digest in self._digests.items() if digest.list_id == list_id):
                ack = p4r.DigestListAck(digest_id=digest_id, list_id=buffer_id % 2**64)
                self._requests.put_nowait(p4r.StreamMessageRequest(digest_ack=ack))
            result = b""
        else:
            return None
        return _REPLY + _text(name.partition(b":")[2]) + sequence + result + _STOP

    async def _subscribe(self, reader: StreamReader, writer: StreamWriter) -> None:
        writer.write(_GREETING)
        if not self._subscribers:
            self._fetching = asyncio.create_task(self._fetch(after=self._fetching))
        self._subscribers.add(writer)
        with suppress(OSError):
            while await reader.read(1 << 16):  # its greeting, and then nothing until it leaves
                pass
        self._subscribers.discard(writer)
        writer.close()
        if self._fetching and not self._subscribers:
            self._fetching.cancel()

    async def _fetch(self, after: asyncio.Task[None] | None) -> None:
        if after:
            await asyncio.wait([after])
        self._requests = asyncio.Queue()
        arbitration = p4r.MasterArbitrationUpdate(device_id=self._launch.device_id, election_id=LOWEST)
        self._requests.put_nowait(p4r.StreamMessageRequest(arbitration=arbitration))

        async def requests() -> Any:
            while True:
                yield await self._requests.get()

        async with grpc.aio.insecure_channel(f"{LOOPBACK}:{self._launch.address.rpartition(':')[2]}", _CHANNEL) as line:
            switch = p4r_grpc.P4RuntimeStub(line)
            try:
                async for message in switch.StreamChannel(requests()):
                    if message.HasField("digest"):
                        self._publish(message.digest)
                    elif message.HasField("arbitration") and not message.arbitration.status.code:
                        await self._ask_for_digests(switch)
            except grpc.aio.AioRpcError as error:
                self._warn(f"{self._launch.name} sends no digests to its Thrift controller: {error.details()}")

    async def _ask_for_digests(self, switch: Any) -> None:
        """Each time that it becomes the primary client, since the one before may have changed the program."""
        device = self._launch.device_id
        request = p4r.GetForwardingPipelineConfigRequest(device_id=device)
        config = (await switch.GetForwardingPipelineConfig(request)).config
        lists = {each["name"]: each["id"] for each in json.loads(config.p4_device_config)["learn_lists"]}
        self._digests = {
            digest.preamble.id: _Digest(lists[digest.preamble.name], _sizes(digest, config.p4info))
            for digest in config.p4info.digests
        }
        at_once = p4r.DigestEntry.Config(max_list_size=1, ack_timeout_ns=ACK_TIMEOUT_NS)
        for digest_id in self._digests:
            entity = p4r.Entity(digest_entry=p4r.DigestEntry(digest_id=digest_id, config=at_once))
            delete, insert = (
                p4r.WriteRequest(device_id=device, election_id=LOWEST, updates=[p4r.Update(type=kind, entity=entity)])
                for kind in (p4r.Update.DELETE, p4r.Update.INSERT)
            )
            with suppress(grpc.aio.AioRpcError):  # there is none, the first time
                await switch.Write(delete)
            try:
                await switch.Write(insert)
            except grpc.aio.AioRpcError as error:
                if error.code() != grpc.StatusCode.PERMISSION_DENIED:  # which means that another client has come
                    raise

    def _publish(self, sent: p4r.DigestList) -> None:
        if digest := self._digests.get(sent.digest_id):
            message = _HEADER.pack(b"LEA|", self._launch.device_id, 0, digest.list_id, sent.list_id, len(sent.data))
            for sample in sent.data:
                fields = sample.struct.members or sample.tuple.members or [sample]
                message += b"".join(f.bitstring.rjust(n, b"\0") for f, n in zip(fields, digest.sizes, strict=True))
            for subscriber in self._subscribers:
                subscriber.write(len(message).to_bytes(8) + message)


def _sizes(digest: p4i.Digest, p4info: p4i.P4Info) -> list[int]:
    """BMv2 refuses to send a digest that has other fields than bit strings."""
    whole = digest.type_spec
    members = p4info.type_info.structs[whole.struct.name].members if whole.HasField("struct") else ()
    fields = [member.type_spec for member in members] or list(whole.tuple.members) or [whole]
    return [-(-(field.bitstring.bit.bitwidth or field.bitstring.int.bitwidth) // 8) for field in fields]


def _text(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


async def _copy(reader: StreamReader, writer: StreamWriter) -> None:
    with suppress(OSError):
        while data := await reader.read(1 << 16):
            writer.write(data)
    writer.close()


class Server:
    def __init__(self) -> None:
        self._fronts: dict[str, Front] = {}

    async def start(self, launch: Launch, behind: int, warn: Callable[[str], object]) -> None:
        front = self._fronts[launch.name] = Front(launch, behind, warn)
        await front.open()

    def stop(self, name: str) -> None:
        if front := self._fronts.pop(name, None):
            front.close()

    async def serve(self) -> None:
        await (await answer_parent(self)).closed
        os._exit(0)


if __name__ == "__main__":
    asyncio.run(Server().serve())
