"""The value of a P4 field, as people write it."""

import re
from ipaddress import IPv4Address, IPv6Address

_ADDRESS_NAME = re.compile(r"addr|(?<![a-z])(?:ip|ipv4|ipv6|mac|src|dst|[sd]mac|[sd]ip)(?![a-z])", re.IGNORECASE)


def format_value(value: int, name: str, bits: int) -> int | str:
    """P4 does not say what is an address, so a field's width and its name must."""
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", name.rpartition(".")[2])
    if bits in (32, 48, 128) and _ADDRESS_NAME.search(words):
        return value.to_bytes(6).hex(":") if bits == 48 else str((IPv4Address if bits == 32 else IPv6Address)(value))
    return value if bits <= 48 else hex(value)  # readers of JSON round larger numbers
