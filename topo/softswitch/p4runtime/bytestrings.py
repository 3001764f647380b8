"""Numbers as P4Runtime's byte strings."""

from topo.softswitch.p4runtime.status import invalid


def decode(data: bytes, width: int) -> int:
    value = int.from_bytes(data)
    if value >> width:
        raise invalid(f"{value:#x} is wider than {width} bits")
    return value


def encode(value: int) -> bytes:
    """The canonical form: as short as possible, but never empty."""
    return value.to_bytes((value.bit_length() + 7) // 8 or 1)
