"""Sends a frame out of a port and sees where it turns up. A probe is a random number that counts once."""

import asyncio
from typing import NamedTuple

from controller import clock, timing
from controller.network import frames
from controller.network.model import Port
from controller.network.state import NetworkState
from topo.inventory import CPU_PORT


class Arrival(NamedTuple):
    at: Port
    seconds: float


class Prober:
    def __init__(self, state: NetworkState, origin: str) -> None:
        self.origin = origin
        self._state = state
        self._pending: dict[bytes, asyncio.Future[tuple[Port, float]]] = {}

    async def insist(self, start: Port, timeout: float, tries: int, bypass: int = 0) -> Arrival | None:
        """For a way that may lose probes: sends up to so many, soon after each other, and gives the first to arrive."""
        if tries == 1:
            return await self.probe(start, timeout, bypass)
        probes: list[asyncio.Future[Arrival | None]] = []
        try:
            while len(probes) < tries and not any(probe.done() for probe in probes):
                probes.append(asyncio.ensure_future(self.probe(start, timeout, bypass)))
                pause = timing.SILENT_PROBE if len(probes) < tries else None
                await asyncio.wait(probes, timeout=pause, return_when=asyncio.FIRST_COMPLETED)
            return next(filter(None, (probe.result() for probe in probes if probe.done())), None)
        finally:
            for probe in probes:
                probe.cancel()

    async def probe(self, start: Port, timeout: float, bypass: int = 0) -> Arrival | None:
        """With the label of a `bypass`, it takes that, and seems to arrive over the link that is gone round."""
        nonce = self._state.random.randbytes(frames.NONCE_BYTES)
        future = self._pending[nonce] = asyncio.get_running_loop().create_future()
        sent = clock.now()
        frame = frames.probe(nonce, self.origin)
        self._state.switches[start[0]].send(start[1], frames.on_bypass(frame, bypass) if bypass else frame)
        try:
            await clock.within(future, timeout)
        finally:
            del self._pending[nonce]
        if not future.done():
            return None
        at, arrived = future.result()
        return Arrival(at, arrived - sent)

    async def echo(self, switch: str, timeout: float) -> float | None:
        """The time of a packet-out that comes straight back as a packet-in."""
        arrival = await self.probe((switch, CPU_PORT), timeout)
        if arrival is None:
            return None
        self._state.echoed(switch, arrival.seconds)
        return arrival.seconds

    def arrived(self, nonce: bytes, at: Port) -> bool:
        """False for a probe that is forged, replayed or late."""
        future = self._pending.get(nonce)
        if future is None or future.done():
            return False
        future.set_result((at, clock.now()))
        return True
