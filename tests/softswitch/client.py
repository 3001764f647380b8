"""A plain P4Runtime client that drives a rig, and writes down everything that it sees."""

import asyncio
import contextlib
import hashlib

import grpc
from finsy.proto import U128, p4r, p4r_grpc, rpc_status
from google.protobuf import text_format

from tests.softswitch.programs import entity, raw
from tests.softswitch.rigs import DEVICE_ID, channel

Set = p4r.SetForwardingPipelineConfigRequest
_CODE_NAMES = {code.value[0]: code.name for code in grpc.StatusCode}


def text(message):
    return text_format.MessageToString(message, as_one_line=True)


def brief(data):
    """Short enough to store, and still different for different bytes."""
    return data.hex() if len(data) <= 96 else f"{data[:64].hex()} {len(data)} {hashlib.sha256(data).hexdigest()[:12]}"


def _describe(error):
    """The code of a failed RPC, then those of its updates. The messages are each switch's own."""
    details = rpc_status.Status.FromString(error.trailing_metadata().get("grpc-status-details-bin") or b"").details
    return [error.code().name, *(_CODE_NAMES[p4r.Error.FromString(each.value).canonical_code] for each in details)]


def _sort_replicas(found):
    engine = found.packet_replication_engine_entry
    if kind := engine.WhichOneof("type"):
        getattr(engine, kind).replicas.sort(key=text)
    return found


class Stream:
    def __init__(self, stub):
        self.call = stub.StreamChannel(wait_for_ready=True)

    async def bid(self, election_id, device_id=DEVICE_ID):
        update = p4r.MasterArbitrationUpdate(device_id=device_id, election_id=U128.encode(election_id))
        await self.call.write(p4r.StreamMessageRequest(arbitration=update))

    async def next(self):
        return await asyncio.wait_for(self.call.read(), 30)

    async def standing(self):
        """The next arbitration result and the primary's election id, or the code with which the stream ends."""
        try:
            update = (await self.next()).arbitration
        except grpc.aio.AioRpcError as error:
            return _describe(error)
        return [_CODE_NAMES[update.status.code], U128.decode(update.election_id)]


class Client:
    def __init__(self, rig, program):
        self.rig, self.program = rig, program
        self.steps = []  # (what was done, what came of it)
        self.election_id = 0
        self.packet_ins = []
        self._notices = []

    async def __aenter__(self):
        self._channel = channel(self.rig.address)
        self.stub = p4r_grpc.P4RuntimeStub(self._channel)
        await self.stub.Capabilities(p4r.CapabilitiesRequest(), wait_for_ready=True, timeout=30)
        self.stream = Stream(self.stub)
        return self

    async def __aexit__(self, *_):
        await self._channel.close()

    def note(self, step, outcome):
        self.steps.append((step, outcome))
        return outcome

    async def sync(self):
        """Raises the election id. The answer follows all that was sent before, in both directions."""
        self.election_id += 1
        await self.stream.bid(self.election_id)
        while not (message := await self.stream.next()).HasField("arbitration"):
            if message.HasField("packet"):
                self.packet_ins.append(message.packet)
            else:
                self._notices.append(message)

    async def start(self):
        await self.sync()
        assert await self.push() == ["OK"]

    def _sender(self, overrides):
        return {"device_id": DEVICE_ID, "election_id": U128.encode(self.election_id)} | overrides

    async def attempt(self, step, call, show=lambda _: ["OK"]):
        try:
            return self.note(step, show(await call))
        except grpc.aio.AioRpcError as error:
            return self.note(step, _describe(error))

    async def push(self, action=Set.VERIFY_AND_COMMIT, config=None, **more):
        request = Set(action=action, config=config or self.program.config(), **self._sender(more))
        return await self.attempt(f"push {action} {sorted(more)}", self.stub.SetForwardingPipelineConfig(request))

    def request(self, kind, *messages, **more):
        updates = [p4r.Update(type=kind, entity=entity(message)) for message in messages]
        return p4r.WriteRequest(updates=updates, **self._sender(more))

    async def write(self, kind, *messages, **more):
        request = self.request(kind, *messages, **more)
        return await self.attempt(f"write {' | '.join(map(text, request.updates))}", self.stub.Write(request))

    async def fetch(self, message, device_id=DEVICE_ID):
        call = self.stub.Read(p4r.ReadRequest(device_id=device_id, entities=[entity(message)]))
        return [found async for response in call for found in response.entities]

    async def read(self, message, **more):
        return await self.attempt(
            f"read {text(entity(message))}",
            self.fetch(message, **more),
            lambda found: sorted(text(_sort_replicas(each)) for each in found),
        )

    async def exchange(self, frames=(), packet_outs=()):
        """Returns the frames that left, and the packet-ins."""

        async def send_packet_outs():
            for packet in packet_outs:
                await self.stream.call.write(p4r.StreamMessageRequest(packet=packet))
            if packet_outs:
                await self.sync()

        left = await self.rig.exchange(frames, send_packet_outs)
        await self.sync()
        packet_ins, self.packet_ins = self.packet_ins, []
        return left, packet_ins

    async def send(self, *frames, packet_outs=(), ordered=True):
        """Order is defined only within a port, and not even there among the copies of one packet."""
        left, packet_ins = await self.exchange(frames, packet_outs)
        seen = [[port, brief(frame)] for port, frame in left]
        seen += [[255, brief(packet.payload), *map(text, packet.metadata)] for packet in packet_ins]
        step = [f"{port}:{frame.hex()}" for port, frame in frames] + [text(packet) for packet in packet_outs]
        self.note(f"send {' '.join(step)}", sorted(seen, key=(lambda each: each[0]) if ordered else None))
        return left, packet_ins

    async def packet_out(self, payload, *values, ordered=True):
        metadata = [p4r.PacketMetadata(metadata_id=number, value=raw(value)) for number, value in enumerate(values, 1)]
        return await self.send(packet_outs=[p4r.PacketOut(payload=payload, metadata=metadata)], ordered=ordered)

    async def notice(self):
        """The next digest list or idle notification, without its timestamp."""
        message = self._notices.pop(0) if self._notices else await self.stream.next()
        notice = getattr(message, message.WhichOneof("update"))
        assert notice.timestamp
        notice.ClearField("timestamp")
        self.note("notice", [text(notice)])
        return notice


@contextlib.asynccontextmanager
async def connected(rig_type, program):
    async with rig_type() as rig, Client(rig, program) as client:
        yield client
