"""Counts the frames that BMv2 drops without a word once a user has raised a port's MTU by hand.

BMv2 sizes a port's receive buffers when it starts, and discards whatever does not fit them.
"""

from collections import Counter
from collections.abc import Iterable
from functools import partial

from topo.lab.cables import ETHERNET_HEADER, VLAN_TAG
from topo.lab.linux.interfaces import FramePort, Interfaces


class OversizeCounter:
    def __init__(self) -> None:
        self._interfaces = Interfaces()
        self._mtus: dict[str, int] = {}  # as BMv2 found them
        self._watched: dict[str, FramePort] = {}
        self._dropped: Counter[str] = Counter()

    def note_opened(self, ports: Iterable[str]) -> None:
        self._mtus |= {name: self._interfaces.mtu(name) for name in ports}

    def report(self) -> list[str]:
        """What was dropped since the last call. From now on, it also counts on ports that were raised meanwhile."""
        for port in self._watched.values():
            port.flush()
        lines = [
            f"BMv2 dropped {count} frames at {name} for exceeding its MTU at the start, {self._mtus[name]}"
            for name, count in self._dropped.items()
        ]
        self._dropped.clear()
        raised = [name for name, mtu in self._mtus.items() if self._interfaces.mtu(name) > mtu]
        if new := [name for name in raised if name not in self._watched]:
            lines.append(f"BMv2 does not follow the raised MTU of {', '.join(new)}: start the lab with --mtu")
        for name in new:
            self._watched[name] = FramePort(name)
            self._watched[name].listen(partial(self._count, name))
        return lines

    def _count(self, name: str, frame: bytes) -> None:
        if len(frame) > ETHERNET_HEADER + VLAN_TAG + self._mtus[name]:
            self._dropped[name] += 1
