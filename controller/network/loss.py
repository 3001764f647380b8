"""Measures the share of frames that a link loses, with probes. A link that gives no cause for doubt is sent none."""

import asyncio
from collections import deque

from controller import timing
from controller.network.model import Link, Port
from controller.network.probes import Prober
from controller.network.state import NetworkState, failures_name
from controller.tasks import Tasks

SAMPLES = 400  # the latest probes of a link, which put a loss of 10% within 3 points, 19 times in 20
FEWEST = 16  # of which a share is worth showing
ENOUGH = 64  # if so many have all arrived, the doubt is over
A_LINK, IN_ALL = 16, 32  # probes in one sweep
SETTLED = 2  # for a link that has all its samples


class LossMeter:
    def __init__(self, state: NetworkState, prober: Prober, tasks: Tasks) -> None:
        self._state = state
        self._prober = prober
        self._tasks = tasks
        self._samples: dict[Port, deque[bool]] = {}  # whether each probe was lost, by the first end of a link in doubt
        tasks.repeat("measuring loss", self._sweep, timing.SWEEP)

    def doubt(self, link: Link, afresh: bool = False) -> None:
        """The link is listed as lossy, or has lost a probe or a heartbeat. `afresh` drops what was measured before."""
        if self._state.switches[link.a].local and (afresh or link.ends[0] not in self._samples):
            self._samples[link.ends[0]] = deque(maxlen=SAMPLES)

    async def _sweep(self) -> None:
        state, left = self._state, IN_ALL
        for end, samples in list(self._samples.items()):
            if (link := state.links.get(end)) is None or not state.switches[end[0]].local:
                del self._samples[end]
            elif left > 0 and self._is_ready(link):
                count = SETTLED if len(samples) == SAMPLES else A_LINK
                self._samples[end], left = self._samples.pop(end), left - count  # the others come first next time
                self._tasks.spawn(self._sample(link, samples, count))

    def _is_ready(self, link: Link) -> bool:
        return link.up and self._state.ends_are_up(link)

    async def _sample(self, link: Link, samples: deque[bool], count: int) -> None:
        """Probes count only if the link has not failed by the time that they are given up."""
        state, end, failures = self._state, link.ends[0], failures_name(self._state.failure_place(link))

        def history() -> object:
            return state.record(failures), [state.switches[switch].since for switch, _ in link.ends]

        async def is_lost(number: int) -> bool:
            await asyncio.sleep(number * timing.SWEEP / count)  # a burst could overflow the link's queue
            return await self._prober.probe(link.ends[number % 2], timing.PROBE) is None

        before = history()
        # Good news must not come sooner than bad, or the first figures would be too low.
        lost, _ = await asyncio.gather(
            asyncio.gather(*map(is_lost, range(count))), asyncio.sleep(timing.PROBE + timing.SWEEP)
        )
        now = state.links.get(end)
        if now and self._is_ready(now) and history() == before and self._samples.get(end) is samples:
            samples.extend(lost)
            percent = round(100 * sum(samples) / len(samples), 1)
            if len(samples) >= FEWEST and (abs(percent - now.loss) > now.loss / 20):
                state.save_link(now._replace(loss=percent))
            listed = state.listed(now)
            if len(samples) >= ENOUGH and not (percent or (listed and listed.loss)):
                del self._samples[end]
