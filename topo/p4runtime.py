"""What the controller and the embedded switch both know of P4Runtime, beyond its specification."""

from typing import Any

from google.protobuf import empty_pb2, message, unknown_fields

# What BMv2 takes through Thrift alone, the embedded switch takes as an ExternEntry of this type.
EXTERN_TYPE = 0xC8
# Its ids. The entry's value is JSON for a queue: the setting, and then perhaps a port and a priority. For a meter it
# is an Entity whose rates are for FINE_SECONDS, since P4Runtime's are whole numbers.
QUEUE_RATE, QUEUE_DEPTH, FINE_METER = 1, 2, 3
FINE_SECONDS = 10**6

EGRESS_QUEUE = 64  # packets, until its depth is set
_DEVICE_DATA = 3


def bmv2_json(device_config: bytes) -> bytes:
    """The controllers of p4lang/tutorials and p4-utils wrap it in a message of their own, P4DeviceConfig."""
    try:
        fields: Any = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(device_config))
    except message.DecodeError:
        return device_config
    found = (field.data for field in fields if field.field_number == _DEVICE_DATA)
    return next((data for data in found if isinstance(data, bytes)), device_config)
