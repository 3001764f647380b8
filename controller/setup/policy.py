"""Lets an app choose or refuse the path of a new flow. Its answer takes time, so first packets wait for it."""

import asyncio
from collections.abc import Awaitable, Callable

from controller import timing
from controller.metrics import Metrics
from controller.network.model import Flow, Host
from controller.plan.model import Path
from controller.setup.paths import Paths
from controller.setup.waiting import Queues
from controller.tasks import Tasks

Choose = Callable[[Host, Host, Path], Awaitable[Path | None]]  # is given the controller's choice; None refuses
Carry = Callable[[], str | None]  # sends a packet on, or says why it discards it
Ends = tuple[Host, Host]


class Policy:
    def __init__(self, choose: Choose, paths: Paths, metrics: Metrics, tasks: Tasks) -> None:
        self._choose = choose
        self._paths = paths
        self._metrics = metrics
        self._tasks = tasks
        self._answers: dict[Ends, Path | None] = {}
        self._questions: dict[Ends, asyncio.Task[object]] = {}
        self._waiting: Queues[Carry] = Queues()

    def admit(self, src: Host, dst: Host, carry: Carry) -> str | None:
        """Carries a first packet if its flow is not refused, now or once that is known. Returns why it discards it."""
        if (src, dst) in self._answers:
            return carry() if self._answers[src, dst] else "refused_by_app"
        if fits := self._waiting.add((src, dst), carry):
            self._question(src, dst)
        elif (src, dst) not in self._questions:
            self._waiting.take((src, dst))  # its empty queue
        return None if fits else "queue_full"

    def answer(self, src: Host, dst: Host) -> Path | None:
        """The path of a flow that has just been admitted."""
        return self._answers.get((src, dst))

    async def route(self, flows: list[Flow]) -> list[Flow]:
        """Those that are not refused, on the chosen paths."""
        routed = []
        for flow in flows:
            if (flow.src, flow.dst) not in self._answers:
                await asyncio.wait([self._question(flow.src, flow.dst)])
            if path := self.answer(flow.src, flow.dst):
                routed.append(Flow.along(flow.src, flow.dst, path))
        return routed

    def _question(self, src: Host, dst: Host) -> asyncio.Task[object]:
        if (src, dst) not in self._questions:
            self._questions[src, dst] = self._tasks.spawn(self._ask(src, dst))
        return self._questions[src, dst]

    async def _ask(self, src: Host, dst: Host) -> None:
        try:
            proposed = self._paths.for_new_flow(src.switch, dst.switch, self.answer(dst, src))
            self._answers[src, dst] = proposed and await self._choose(src, dst, proposed)
        finally:
            del self._questions[src, dst]
            waiting = self._waiting.take((src, dst))
        asyncio.get_running_loop().call_later(timing.APP_ANSWER, self._answers.pop, (src, dst))
        for carry in waiting:
            if reason := self.admit(src, dst, carry) if proposed else "no_path":
                self._metrics.discard(src.switch, reason)
