"""What `Lab` needs for traces."""

from collections import deque
from collections.abc import Iterable
from ipaddress import IPv4Address
from typing import Any, Self

from controller.apps.client import Requests
from controller.cli.trace_text import trace_lines
from topo.errors import HitlessError
from topo.graph import Host
from topo.lab.packets import ETHERTYPE_IPV4, mac_bytes

REMEMBERED = 1000  # frames


class Trace(dict[str, Any]):
    """The JSON of `hitless trace`. It prints as that command's text."""

    @classmethod
    def ask(
        cls, api: Requests, src: str, dst: str | None = None, match: str | None = None, frame: bytes | None = None
    ) -> Self:
        question = {"src": src, "dst": dst, "match": match, "frame": None if frame is None else frame.hex()}
        return cls(api.post("/v1/trace", question))

    def __str__(self) -> str:
        return "\n".join(trace_lines(self))


class Sent:
    """The last frames that hosts were made to send."""

    def __init__(self) -> None:
        self._frames: deque[tuple[str, bytes]] = deque(maxlen=REMEMBERED)

    def add(self, sender: str, frames: Iterable[bytes]) -> None:
        self._frames.extend((sender, frame) for frame in frames)

    def explain(self, host: Host, api: Requests) -> str:
        """The trace of the last frame that was addressed to the host, or else of the last of all."""
        if not self._frames:
            return ""
        own = [sent for sent in self._frames if _is_for(sent[1], host)]
        sender, frame = (own or self._frames)[-1]
        try:
            found = Trace.ask(api, sender, host.name if own else None, frame=frame)
        except HitlessError as error:
            return f"\nThere is no trace of what was sent: {error}"
        return f"\nIf the last packet{f' for {host.name}' if own else ''} were sent now:\n{found}"


def _is_for(frame: bytes, host: Host) -> bool:
    by_address = frame[12:14] == ETHERTYPE_IPV4 and frame[30:34] == IPv4Address(host.ip).packed
    return by_address or frame[:6] == mac_bytes(host.mac or "")
