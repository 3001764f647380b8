"""The working side of a lab. Its methods take and return plain values, since a rig may be in another process."""

import asyncio
import itertools
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from topo.conventions import Task
from topo.errors import HitlessError
from topo.lab.pacer import Pacer
from topo.lab.station import Receiver, Station
from topo.lab.survey import Survey
from topo.lab.traffic import Generator, Stream, Tally, Transfer

PING_TIMEOUT = 2.0
PINGS_AT_ONCE = 64  # at most, and about one a host

Progress = Callable[[int, int], object]
Publish = Callable[[Survey], Awaitable[None]]
Shell = Callable[[str], Awaitable[int]]


class Rig(ABC):
    """The switches, cables and hosts behind a `Network`. Each kind of lab has its subclass."""

    stations: Mapping[str, Station]

    def __init__(self) -> None:
        self._keys = itertools.count()
        self._generators: dict[int, Generator] = {}
        self._activities: dict[int, Callable[[], None]] = {}  # each with the function that ends it

    @abstractmethod
    async def start(self, progress: Progress) -> object:
        """Brings everything up."""

    @abstractmethod
    async def follow(self, publish: Publish) -> None:
        """Has `publish` told of the network now, and whenever it changes."""

    @abstractmethod
    async def start_switch(self, name: str) -> None: ...

    @abstractmethod
    async def stop_switch(self, name: str) -> None: ...

    @abstractmethod
    async def set_paused(self, name: str, paused: bool) -> None: ...

    @abstractmethod
    async def set_link(self, a: str, b: str, up: bool) -> None: ...

    @abstractmethod
    async def set_direction(self, a: str, b: str, up: bool) -> None: ...

    @abstractmethod
    async def change_link(self, a: str, b: str, settings: Mapping[str, Any]) -> None:
        """`settings` are fields of `Shape`."""

    @abstractmethod
    async def swap_hosts(self, first: str, second: str) -> None: ...

    @abstractmethod
    async def start_link_capture(self, a: str, b: str, recorder: Callable[[bytes, int], object]) -> int:
        """`recorder` gets the frames of both directions, each with its time in nanoseconds."""

    @abstractmethod
    def _longest_delay_ms(self) -> float: ...

    async def close(self) -> None:
        for key in list(self._activities):
            await self.finish(key)

    async def start_tasks(self, tasks: Sequence[Task], env: Mapping[str, str]) -> None:
        raise HitlessError("hosts in memory run no commands: use a Mininet lab")

    async def tcp(self, src: str, dst: str, nbytes: int) -> bool:
        raise HitlessError("hosts in memory have no TCP: use a Mininet lab")

    async def start_transfers(self, pairs: Sequence[tuple[str, str]], congestion_control: str | None) -> int:
        raise HitlessError("hosts in memory have no TCP: use a Mininet lab")

    async def peek_transfers(self, key: int) -> list[Transfer]:
        raise NotImplementedError

    async def prompt(self, shell: Shell, commands: str | None, env: Mapping[str, str]) -> int:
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

    async def ping_in_turn(self, src: str, timeout: float) -> list[tuple[str, str]]:
        """Its part of a pingall in Mininet's order, on which the result depends if a program learns from packets."""
        others = [dst for dst in self.stations if dst != src]
        return [(src, dst) for dst in others if await self._ping_one_of_many(src, dst, timeout) is None]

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
        await generator.drain(timeout=1 + 2 * self._longest_delay_ms() / 1000)
        await self.finish(key)
        return generator.tallies(final=True)

    async def finish(self, key: int) -> None:
        """Ends a capture, a flood, traffic or transfers."""
        self._generators.pop(key, None)
        if stop := self._activities.pop(key, None):
            stop()

    async def set_mac(self, host: str, mac: str) -> None:
        station = self.stations[host]
        await station.readdress(mac, station.ip, station.prefix)

    async def set_ip(self, host: str, ip: str, prefix: int | None) -> None:
        station = self.stations[host]
        await station.readdress(station.mac, ip, station.prefix if prefix is None else prefix)

    def _begin(self, stop: Callable[[], None]) -> int:
        key = next(self._keys)
        self._activities[key] = stop
        return key
