"""One switch of either kind, with a way to put frames on its ports and to collect what comes out."""

import asyncio
import contextlib
import functools
import resource
import shutil
import subprocess

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from topo.lab.bmv2 import inspect_build
from topo.lab.processes import free_port
from topo.softswitch import SoftSwitch

DEVICE_ID = 7
BMV2 = shutil.which("simple_switch_grpc")


@functools.cache
def has_thrift():
    return inspect_build().thrift


def channel(address):
    options = [("grpc.enable_http_proxy", 0), ("grpc.initial_reconnect_backoff_ms", 100)]
    return grpc.aio.insecure_channel(address, [*options, ("grpc.use_local_subchannel_pool", 1)])


class Embedded:
    def __init__(self, priority_queues=1):
        self.priority_queues = priority_queues

    async def __aenter__(self):
        self.frames = []
        self.switch = SoftSwitch(DEVICE_ID, lambda port, frame: self.frames.append((port, frame)))
        self.switch.priority_queues = self.priority_queues
        self.address = await self.switch.start()
        return self

    async def __aexit__(self, *_):
        await self.switch.stop()

    async def exchange(self, frames, meanwhile):
        """Awaits `meanwhile`, delivers `frames`, and returns all that left by the time the switch was idle."""
        await meanwhile()
        for port, frame in frames:
            self.switch.receive(port, frame)
        seen = -1
        while seen < len(self.frames):
            seen = len(self.frames)
            for _ in range(10 + len(frames)):
                await asyncio.sleep(0)
        left, self.frames = self.frames, []
        return left


def _port_frame_type():
    """The request and the response of BMv2's dataplane service, which have the same fields."""
    file = descriptor_pb2.FileDescriptorProto(name="port_frame.proto", syntax="proto3")
    field, fields = descriptor_pb2.FieldDescriptorProto, file.message_type.add(name="PortFrame").field
    fields.add(name="device_id", number=2, type=field.TYPE_UINT64)
    fields.add(name="port", number=3, type=field.TYPE_UINT32)
    fields.add(name="packet", number=4, type=field.TYPE_BYTES)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("PortFrame"))


PortFrame = _port_frame_type()


class Bmv2:
    """simple_switch_grpc with its ports on a gRPC stream, so it needs neither interfaces nor root."""

    def __init__(self, priority_queues=1, program=None):
        self.priority_queues, self._program = priority_queues, program

    async def __aenter__(self):
        self.address, ports_address = (f"127.0.0.1:{free_port()}" for _ in range(2))
        self.thrift = f"127.0.0.1:{free_port()}" if has_thrift() else None
        command = [BMV2, self._program or "--no-p4", "--device-id", str(DEVICE_ID)]
        command += ["--thrift-port", self.thrift.split(":")[1]] if self.thrift else []
        command += ["--", "--cpu-port", "255"]
        command += ["--priority-queues", str(self.priority_queues)] if self.priority_queues > 1 else []
        command += ["--grpc-server-addr", self.address, "--dp-grpc-server-addr", ports_address]
        self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        resource.prlimit(self._process.pid, resource.RLIMIT_CORE, (0, 0))  # some scenarios make it abort
        self._channel = channel(ports_address)
        self._open = self._channel.stream_stream(
            "/p4.bm.DataplaneInterface/PacketStream", PortFrame.SerializeToString, PortFrame.FromString
        )
        return self

    async def __aexit__(self, *_):
        await self._channel.close()
        self._process.kill()
        self._process.wait()

    async def exchange(self, frames, meanwhile):
        # BMv2 takes one stream and says nothing when it has. So open two: once one is refused, the other is taken.
        calls = [self._open(wait_for_ready=True, timeout=60) for _ in range(2)]
        readers = [asyncio.create_task(_read_frames(call)) for call in calls]
        await asyncio.wait(readers, return_when=asyncio.FIRST_COMPLETED)
        call, reader = next(pair for pair in zip(calls, readers, strict=True) if not pair[1].done())
        await meanwhile()
        for port, frame in frames:
            await call.write(PortFrame(device_id=DEVICE_ID, port=port, packet=frame))
        await call.done_writing()  # BMv2 ends the stream once no packet is left inside
        return await reader


async def _read_frames(call):
    frames = []
    with contextlib.suppress(grpc.aio.AioRpcError):  # refused, or the switch died, which the next request shows
        async for message in call:
            frames.append((message.port, message.packet))
    return frames
