"""gRPC's statuses as words, and the status of each update in a failed batch (P4Runtime, "Error Reporting")."""

import grpc
from finsy.proto import p4r, rpc_status

from topo.errors import HitlessError
from topo.inventory import CPU_PORT, Device

Code = grpc.StatusCode
_CODES = {code.value[0]: code for code in Code}


class SwitchError(HitlessError):
    """Why a switch cannot be used at present."""


# What a switch or its connection can cause. Anything else is a fault in the controller itself.
SWITCH_FAULTS = (HitlessError, grpc.aio.AioRpcError, grpc.aio.UsageError)


def code_of(number: int) -> Code:
    return _CODES.get(number, Code.UNKNOWN)


def per_update(error: grpc.aio.AioRpcError, count: int) -> list[tuple[Code, str]] | None:
    """A status for each of `count` updates; None if the request failed as a whole."""
    details = next((value for key, value in error.trailing_metadata() or () if key == "grpc-status-details-bin"), None)
    if error.code() != Code.UNKNOWN or not isinstance(details, bytes):
        return None
    errors = [p4r.Error.FromString(detail.value) for detail in rpc_status.Status.FromString(details).details]
    if len(errors) != count:
        return None
    return [(code_of(item.canonical_code), item.message) for item in errors]


def explain(error: Exception, device: Device) -> str:
    if not isinstance(error, grpc.aio.AioRpcError):
        return str(error)
    code, details = error.code(), error.details() or ""
    if code == Code.UNAVAILABLE and "refused" in details.lower():
        return f"nothing listens at {device.address}; is the switch running, with --grpc-server-addr?"
    if code == Code.UNAVAILABLE and any(word in details.lower() for word in ("ssl", "tls", "handshake")):
        return f"the TLS handshake with {device.address} failed; check the inventory's certificates"
    if code == Code.UNAVAILABLE:
        return f"the connection to {device.address} was closed; the switch stopped, or wants TLS or another certificate"
    if code == Code.DEADLINE_EXCEEDED:
        return f"{device.address} does not answer in time"
    if code == Code.NOT_FOUND:
        return wrong_device(device)
    if code == Code.PERMISSION_DENIED or (code == Code.INVALID_ARGUMENT and "election" in details.lower()):
        return ANOTHER_PRIMARY
    if code == Code.UNIMPLEMENTED:
        return f"what listens at {device.address} does not speak P4Runtime"
    return f"{code.name}: {details}"


def wrong_device(device: Device) -> str:
    return f"{device.address} has no device {device.device_id}; make device_id equal the switch's --device-id"


OWN_WORDS = Code.ABORTED  # the status of an update that failed outside P4Runtime, whose message says it all
NO_THRIFT = 'this BMv2 was built without Thrift, or the inventory does not give its "thrift" address'
NO_CPU_PORT = f"it sends no packet-ins; start it with `-- --cpu-port {CPU_PORT}`"
ANOTHER_PRIMARY = "another P4Runtime client is its primary; stop that controller or shell"
