"""Makes one switch have the entries that are wanted. Nothing else sends a table write.

It has one request in flight, and whatever changes meanwhile joins the next. It keeps no list of writes to retry: on
each new connection it reads the tables, and writes the difference.
"""

import asyncio
import logging
from collections.abc import Callable, Collection, Iterable
from typing import Protocol

from controller import clock
from controller.p4rt import old_bmv2
from controller.p4rt.errors import OWN_WORDS, Code, SwitchError
from controller.p4rt.session import Connection, Session
from controller.p4rt.switch import GROUPS, SESSIONS, Action, Changes, Key, WriteError, fail
from controller.p4rt.wanted import Either, Want, WantedAt

log = logging.getLogger(__name__)

BATCH_UPDATES = 2000
Failures = dict[Key, tuple[Code, str]]
Waiter = tuple[Collection[Key], asyncio.Future[None]]


class Observer(Protocol):
    def is_ours(self, key: Key) -> bool:
        """Whether this entry, multicast group or clone session is the controller's own, and not a user's."""

    def on_wiped(self, switch: str) -> None:
        """The switch has been given the pipeline, and so has lost all entries and all that it had parked."""

    def on_batch(self, switch: str, updates: int, seconds: float) -> None: ...

    def on_corrected(self, switch: str, changes: Changes, at_start: bool) -> None:
        """The switch was read, and needs these changes."""


class Reconciler:
    def __init__(self, name: str, wanted: WantedAt, observer: Observer | None = None) -> None:
        self.installed: dict[Key, Action] = {}  # as far as is known
        self._name = name
        self._wanted = wanted
        self._observer = observer
        self._dirty: dict[Key, None] = {}
        self._waiters: list[Waiter] = []
        self._woken = asyncio.Event()
        self._unsettled: set[Key] = set()  # what a read-back that is under way may see before or after its write
        self._reading = False
        self._sending: Changes = {}
        # What other controllers have asked for, and the store has yet to tell this one; with a token of each request.
        self._pinned: dict[Key, tuple[Want, object]] = {}
        wanted.on_change = self.wake

    def wake(self, key: Key) -> None:
        self._dirty[key] = None
        self._woken.set()

    def landed(self, keys: Collection[Key]) -> asyncio.Future[None]:
        """Is done when the switch has what is wanted under these keys. Any that it had refused are tried again."""
        future: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        if self._sending.keys().isdisjoint(keys) and not self._changes(keys):
            future.set_result(None)  # so it need not wait for the request that is in flight
            return future
        self._waiters.append((keys, future))
        self._dirty.update(dict.fromkeys(keys))
        self._woken.set()
        return future

    def pin(self, entries: dict[Key, Want]) -> Callable[[], None]:
        """These count in place of what is wanted, until the result is called."""
        token = object()
        self._pinned |= {key: (want, token) for key, want in entries.items()}

        def unpin() -> None:
            for key in entries:
                if key in self._pinned and self._pinned[key][1] is token:
                    del self._pinned[key]
                    self.wake(key)

        return unpin

    def disconnected(self, cause: str) -> None:
        waiters, self._waiters, self._sending = self._waiters, [], {}
        for keys, future in waiters:
            fail(future, WriteError(self._name, cause, frozenset(keys), unsure=True))

    # A connection's life

    async def start(self, session: Session) -> None:
        """Gives the switch its pipeline if it lacks that, and all its entries."""
        # Packets change a register's cells, so one that was written before is not written again unless it was wiped.
        cells = {key: action for key, action in self.installed.items() if key[0] in session.program.codec.cells}
        observer, self.installed = self._observer, {}
        assert observer
        if (cookie := await session.cookie()) != session.program.cookie:
            if cookie:
                log.warning("%s runs a pipeline that does not match; replacing it and its entries", self._name)
            observer.on_wiped(self._name)
            cells = {}
            await self.push(session, () if cookie is None else self._wanted.entries)
        session.open_window()
        if cookie is not None or not all(map(observer.is_ours, self._wanted.entries)):  # else it is known to have none
            self.installed = cells | await self._read(session)
        if old_bmv2.needs_trial(self._changes(self._wanted.entries)):
            await self._apply(session, old_bmv2.TRIAL)
            await old_bmv2.refuse_if_too_old(session)
        # The user's come first: a switch must not forward before it has its firewall.
        keys = sorted([*self.installed, *self._wanted.entries, *self._pinned], key=observer.is_ours)
        self._dirty = dict.fromkeys(keys)
        observer.on_corrected(self._name, self._changes(keys), at_start=True)
        while self._dirty:  # what is wanted may change while it is being written
            failures = (await self.write_dirty(session)).items()
            if fatal := {
                key: why for key, why in failures if observer.is_ours(key) and why[0] != Code.RESOURCE_EXHAUSTED
            }:
                raise SwitchError(self._error(fatal).cause)

    async def push(self, connection: Connection, keys: Iterable[Key]) -> None:
        """BMv2 keeps the replicas of the last pipeline's groups and sessions, unseen, until their ids are deleted. So
        that is done for those among the `keys`.
        """
        await connection.push_pipeline()
        await self._apply(connection, self._changes(key for key in keys if key[0] in (GROUPS, SESSIONS)))
        await self._apply(connection, dict.fromkeys(self.installed))

    async def keep_up(self, connection: Connection) -> None:
        """Runs until the connection fails."""
        while True:
            await self._woken.wait()
            await self.write_dirty(connection)

    async def read_back(self, session: Session) -> None:
        """Has whatever someone else has changed written again."""
        self._unsettled, self._reading = set(self._sending), True
        try:
            await session.check_pipeline()
            found = await self._read(session)
        finally:
            self._reading = False
        keys = [*found, *self.installed, *self._wanted.entries]
        settled = [key for key in dict.fromkeys(keys) if key not in self._unsettled and key not in self._dirty]
        tampered = [key for key in settled if found.get(key) != self.installed.get(key)]
        for key in tampered:
            self.installed.pop(key, None)
            if key in found:
                self.installed[key] = found[key]
        if (changes := self._changes(tampered)) and self._observer:
            self._observer.on_corrected(self._name, changes, at_start=False)
        for key in self._changes(settled):  # those that the switch once refused, too
            self.wake(key)

    async def _read(self, session: Session) -> dict[Key, Action]:
        """Multicast groups and clone sessions that nobody here has asked for may be a user's, and are left out."""
        assert self._observer
        wanted, is_ours = self._wanted.entries, self._observer.is_ours
        found = await session.read_entries([key for key in wanted if not is_ours(key)], self.installed)
        return {k: a for k, a in found.items() if k[0] not in (GROUPS, SESSIONS) or k in wanted or is_ours(k)}

    # Writing

    def _changes(self, keys: Iterable[Key]) -> dict[Key, Action | None]:
        wanted, pinned, changes = self._wanted.entries, self._pinned, {}
        for key in keys:
            want, has = pinned[key][0] if key in pinned else wanted.get(key), self.installed.get(key)
            if isinstance(want, Either):
                want = want.kept if _same(has, want.kept) else want.usual
            if want != has:
                changes[key] = want
        return changes

    async def write_dirty(self, connection: Connection) -> Failures:
        """One request, unless there is too much for one. A key that is refused waits until it is asked for again."""
        self._woken.clear()
        changes = self._sending = self._changes(self._dirty)
        self._dirty, served = {}, self._waiters[:]
        for keys, future in served:
            if changes.keys().isdisjoint(keys) and not future.done():
                future.set_result(None)
        if self._reading:
            self._unsettled.update(changes)
        failures = await self._apply(connection, changes)
        self._sending, unheard = {}, dict(failures)
        del self._waiters[: len(served)]
        for keys, future in served:
            if own := failures and {key: unheard.pop(key, failures[key]) for key in keys if key in failures}:
                fail(future, self._error(own))
            elif not future.done():
                future.set_result(None)
        if unheard:
            log.warning("%s", self._error(unheard))
        return failures

    def _error(self, failures: Failures) -> WriteError:
        (table, _), (code, message) = next(iter(failures.items()))
        full = code == Code.RESOURCE_EXHAUSTED
        cause = f"table {table} is full" if full else f"a write to {table} was refused: {code.name} {message}".strip()
        return WriteError(self._name, message if code == OWN_WORDS else cause, frozenset(failures), full)

    async def _apply(self, connection: Connection, changes: Changes) -> Failures:
        updates = [(key, action, key in self.installed) for key, action in changes.items()]
        rank = connection.program.codec.rank
        updates.sort(key=lambda update: rank(update[0], update[1]))
        failures: Failures = {}
        for start in range(0, len(updates), BATCH_UPDATES):
            batch = updates[start : start + BATCH_UPDATES]
            if not (failed := await self._send(connection, batch)):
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
                failed |= await self._send(connection, mistaken)
            failures |= failed
        return failures

    async def _send(self, connection: Connection, batch: list[tuple[Key, Action | None, bool]]) -> Failures:
        start = clock.now()
        try:
            request = connection.batch(batch)
        except ValueError as error:  # a value that is too wide for its field must not hold up the other entries
            if not (half := len(batch) // 2):
                return {batch[0][0]: (Code.OUT_OF_RANGE, str(error))}
            return await self._send(connection, batch[:half]) | await self._send(connection, batch[half:])
        statuses = await connection.write(request) or [(Code.OK, "")] * len(batch)
        if self._observer:
            self._observer.on_batch(self._name, len(batch), clock.now() - start)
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


def _same(found: Action | None, action: Action | None) -> bool:
    """A read gives an action's parameters, but not the rates that follow them."""
    return found == action or bool(found and action and found == (action[0], action[1][: len(found[1])]))
