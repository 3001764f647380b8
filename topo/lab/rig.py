"""The working side of a lab. Its methods take and return plain values, since a rig may be in another process."""

import asyncio
import itertools
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence

from topo.errors import HitlessError, InputError
from topo.graph import Topology
from topo.lab.cables import Cable, End, cables_of
from topo.lab.pacer import Pacer
from topo.lab.station import Receiver, Station
from topo.lab.traffic import Generator, Stream, Tally, Transfer

PING_TIMEOUT = 2.0
PINGS_AT_ONCE = 64  # at most, and about one a host

Progress = Callable[[int, int], object]
Shell = Callable[[str], Awaitable[int]]


class Rig(ABC):
    """The switches, cables and hosts behind a `Network`. Each kind of lab has its subclass."""

    stations: Mapping[str, Station]

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.cables = cables_of(topology)
        self.plugged = {cable.a.node: cable for cable in self.cables if cable.a.port is None}  # where each host is now
        self._keys = itertools.count()
        self._generators: dict[int, Generator] = {}
        self._activities: dict[int, Callable[[], None]] = {}  # each with the function that ends it

    @abstractmethod
    async def start(self, progress: Progress) -> dict[str, str]:
        """Brings everything up, and returns each switch's P4Runtime address."""

    @abstractmethod
    async def start_switch(self, name: str) -> None: ...

    @abstractmethod
    async def stop_switch(self, name: str) -> None: ...

    @abstractmethod
    async def set_paused(self, name: str, paused: bool) -> None: ...

    @abstractmethod
    async def _set_cable(self, cable: Cable, up: bool) -> None: ...

    @abstractmethod
    async def _set_sending(self, end: End, up: bool) -> None: ...

    @abstractmethod
    async def _exchange(self, first: str, second: str) -> None:
        """Plugs each of two hosts into the other's cable."""

    async def close(self) -> None:
        for key in list(self._activities):
            await self.finish(key)

    async def tcp(self, src: str, dst: str, nbytes: int) -> bool:
        raise HitlessError("hosts in memory have no TCP: use a Mininet lab")

    async def start_transfers(self, pairs: Sequence[tuple[str, str]], congestion_control: str | None) -> int:
        raise HitlessError("hosts in memory have no TCP: use a Mininet lab")

    async def peek_transfers(self, key: int) -> list[Transfer]:
        raise NotImplementedError

    async def prompt(self, shell: Shell, script: str | None) -> int:
        raise HitlessError("a network in memory has no prompt: use a Mininet lab")

    async def ping(self, src: str, dst: str, timeout: float) -> float | None:
        return await self.stations[src].ping(self.stations[dst].ip, timeout)

    async def pingall(self, timeout: float = PING_TIMEOUT) -> list[tuple[str, str]]:
        names = list(self.stations)
        # Round by round, so that no host has to send or answer many at once.
        pairs = ((src, names[(i + step) % len(names)]) for step in range(1, len(names)) for i, src in enumerate(names))
        failed = []

        async def work() -> None:
            for src, dst in pairs:
                if await self._ping_one_of_many(src, dst, timeout) is None:
                    failed.append((src, dst))

        await asyncio.gather(*(work() for _ in range(min(len(names), PINGS_AT_ONCE))))
        order = {name: index for index, name in enumerate(names)}
        return sorted(failed, key=lambda pair: (order[pair[0]], order[pair[1]]))

    async def _ping_one_of_many(self, src: str, dst: str, timeout: float) -> float | None:
        return await self.ping(src, dst, timeout)

    async def forget_neighbours(self, hosts: Sequence[str]) -> None:
        await asyncio.gather(*(self.stations[host].forget_neighbours() for host in hosts))

    async def send(self, host: str, frames: Sequence[bytes]) -> None:
        for frame in frames:
            self.stations[host].send(frame)

    async def start_capture(self, host: str, receiver: Receiver) -> int:
        return self._begin(self.stations[host].tap(receiver))

    async def start_flood(self, host: str, frames: Sequence[bytes], rate: float) -> int:
        station, endless = self.stations[host], itertools.cycle(frames)
        return self._begin(Pacer([(rate, lambda: station.send(next(endless)))]).stop)

    async def start_traffic(self, streams: Sequence[Stream]) -> int:
        generator = Generator(streams, self.stations)
        key = self._begin(generator.close)
        self._generators[key] = generator
        return key

    async def peek_traffic(self, key: int) -> list[Tally]:
        return self._generators[key].tallies(final=False)

    async def stop_traffic(self, key: int) -> list[Tally]:
        generator = self._generators[key]
        slowest_ms = max((cable.delay_ms or 0 for cable in self.cables), default=0)
        await generator.drain(patience=1 + 2 * slowest_ms / 1000)
        await self.finish(key)
        return generator.tallies(final=True)

    async def finish(self, key: int) -> None:
        """Ends a capture, a flood, traffic or transfers."""
        self._generators.pop(key, None)
        if stop := self._activities.pop(key, None):
            stop()

    async def set_link(self, a: str, b: str, up: bool) -> None:
        for host, switch in ((a, b), (b, a)):
            if host in self.plugged and self.plugged[host].b.node == switch:
                return await self._set_cable(self.plugged[host], up)
        return await self._set_cable(self._link(a, b), up)

    async def set_direction(self, a: str, b: str, up: bool) -> None:
        cable = self._link(a, b)
        await self._set_sending(cable.a if cable.a.node == a else cable.b, up)

    def _link(self, a: str, b: str) -> Cable:
        for cable in self.cables:
            if cable.a.port is not None and {cable.a.node, cable.b.node} == {a, b}:
                return cable
        raise InputError(f"there is no link between {a} and {b}")

    async def set_mac(self, host: str, mac: str) -> None:
        station = self.stations[host]
        await station.readdress(mac, station.ip, station.prefix)

    async def set_ip(self, host: str, ip: str, prefix: int | None) -> None:
        station = self.stations[host]
        await station.readdress(station.mac, ip, station.prefix if prefix is None else prefix)

    async def swap_hosts(self, first: str, second: str) -> None:
        if first != second:
            await self._exchange(first, second)
            self.plugged[first], self.plugged[second] = self.plugged[second], self.plugged[first]

    def host_at(self, end: End) -> str:
        """The host that is now at a cable's end, which keeps the name of the host that began there."""
        return next(host for host, cable in self.plugged.items() if cable.a == end)

    def _begin(self, stop: Callable[[], None]) -> int:
        key = next(self._keys)
        self._activities[key] = stop
        return key
