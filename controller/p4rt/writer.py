"""Batches writes. A switch has one request in flight, and whatever is written meanwhile joins the next."""

import asyncio
from collections.abc import Callable

from controller import clock
from controller.p4rt.errors import SWITCH_FAULTS, Code
from controller.p4rt.pipeline import METERS
from controller.p4rt.session import Connection
from controller.p4rt.switch import Action, Changes, Key, WriteError, fail

BATCH_UPDATES = 2000
Failures = dict[Key, tuple[Code, str]]


class Writer:
    def __init__(
        self,
        name: str,
        session: Connection,
        on_batch: Callable[[int, float], None],
        on_break: Callable[[Exception], str],
    ) -> None:
        """`on_batch` hears each batch's size and seconds; `on_break` that a whole request failed, and says why."""
        self.installed: dict[Key, Action] = {}
        self._name = name
        self._session = session
        self._on_batch = on_batch
        self._on_break = on_break
        self._waiting: list[tuple[Changes, asyncio.Future[None]]] = []
        self._pump: asyncio.Task[None] | None = None

    def write(self, changes: Changes) -> asyncio.Future[None]:
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.append((changes, future))
        if self._pump is None:
            self._pump = asyncio.create_task(self._run())
        return future

    async def clear_replicas(self, groups: Changes) -> None:
        """BMv2 keeps the replicas of the last pipeline's groups and sessions, unseen, until their ids are deleted."""
        await self.write(groups)
        await self.write(dict.fromkeys(groups))

    async def _run(self) -> None:
        while self._waiting:
            served, self._waiting = self._waiting, []
            merged = served[0][0] if len(served) == 1 else {k: a for changes, _ in served for k, a in changes.items()}
            try:
                failures = await self._apply(merged)
            except (*SWITCH_FAULTS, asyncio.CancelledError) as error:
                # Closing the channel cancels its calls. Either way nothing more is written through this session.
                cause = self._on_break(error) if isinstance(error, Exception) else "the connection was closed"
                for changes, future in served + self._waiting:
                    fail(future, WriteError(self._name, cause, frozenset(changes), unsure=True))
                self._waiting = []
                break
            except Exception as error:  # a fault in the controller, which those who asked for the batch should meet
                for _, future in served:
                    if not future.done():
                        future.set_exception(error)
                continue
            for changes, future in served:
                self._answer(future, {key: failures[key] for key in changes if key in failures} if failures else {})
        self._pump = None

    def _answer(self, future: asyncio.Future[None], failures: Failures) -> None:
        if future.done():
            return
        if not failures:
            future.set_result(None)
            return
        (table, _), (code, message) = next(iter(failures.items()))
        full = code == Code.RESOURCE_EXHAUSTED
        cause = f"table {table} is full" if full else f"a write to {table} was refused: {code.name} {message}".strip()
        fail(future, WriteError(self._name, cause, frozenset(failures), full))

    async def _apply(self, changes: Changes) -> Failures:
        installed = self.installed
        updates = [
            (key, action, key in installed or key[0] in METERS)
            for key, action in changes.items()
            if installed.get(key) != action
        ]
        updates.sort(key=lambda update: update[1] is not None)  # deletes first: they make room
        failures: Failures = {}
        for start in range(0, len(updates), BATCH_UPDATES):
            batch = updates[start : start + BATCH_UPDATES]
            if not (failed := await self._send(batch)):
                continue
            # The switch knows better than we did whether these exist: insert for modify, and modify for insert.
            mistaken = [
                (key, action, not exists)
                for key, action, exists in batch
                if key in failed and failed[key][0] in (Code.ALREADY_EXISTS, Code.NOT_FOUND)
            ]
            if mistaken:
                for key, _, _ in mistaken:
                    del failed[key]
                failed |= await self._send(mistaken)
            failures |= failed
        return failures

    async def _send(self, batch: list[tuple[Key, Action | None, bool]]) -> Failures:
        start = clock.now()
        statuses = await self._session.write(self._session.batch(batch)) or [(Code.OK, "")] * len(batch)
        self._on_batch(len(batch), clock.now() - start)
        failures = {}
        for (key, action, exists), status in zip(batch, statuses, strict=True):
            if action is None and status[0] in (Code.OK, Code.NOT_FOUND):
                self.installed.pop(key, None)
            elif action is not None and status[0] == Code.OK:
                self.installed[key] = action
            elif action is not None and not exists and status[0] == Code.UNKNOWN:
                # BMv2 gives no reason, but an insert that passed its checks can only fail for lack of room.
                failures[key] = Code.RESOURCE_EXHAUSTED, status[1]
            else:
                failures[key] = status
        return failures
