"""One P4Runtime connection, from arbitration until it breaks."""

import asyncio
import contextlib
import functools
from collections import deque
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import grpc
from finsy.proto import U128, p4r, p4r_grpc

from controller import clock, timing
from controller.p4rt import errors, settings
from controller.p4rt.errors import Code, SwitchError
from controller.p4rt.packet_in_window import PacketInWindow
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.program import Program, Pushed
from controller.p4rt.schema import Setting
from controller.p4rt.switch import DIGESTS, GROUPS, SESSIONS, Action, Key
from controller.p4rt.thrift import Thrift, over_thrift
from topo.errors import InputError
from topo.grpc_options import LEAN_GRPC
from topo.inventory import Device, Tls

# What a packet-out asks for. packet_in_window.py explains WINDOW_UPDATE, and the methods of `Switch` the others.
SEND, INJECT, WINDOW_UPDATE, ENTER, FLOOD = 0, 1, 3, 4, 5
OUTBOX_FRAMES = 4096

_OPTIONS = [
    *LEAN_GRPC,
    ("grpc.enable_http_proxy", 0),  # a set http_proxy would otherwise take even loopback
    ("grpc.use_local_subchannel_pool", 1),  # a new session must not inherit an old one's back-off
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.enable_retries", 0),
    ("grpc.max_receive_message_length", 256 << 20),  # a whole table or a whole program comes in one message
    ("grpc.max_metadata_size", 16 << 20),  # a failed batch has a status for every update
]


Status = tuple[Code, str]
Dial = Callable[[str, Tls | None], grpc.aio.Channel]


def open_channel(address: str, tls: Tls | None) -> grpc.aio.Channel:
    if tls is None:
        return grpc.aio.insecure_channel(address, _OPTIONS)
    try:
        ca, key, cert = (path.read_bytes() if path else None for path in (tls.ca, tls.key, tls.cert))
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    override = [("grpc.ssl_target_name_override", tls.server_name)] if tls.server_name else []
    return grpc.aio.secure_channel(address, grpc.ssl_channel_credentials(ca, key, cert), [*_OPTIONS, *override])


class Batch(NamedTuple):
    request: bytes
    updates: int
    carried: Sequence[int]  # the numbers of those that are in the request
    settings: Mapping[int, list[Setting]]  # by the update's number


class FlowCounts(NamedTuple):
    """What has counted nothing is left out."""

    sources: dict[Key, tuple[int, int]]  # packets and bytes
    non_tcp: dict[int, int] | None  # bytes, by cell; None if the program has no such counter


class Connection:
    """To a switch with any program."""

    def __init__(
        self, device: Device, tls: Tls | None, program: Program, election_id: int, dial: Dial = open_channel
    ) -> None:
        self.device = device
        self.program = program
        self.on_app_packet: Callable[[int, bytes], None] | None = None
        self.on_digest: Callable[[str, Any], None] = lambda name, fields: None
        self._election_id = U128.encode(election_id)
        self._channel = dial(device.address, tls)
        self._stub = p4r_grpc.P4RuntimeStub(self._channel)
        self._write: Any = self._channel.unary_unary("/p4.v1.P4Runtime/Write")  # takes bytes
        self._write_header = p4r.WriteRequest(
            device_id=device.device_id, election_id=self._election_id
        ).SerializeToString()
        self._outbox: deque[p4r.StreamMessageRequest] = deque()
        self._sender: asyncio.Task[None] | None = None
        self._window: PacketInWindow | None = None
        self.intercept: Callable[[int, bytes], None] | None = None  # takes the packet-ins while it is set

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._outbox.clear()
        if self._window:
            self._window.close()
        if self._sender:
            self._sender.cancel()
        await self._channel.close()

    async def arbitrate(self) -> bool:
        """Opens the stream. True if that made this client the primary."""
        self._stream: Any = self._stub.StreamChannel()
        update = p4r.MasterArbitrationUpdate(device_id=self.device.device_id, election_id=self._election_id)
        self._post(p4r.StreamMessageRequest(arbitration=update))
        async with self._in_time(timing.ANSWER * 3):
            return await self.next_role()

    @contextlib.asynccontextmanager
    async def _in_time(self, seconds: float) -> AsyncIterator[None]:
        """A deadline of gRPC's own would also pass while the controller is suspended."""
        try:
            async with clock.timeout(seconds):
                yield
        except TimeoutError:
            raise SwitchError(f"{self.device.address} does not answer in time") from None

    async def next_role(
        self, on_packet: Callable[[int, bytes], None] | None = None, on_error: Callable[[str], None] | None = None
    ) -> bool:
        """Reads the stream until the next arbitration update. True if that names this client the primary."""
        message: Any
        while (message := await self._stream.read()) is not grpc.aio.EOF:
            if message.HasField("packet"):
                if self._window:
                    self._window.on_read(message.packet.payload)
                fields = message.packet.metadata  # the port and, under a user's hooks, whether it is for their app
                receive = (
                    self.on_app_packet if len(fields) > 1 and any(fields[1].value) else self.intercept or on_packet
                )
                if receive and fields:
                    receive(int.from_bytes(fields[0].value), message.packet.payload)
            elif message.HasField("arbitration"):
                return bool(message.arbitration.status.code == 0)
            elif message.HasField("digest"):
                self._hear_digests(message)
            elif message.HasField("error") and on_error:
                on_error(f"{errors.code_of(message.error.canonical_code).name} {message.error.message}".strip())
        raise SwitchError("it closed the stream")

    def _hear_digests(self, message: p4r.StreamMessageResponse) -> None:
        name, digests = self.program.schema.decode_digests(message)
        receipt = p4r.DigestListAck(digest_id=message.digest.digest_id, list_id=message.digest.list_id)
        self._post(p4r.StreamMessageRequest(digest_ack=receipt))
        for fields in digests:
            self.on_digest(name, fields)

    def _post(self, request: p4r.StreamMessageRequest) -> None:
        self._outbox.append(request)
        if self._sender is None or self._sender.done():
            self._sender = asyncio.create_task(self._drain())

    async def _drain(self) -> None:
        # The reader meets the same failure, and reports it.
        with contextlib.suppress(grpc.aio.AioRpcError, grpc.aio.UsageError, asyncio.InvalidStateError):
            while self._outbox:
                await self._stream.write(self._outbox.popleft())

    async def cookie(self) -> int | None:
        """The cookie of the running pipeline; None if there is no pipeline."""
        request = p4r.GetForwardingPipelineConfigRequest(device_id=self.device.device_id)
        request.response_type = request.COOKIE_ONLY
        try:
            async with self._in_time(timing.ANSWER * 3):
                config = (await self._stub.GetForwardingPipelineConfig(request)).config
        except grpc.aio.AioRpcError as error:
            if error.code() == Code.FAILED_PRECONDITION:
                return None
            raise
        return int(config.cookie.cookie) if config.HasField("cookie") else 0

    async def running_program(self) -> Program:
        """This connection's own, unless someone has pushed another."""
        if (cookie := await self.cookie()) is None:
            raise SwitchError("it has no pipeline")
        if cookie and cookie == self.program.cookie:
            return self.program
        request = p4r.GetForwardingPipelineConfigRequest(device_id=self.device.device_id)
        async with self._in_time(timing.BULK):
            pushed = Pushed((await self._stub.GetForwardingPipelineConfig(request)).config)
        same = all(getattr(pushed, part) == getattr(self.program, part) for part in ("cookie", "program", "p4info"))
        return self.program if same else pushed

    async def check_pipeline(self) -> None:
        if await self.cookie() != self.program.cookie:
            raise SwitchError("someone replaced its pipeline with one that does not match")

    async def push_pipeline(self) -> None:
        request = p4r.SetForwardingPipelineConfigRequest(device_id=self.device.device_id, election_id=self._election_id)
        # A call keeps its request until the collector runs, so it gets the pieces rather than a copy of the program.
        push: Any = self._channel.unary_unary("/p4.v1.P4Runtime/SetForwardingPipelineConfig", b"".join)
        try:
            async with self._in_time(timing.BULK):
                await push((request.SerializeToString(), self.program.commit_request))
        except grpc.aio.AioRpcError as error:
            # BMv2 arbitrates for any device id, and objects only here.
            if "assign device" in (error.details() or ""):
                raise SwitchError(errors.wrong_device(self.device)) from None
            if error.code() in (Code.UNKNOWN, Code.INVALID_ARGUMENT, Code.INTERNAL, Code.UNIMPLEMENTED):
                raise SwitchError(f"it refuses the pipeline {self.program.path.name}: {error.details()}") from None
            raise

    def batch(self, updates: Sequence[tuple[Key, Action | None, bool]]) -> Batch:
        """From (key, action, whether the key exists). Protobuf messages merge when their bytes are joined."""
        codec = self.program.codec
        encoded = [codec.encode(*update) for update in updates]
        beside = {
            number: found
            for number, (key, action, _) in enumerate(updates)
            if key[0] in codec.with_settings and (found := codec.settings(key, action))
        }
        carried = [number for number, piece in enumerate(encoded) if piece]
        return Batch(self._write_header + b"".join(encoded), len(updates), carried, beside)

    async def write(self, batch: Batch) -> list[Status] | None:
        """None if all of the batch landed, or else a status for each update."""
        answers = await self._request(batch.request, len(batch.carried))
        failed = {n: status for n, status in zip(batch.carried, answers, strict=False) if status[0] != Code.OK}
        if due := {number: found for number, found in batch.settings.items() if number not in failed}:
            failed |= await (self._set_by_thrift if self.device.thrift else self._set_by_p4runtime)(due)
        return [failed.get(number, (Code.OK, "")) for number in range(batch.updates)] if failed else None

    async def _request(self, request: bytes, updates: int) -> list[Status]:
        """Nothing if all landed."""
        try:
            if updates:
                async with self._in_time(timing.ANSWER):
                    await self._write(request)
        except grpc.aio.AioRpcError as error:
            if (statuses := errors.per_update(error, updates)) is None:
                raise
            return statuses
        return []

    async def _set_by_thrift(self, due: Mapping[int, list[Setting]]) -> dict[int, Status]:
        left = dict(due)

        def work(thrift: Thrift) -> None:
            for number, found in due.items():
                thrift.write(found)
                del left[number]

        try:
            await over_thrift(self.device, self.program.codec, work)
        except SwitchError as error:
            return dict.fromkeys(left, (errors.OWN_WORDS, str(error)))
        return {}

    async def _set_by_p4runtime(self, due: Mapping[int, list[Setting]]) -> dict[int, Status]:
        codec, owners, request = self.program.codec, list[int](), p4r.WriteRequest()
        for number, setting in ((number, setting) for number, found in due.items() for setting in found):
            queries = settings.queries(codec, setting)
            found = [entity async for entity in self.read(queries)] if queries else []
            for entity in settings.entities(codec, setting, found):
                request.updates.add(type=p4r.Update.MODIFY, entity=entity)
                owners.append(number)
        answers = await self._request(self._write_header + request.SerializeToString(), len(owners))
        return {
            number: (errors.OWN_WORDS, errors.NO_THRIFT) if code == Code.UNIMPLEMENTED else (code, message)
            for number, (code, message) in zip(owners, answers, strict=False)
            if code != Code.OK
        }

    async def read(self, entities: list[p4r.Entity]) -> AsyncIterator[p4r.Entity]:
        request = p4r.ReadRequest(device_id=self.device.device_id, entities=entities)
        async with self._in_time(timing.BULK):
            responses = [response async for response in self._stub.Read(request)]
        for response in responses:
            for index, entity in enumerate(response.entities, 1):
                yield entity
                if index % 256 == 0:
                    await asyncio.sleep(0)  # a large table must not keep packet-ins waiting


class Session(Connection):
    """To a switch whose program is built on Hitless's."""

    program: Pipeline

    def open_window(self) -> None:
        """From now on the switch sends only so much ahead of what has been read, if its program can."""
        if self.program.failover:
            self._window = PacketInWindow(lambda grant: self.packet_out(WINDOW_UPDATE, 0, grant))

    def packet_out(self, how: int, port: int, frame: bytes) -> bool:
        """False if it is dropped, because the switch does not keep up."""
        if len(self._outbox) >= OUTBOX_FRAMES and how != WINDOW_UPDATE:
            return False
        request = p4r.StreamMessageRequest.FromString(_packet_out_header(self.program.packet_out_ids, how, port))
        request.packet.payload = frame
        self._post(request)
        return True

    async def read_entries(self, users: Collection[Key] = (), written: Mapping[Key, Action] = {}) -> dict[Key, Action]:
        """Hitless's tables, all multicast groups and clone sessions, and the tables of these `users` keys.

        Rates read back rounded, so they count as they were `written`, and so does what is never read.
        """
        codec = self.program.codec
        unread = {*codec.meters, *codec.only_settings, DIGESTS}
        asked = dict.fromkeys((name, False) for name in (*self.program.tables, GROUPS, SESSIONS))
        asked |= dict.fromkeys((name, not match) for name, match in users if name not in unread)
        queries = [query for each in asked for query in codec.queries(*each)]
        found = dict([codec.decode(entity) async for entity in self.read(queries)])
        for key, action in written.items():
            has = found.get(key)
            if key[0] in unread or (
                has != action and key[0] in codec.tables and has == codec.without_rates(key, action)
            ):
                found[key] = action
        return found

    async def read_flow_counters(self, non_tcp_cells: Iterable[int]) -> FlowCounts:
        codec, sources, non_tcp = self.program.codec, {}, {}
        table = p4r.TableEntry(table_id=codec.ids["sources"], counter_data=p4r.CounterData())
        counter = codec.ids.get("non_tcp_bytes")
        cells = [_cell(counter, index) for index in non_tcp_cells] if counter else []
        async for entity in self.read([p4r.Entity(table_entry=table), *cells]):
            if entity.HasField("counter_entry"):
                if octets := entity.counter_entry.data.byte_count:
                    non_tcp[entity.counter_entry.index.index] = octets
            elif (data := entity.table_entry.counter_data).packet_count:
                sources[codec.decode_key(entity.table_entry)] = data.packet_count, data.byte_count
        return FlowCounts(sources, non_tcp if counter else None)

    async def read_drops(self) -> dict[int, int]:
        return {
            entity.counter_entry.index.index: entity.counter_entry.data.packet_count
            async for entity in self.read([self.program.codec.query("drops")])
        }


@functools.cache
def _packet_out_header(field_ids: tuple[int, ...], how: int, port: int) -> bytes:
    request = p4r.StreamMessageRequest()
    for field_id, value in zip(field_ids, (how, port), strict=True):
        request.packet.metadata.add(metadata_id=field_id, value=value.to_bytes())
    return request.SerializeToString()


@functools.cache
def _cell(counter_id: int, index: int) -> p4r.Entity:
    return p4r.Entity(counter_entry=p4r.CounterEntry(counter_id=counter_id, index=p4r.Index(index=index)))
