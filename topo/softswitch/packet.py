"""A packet in flight is one flat list: indexing and copying a list is the fastest state that Python has.

The first slots, named here, hold what BMv2 keeps beside the headers. The program's own slots follow; see
`translate.layout`.
"""

from typing import Any

Packet = list[Any]

PAYLOAD = 0  # the bytes that the parser left
PORT = 1  # the port of arrival, which outlives standard_metadata.ingress_port
ROOM = 2  # the size to which the packet may grow
COUNTED_LENGTH = 3  # the size that counters and meters see
LENGTH = 4  # follows setValid and setInvalid; egress sees it as packet_length

# What the program asked for. Each is 0 until then, and no copy of the packet inherits it.
CLONE = 5  # (session, field list)
RESUBMIT = 6  # field list
RECIRCULATE = 7  # field list
DIGEST = 8  # learn list
TRUNCATE = 9  # (length,)
REQUESTS = slice(CLONE, TRUNCATE + 1)
NO_REQUESTS = (0,) * (REQUESTS.stop - REQUESTS.start)

FIRST_FREE_SLOT = REQUESTS.stop
DROP_PORT = 511


class Abort(Exception):
    """The program did something that ends BMv2's process."""
