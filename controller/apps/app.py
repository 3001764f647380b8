"""What a user's app inherits."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from controller.apps.client import Client, Row
from topo.errors import HitlessError


class App(Client):
    """Subclass it in a file, define the methods that you need, and give the file to `--app`.

    The methods are called one at a time, in a thread beside the controller. They may call all that `hitless.connect`
    offers, and `packet_out`. Switches, links, hosts and flows come as rows of `hitless show … --json`: when they are
    first seen, when their state, place or path changes, and with the state "gone".
    """

    controller: str | None = None  # the name of the one that runs it, where there are several
    _send: Callable[[str, int, bytes], None]

    def __init__(self) -> None:
        pass

    def on_start(self) -> None:
        """Comes before all else, once the network is up."""

    def on_switch(self, switch: Row) -> None:
        pass

    def on_link(self, link: Row) -> None:
        pass

    def on_host(self, host: Row) -> None:
        pass

    def on_flow(self, flow: Row) -> None:
        pass

    def on_packet(self, switch: str, port: int, frame: bytes) -> None:
        """The user's P4 sent the frame to the CPU port. It had come in at `port`."""

    def on_digest(self, switch: str, name: str, data: Any) -> None:
        pass

    def choose_path(self, src: str, dst: str, path: list[str]) -> Sequence[str] | Literal[False] | None:
        """Is asked for each direction of a new flow, whose packets wait meanwhile. `path` is the controller's choice.

        Return other switches as for `move`, None to agree, or False to refuse the flow.
        """
        return None

    def packet_out(self, switch: str, port: int, packet: Any) -> None:
        """Sends a frame, as bytes or a scapy packet, out of a switch's port."""
        self._send(switch, port, bytes(packet))

    def __getattr__(self, name: str) -> Any:
        if name in ("_api", "_send"):  # both are set when the controller starts
            raise HitlessError("the controller does not run yet: do this in on_start")
        return object.__getattribute__(self, name)
