"""The P4Runtime RPCs of one switch."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

import grpc
from finsy.proto import U128, p4r
from grpc import StatusCode

from topo.softswitch.p4runtime.device import Device
from topo.softswitch.p4runtime.election import Client, Election
from topo.softswitch.p4runtime.pipeline import load
from topo.softswitch.p4runtime.status import Refusal, batch_status, failed, invalid, unimplemented
from topo.softswitch.queues import Queues

ENTITIES_A_RESPONSE = 20_000  # clients take messages of up to 4 MB

Context = grpc.aio.ServicerContext[Any, Any]
_Set, _Get = p4r.SetForwardingPipelineConfigRequest, p4r.GetForwardingPipelineConfigRequest


class Target(Protocol):
    """The switch behind the service."""

    device_id: int
    queues: Queues

    @property
    def before_write(self) -> Callable[[p4r.WriteRequest], Awaitable[None]] | None: ...

    async def running(self) -> None:
        """Waits while the switch is paused."""

    def commit(self, device: Device) -> None:
        """Forwards with this pipeline from now on."""

    async def inject(self, frame: bytes) -> None:
        """Takes a frame on the CPU port."""


class Service:
    def __init__(self, target: Target) -> None:
        self._target = target
        self._elections = {target.device_id: Election(target.device_id)}
        self._device: Device | None = None
        self._committed = True

    def close(self) -> None:
        if self._device is not None:
            self._device.close()
            self._device = None

    def send(self, message: p4r.StreamMessageResponse) -> None:
        self._elections[self._target.device_id].send(message)

    def handler(self) -> grpc.GenericRpcHandler:
        def method(kind: Callable[..., Any], behaviour: Callable[..., Awaitable[Any]], request_type: Any) -> Any:
            async def answer(request: Any, context: Context) -> Any:
                await self._target.running()
                try:
                    return await behaviour(request, context)
                except Refusal as refusal:
                    await context.abort(refusal.code, str(refusal), context.trailing_metadata())

            return kind(answer, request_type.FromString, lambda response: response.SerializeToString())

        unary = grpc.unary_unary_rpc_method_handler
        methods = {
            "Capabilities": method(unary, self._capabilities, p4r.CapabilitiesRequest),
            "SetForwardingPipelineConfig": method(unary, self._set_pipeline, _Set),
            "GetForwardingPipelineConfig": method(unary, self._get_pipeline, _Get),
            "Write": method(unary, self._write, p4r.WriteRequest),
            "Read": method(grpc.unary_stream_rpc_method_handler, self._read, p4r.ReadRequest),
            "StreamChannel": method(grpc.stream_stream_rpc_method_handler, self._stream, p4r.StreamMessageRequest),
        }
        return grpc.method_handlers_generic_handler("p4.v1.P4Runtime", methods)

    def _election(self, device_id: int) -> Election:
        """Like BMv2, this arbitrates for any device id. A wrong one shows only when a pipeline is pushed."""
        if device_id not in self._elections:
            self._elections[device_id] = Election(device_id)
        return self._elections[device_id]

    def _check_primary(self, request: p4r.WriteRequest | p4r.SetForwardingPipelineConfigRequest) -> None:
        if not self._election(request.device_id).permits(request):
            raise Refusal(StatusCode.PERMISSION_DENIED, "the client is not primary")

    def _configured(self, device_id: int) -> Device:
        if self._device is None or device_id != self._target.device_id:
            # Clients, finsy among them, recognise this condition by these words.
            raise Refusal(StatusCode.FAILED_PRECONDITION, f"No forwarding pipeline config set for device {device_id}")
        return self._device

    async def _capabilities(self, _request: p4r.CapabilitiesRequest, _context: Context) -> p4r.CapabilitiesResponse:
        return p4r.CapabilitiesResponse(p4runtime_api_version="1.3.0")

    async def _set_pipeline(
        self, request: p4r.SetForwardingPipelineConfigRequest, _context: Context
    ) -> p4r.SetForwardingPipelineConfigResponse:
        self._check_primary(request)
        action, config = request.action, request.config
        if action == _Set.RECONCILE_AND_COMMIT:
            raise unimplemented("the embedded switch does not support RECONCILE_AND_COMMIT")
        if action not in (_Set.VERIFY, _Set.VERIFY_AND_SAVE, _Set.VERIFY_AND_COMMIT, _Set.COMMIT):
            raise invalid("the request has no action")
        if request.device_id != self._target.device_id:
            raise failed(f"Error when trying to assign device: this one has id {self._target.device_id}")
        if action == _Set.VERIFY:
            load(config)
        elif action != _Set.COMMIT:
            cookie = config.cookie.cookie if config.HasField("cookie") else None
            device = Device(load(config), cookie, self.send, self._device, self._target.queues)
            self.close()
            self._device, self._committed = device, False
        if action in (_Set.VERIFY_AND_COMMIT, _Set.COMMIT):
            if self._device is None or self._committed:
                raise failed("no saved pipeline waits to be committed")
            self._committed = True
            self._target.commit(self._device)
        return p4r.SetForwardingPipelineConfigResponse()

    async def _get_pipeline(
        self, request: p4r.GetForwardingPipelineConfigRequest, _context: Context
    ) -> p4r.GetForwardingPipelineConfigResponse:
        device = self._configured(request.device_id)
        if request.response_type not in _Get.ResponseType.values():
            raise invalid(f"there is no response type {request.response_type}")
        config = p4r.ForwardingPipelineConfig()
        if request.response_type in (_Get.ALL, _Get.P4INFO_AND_COOKIE):
            config.p4info.CopyFrom(device.pipeline.info)
        if request.response_type in (_Get.ALL, _Get.DEVICE_CONFIG_AND_COOKIE):
            config.p4_device_config = device.pipeline.device_config
        if device.cookie is not None:
            config.cookie.cookie = device.cookie
        return p4r.GetForwardingPipelineConfigResponse(config=config)

    async def _write(self, request: p4r.WriteRequest, context: Context) -> p4r.WriteResponse:
        if self._target.before_write is not None:
            try:
                await self._target.before_write(request)
            except Exception as error:
                raise Refusal(StatusCode.UNAVAILABLE, f"the write was made to fail: {error}") from error
            await self._target.running()
        self._check_primary(request)
        device = self._configured(request.device_id)
        if request.atomicity != p4r.WriteRequest.CONTINUE_ON_ERROR:
            raise unimplemented("as on BMv2, the only atomicity is CONTINUE_ON_ERROR")
        outcomes = [device.write(update) for update in request.updates]
        if any(outcomes):
            context.set_trailing_metadata((("grpc-status-details-bin", batch_status(outcomes)),))
            raise failed("")
        return p4r.WriteResponse()

    async def _read(self, request: p4r.ReadRequest, context: Context) -> None:
        device = self._configured(request.device_id)
        found = [each for entity in request.entities for each in device.read(entity)]
        for start in range(0, len(found) or 1, ENTITIES_A_RESPONSE):
            await context.write(p4r.ReadResponse(entities=found[start : start + ENTITIES_A_RESPONSE]))

    async def _stream(self, _requests: object, context: Context) -> None:
        client, election = Client(), None
        sender = asyncio.create_task(self._drain(client, context))
        try:
            while isinstance(request := await context.read(), p4r.StreamMessageRequest):
                await self._target.running()
                if request.HasField("arbitration"):
                    election = election or self._election(request.arbitration.device_id)
                    if election.device_id != request.arbitration.device_id:
                        raise Refusal(StatusCode.FAILED_PRECONDITION, "a stream cannot change its device id")
                    election.bid(client, U128.decode(request.arbitration.election_id))
                elif client is self._elections[self._target.device_id].primary:
                    await self._obey(request)
        finally:
            if election is not None:
                election.leave(client)
            client.outbox.put_nowait(None)
            await sender  # the status must follow the last message

    async def _drain(self, client: Client, context: Context) -> None:
        # A write fails only if the stream is over, and then its reader ends too.
        with contextlib.suppress(grpc.aio.BaseError):
            while (message := await client.outbox.get()) is not None:
                await self._target.running()
                await context.write(message)

    async def _obey(self, request: p4r.StreamMessageRequest) -> None:
        if self._device is None:
            return
        if request.HasField("digest_ack"):
            self._device.digests.acknowledge(request.digest_ack)
        elif request.HasField("packet"):
            with contextlib.suppress(Refusal):  # BMv2 drops a bad packet-out without a word
                await self._target.inject(self._device.pipeline.packet_out.frame(request.packet))
