"""What a host can do, whether it is simulated or a Linux namespace."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from topo.graph import Host

Receiver = Callable[[bytes], object]


class UdpPort(Protocol):
    number: int

    def send(self, payload: bytes, ip: str, port: int) -> None: ...

    def close(self) -> None: ...


class Station(ABC):
    def __init__(self, host: Host) -> None:
        assert host.mac is not None
        self.ip = host.ip
        self.prefix = host.prefix
        self.mac = host.mac

    @abstractmethod
    async def ping(self, ip: str, timeout: float) -> float | None:
        """Seconds from one echo request to its reply."""

    @abstractmethod
    def open_udp(self, receiver: Receiver | None = None) -> UdpPort:
        """Datagrams carry no checksum, so that a changed one is seen as changed and not as lost."""

    @abstractmethod
    def send(self, frame: bytes) -> None: ...

    @abstractmethod
    def tap(self, receiver: Receiver) -> Callable[[], None]:
        """Passes on every frame that arrives, until the returned function is called."""

    @abstractmethod
    async def forget_neighbours(self) -> None:
        """Empties the ARP cache, but for static entries."""

    @abstractmethod
    async def readdress(self, mac: str, ip: str, prefix: int) -> None:
        """Takes new addresses, and tells nobody."""
